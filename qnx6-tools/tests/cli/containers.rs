//! Split images and the containers that real tools made: whole, damaged and hostile.

use crate::harness::{Scratch, fixture, has};
use crate::helpers::files::{MIB, quoted};

/// The MMI disk as `raw.001`, `raw.002` and so on.
fn split_disk(piece_size: usize) -> Scratch {
    let scratch = Scratch::with_mmi_disk();
    for (piece, number) in scratch.read("disk.img").chunks(piece_size).zip(1..) {
        scratch.write(format!("raw.{number:03}"), piece);
    }
    scratch
}

/// The MMI disk as `set.E01`, `set.E02` and so on.
fn acquired_disk(compression: &str) -> Scratch {
    let scratch = Scratch::with_mmi_disk();
    scratch.witness(&format!("ewfacquire -q -u -c {compression} -S 1MiB -t set disk.img"));
    scratch
}

/// The MMI disk as `image`, converted with these flags of `qemu-img`.
fn converted_disk(flags: &str, image: &str) -> Scratch {
    let scratch = Scratch::with_mmi_disk();
    scratch.witness(&format!("qemu-img convert {flags} disk.img {image}"));
    scratch
}

#[test]
fn a_split_image_reads_whole_from_any_piece() {
    if has("sfdisk") {
        let scratch = split_disk(3_000_000);
        scratch.assert_extracts_whole("raw.001");
        scratch.assert_extracts_whole("raw.003");
    }
}

#[test]
fn a_split_image_is_not_edited() {
    if has("sfdisk") {
        split_disk(3_000_000).refuses(1, "raw.001", "mkdir -P 1 raw.001 new").said("split image");
    }
}

#[test]
fn whole_volumes_with_numbered_names_are_not_joined() {
    let scratch = Scratch::new();
    scratch.write("copy.001", &fixture("demo.img")).write("copy.002", &fixture("mmi.img"));
    scratch.exits(0, "scan copy.002").printed("mmi,");
}

#[test]
fn ewf_segments_read_whole_plain_and_compressed() {
    if !has("sfdisk ewfacquire") {
        return;
    }
    for compression in ["none", "fast"] {
        println!("compression: {compression}");
        let scratch = acquired_disk(compression);
        assert!(scratch.exists("set.E02"), "there is only one segment");
        scratch.assert_extracts_whole("set.E01");
    }
}

#[test]
fn a_qcow2_image_reads_whole() {
    if has("sfdisk qemu-img") {
        converted_disk("-O qcow2", "plain").assert_extracts_whole("plain");
    }
}

#[test]
fn a_compressed_qcow2_image_reads_whole() {
    if has("sfdisk qemu-img") {
        converted_disk("-c -O qcow2", "packed").assert_extracts_whole("packed");
    }
}

#[test]
fn a_qcow2_image_is_not_edited() {
    if has("sfdisk qemu-img") {
        converted_disk("-O qcow2", "plain")
            .refuses(1, "plain", "mkdir -P 1 plain new")
            .said("qcow2");
    }
}

#[test]
fn every_kind_of_vmdk_reads_whole() {
    if !has("sfdisk qemu-img") {
        return;
    }
    let scratch = Scratch::with_mmi_disk();
    for kind in [
        "monolithicSparse",
        "streamOptimized",
        "monolithicFlat",
        "twoGbMaxExtentSparse",
        "twoGbMaxExtentFlat",
    ] {
        let image = format!("{kind}.vmdk");
        scratch.witness(&format!("qemu-img convert -O vmdk -o subformat={kind} disk.img {image}"));
        scratch.assert_extracts_whole(&image);
    }
}

#[test]
fn a_qed_image_is_refused_with_the_way_to_convert_it() {
    if has("sfdisk qemu-img") {
        converted_disk("-O qed", "qed").exits(1, "ls qed").said("qemu-img convert");
    }
}

fn split_disk_with_a_short_piece() -> Scratch {
    let scratch = split_disk(256 << 10);
    scratch.resize("raw.011", (256 << 10) - 4096);
    scratch
}

#[test]
fn a_short_piece_is_named_and_does_not_shift_the_rest() {
    if has("sfdisk") {
        split_disk_with_a_short_piece().assert_extracts_partly("raw.001", "p9").said(".011");
    }
}

#[test]
fn a_missing_piece_is_named_and_its_file_keeps_its_size() {
    if !has("sfdisk") {
        return;
    }
    let scratch = split_disk_with_a_short_piece();
    scratch.remove("raw.002");
    scratch.assert_extracts_partly("raw.001", "p9").said(".002");
    assert_eq!(
        scratch.metadata("raw.001.out/p1/data").len(),
        scratch.metadata("all/p1/data").len()
    );
}

fn acquired_disk_with_a_bad_chunk() -> Scratch {
    let scratch = acquired_disk("none");
    scratch.patch("set.E01", 400_000, b"XXXX");
    scratch
}

#[test]
fn an_ewf_chunk_that_fails_its_checksum_is_reported() {
    if has("sfdisk ewfacquire") {
        acquired_disk_with_a_bad_chunk().assert_extracts_partly("set.E01", "p2").said("checksum");
    }
}

#[test]
fn a_missing_ewf_segment_is_named_and_later_ones_are_read() {
    if has("sfdisk ewfacquire") {
        let scratch = acquired_disk_with_a_bad_chunk();
        scratch.remove("set.E03");
        scratch.assert_extracts_partly("set.E01", "p9").said("segment 3 is missing");
    }
}

#[test]
fn an_image_that_was_cut_short_gives_what_it_has() {
    if !has("sfdisk qemu-img") {
        return;
    }
    for format in ["raw", "qcow2", "vmdk", "vdi"] {
        println!("format: {format}");
        let scratch = converted_disk(&format!("-O {format}"), "cut");
        scratch.resize("cut", 3 * MIB);
        scratch.assert_extracts_partly("cut", "p1");
    }
}

/// A volume named `secret`, and beside it the empty folder `in`.
fn with_secret() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("secret", &fixture("demo.img")).create_dir("in");
    scratch
}

#[track_caller]
fn assert_extent_refused(scratch: &Scratch, extent: &str) {
    scratch.write("in/d.vmdk", &format!("# Disk DescriptorFile\nRW 256 FLAT \"{extent}\" 0\n"));
    scratch.exits(1, "ls in/d.vmdk").said("outside its folder");
}

#[test]
fn a_vmdk_cannot_name_a_file_above_its_folder() {
    assert_extent_refused(&with_secret(), "../secret");
}

#[test]
fn a_vmdk_cannot_name_a_file_elsewhere_by_its_full_path() {
    let scratch = with_secret();
    assert_extent_refused(&scratch, scratch.path("secret").to_str().unwrap());
}

#[cfg(unix)]
#[test]
fn a_vmdk_cannot_leave_its_folder_through_a_link() {
    let scratch = with_secret();
    scratch.symlink("../secret", "in/link");
    assert_extent_refused(&scratch, "link");
}

#[cfg(unix)]
#[test]
fn a_split_image_cannot_leave_its_folder_through_a_link() {
    let scratch = with_secret();
    scratch.write("in/d.001", &scratch.read("secret")[..4096]);
    scratch.symlink("../secret", "in/d.002");
    scratch.exits(1, "ls in/d.001").said("outside its folder");
}

#[test]
fn the_backing_file_of_a_qcow2_image_is_not_opened() {
    if !has("qemu-img") {
        return;
    }
    let scratch = with_secret();
    let secret = quoted(&scratch.path("secret"));
    scratch.witness(&format!("qemu-img create -q -f qcow2 -F raw -b {secret} in/overlay"));
    scratch.exits(1, "ls in/overlay").said("outside its folder");
}

#[test]
fn a_deep_scan_of_a_huge_empty_image_ends() {
    if has("qemu-img") {
        let scratch = Scratch::new();
        scratch.witness("qemu-img create -q -f qcow2 empty 100T");
        scratch.exits(1, "scan --deep empty");
    }
}

#[test]
fn a_header_with_every_number_at_its_limit_is_refused() {
    let scratch = Scratch::new();
    for magic in [b"QFI\xfb\0\0\0\x03".as_slice(), b"KDMV", b"EVF\t\r\n\xff\0"] {
        println!("magic: {}", magic.escape_ascii());
        scratch.write("bad", &[magic, &[0xFF; 9000]].concat());
        scratch.exits(1, "ls bad");
    }
}

#[test]
fn a_damaged_image_is_not_joined_across_a_gap_to_a_cut_one_with_a_like_name() {
    let scratch = Scratch::new();
    let mut damaged = crate::harness::fixture("demo.img")[..0x8000].to_vec();
    damaged[..0x7000].fill(0x55);
    scratch
        .write("i40.img", &crate::harness::fixture("mmi.img")[..0x10000])
        .write("i42.img", &damaged);
    scratch.exits(1, "ls i42.img").said("not a QNX6 volume");
}
