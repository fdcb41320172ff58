//! `verify`, and the maps that ddrescue writes.

use crate::harness::{Scratch, has};
use crate::support::pattern;

fn with_acquisition(options: &str, size: usize) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("disk.raw", &pattern(1, size));
    scratch.witness(&format!("ewfacquire -q -u {options} -t case disk.raw"));
    scratch
}

#[test]
fn the_hashes_are_those_of_coreutils_and_match_the_stored_ones() {
    if !has("ewfacquire md5sum sha1sum sha256sum") {
        return;
    }
    for (options, image, size, stored) in [
        ("-d sha1 -c fast", "case.E01", 3 << 20, 2),
        ("-f smart", "case.s01", 100_001, 1),
        ("-f ewfx -d sha1", "case.e01", 65_536, 2),
    ] {
        let scratch = with_acquisition(options, size);
        let hashes = scratch.exits(0, &format!("verify --json {image}")).json();
        for (index, algorithm) in ["md5", "sha1", "sha256"].into_iter().enumerate() {
            let witness = scratch.witness(&format!("{algorithm}sum disk.raw"));
            assert_eq!(hashes[algorithm]["computed"].as_str(), witness.split(' ').next());
            assert_eq!(
                hashes[algorithm]["matches"].as_bool(),
                (index < stored).then_some(true),
                "{options}"
            );
            scratch.exits(0, "verify disk.raw").printed(witness.split(' ').next().unwrap());
        }
    }
}

#[test]
fn a_segment_of_another_acquisition_does_not_pass() {
    if !has("ewfacquire") {
        return;
    }
    let scratch = with_acquisition("-S 1MiB", 5 << 19);
    scratch
        .write("other.raw", &pattern(2, 5 << 19))
        .witness("ewfacquire -q -u -S 1MiB -t other other.raw");
    for segment in ["E01", "E02", "E03"] {
        let (name, own) = (format!("case.{segment}"), scratch.read(format!("case.{segment}")));
        scratch.write(&name, &scratch.read(format!("other.{segment}")));
        scratch.exits(3, "verify case.E01").printed("DIFFERS");
        scratch.write(&name, &own);
    }
    scratch.qnx6("verify case.E02");
}

#[test]
fn verify_names_what_it_cannot_read() {
    if has("ewfacquire") {
        let scratch = with_acquisition("-S 1MiB", 5 << 19);
        scratch.patch("case.E01", 40_000, b"XXXX");
        scratch.exits(3, "verify case.E01").said("bytes 32768-65535 are unreadable");
        scratch.remove("case.E03");
        scratch.exits(3, "verify case.E01").said("segment 3 is missing");
    }
}

/// `copy` is ddrescue's copy of a volume, and `map` says that it could not read the second sector
/// of `/data`.
fn with_rescue() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("tree/data", &pattern(1, 5000)).write("tree/whole", "whole");
    scratch.qnx6("mkfs -q --size 1M -d tree v.img");
    let dump = scratch.exits(0, "dump --json --path data v.img").json();
    let bad = dump["extents"][0]["image_offset"].as_u64().unwrap() + 512;
    let after = bad + 512;
    scratch.write(
        "faults",
        &format!("0 +\n0 {bad} +\n{bad} 512 -\n{after} {} +\n", (1 << 20) - after),
    );
    scratch.witness("ddrescue -q --sparse --test-mode=faults v.img copy map");
    scratch
}

#[test]
fn what_ddrescue_did_not_read_is_named_and_never_passes_for_content() {
    if !has("ddrescue") {
        return;
    }
    let scratch = with_rescue();
    scratch.qnx6("cat copy data");
    for command in [
        "cat copy data",
        "cat --no-mmap copy data",
        "extract copy out",
        "extract --tar copy out.tar",
        "report copy page",
    ] {
        scratch
            .exits(3, &format!("{command} --bad-map map"))
            .said("data: bytes 512-1023 are unreadable");
    }
    scratch.exits(3, "verify --bad-map map copy").said("unreadable");
    scratch.exits(3, "diff --other-bad-map map v.img copy").said("bytes 512-1023");
    scratch.exits(4, "fsck -n --bad-map map copy").said("/data: bytes 512-1023");
    for command in ["report", "extract --tar", "unallocated"] {
        scratch.refuses(1, "map", &format!("{command} --force --bad-map map copy map"));
    }
    assert_eq!(scratch.qnx6("cat --bad-map map copy whole"), "whole");
    scratch.refuses(16, "copy", "fsck -y --bad-map map copy");
}

#[test]
#[cfg(all(target_os = "linux", feature = "mount"))]
fn the_mount_fails_where_ddrescue_did() {
    if has("ddrescue fuse") {
        let scratch = with_rescue();
        let _mounted = scratch.mount("-o bad_map=map copy", "mnt");
        assert_eq!(scratch.read_to_error("mnt/data").raw_os_error(), Some(libc::EIO));
        assert_eq!(scratch.text("mnt/whole"), "whole");
    }
}

/// The mount sends small files to the kernel before they are asked for.
#[test]
#[cfg(all(target_os = "linux", feature = "mount"))]
fn small_files_that_are_read_in_order_are_right_around_an_unread_one() {
    const UNREAD: usize = 150;
    if !has("fuse") {
        return;
    }
    let scratch = Scratch::new();
    let content = |index: usize| pattern(index as u32, 1 + index * 331);
    for index in 0..200 {
        scratch.write(format!("tree/{index:03}"), &content(index));
    }
    scratch.qnx6("mkfs -q --size 16M -d tree v.img");
    let dump = scratch.exits(0, &format!("dump --json --path {UNREAD} v.img")).json();
    let bad = dump["extents"][0]["image_offset"].as_u64().unwrap() + 8192;
    let (after, rest) = (bad + 512, (16 << 20) - bad - 512);
    scratch.write("map", &format!("0 +\n0 {bad} +\n{bad} 512 -\n{after} {rest} +\n"));

    let _mounted = scratch.mount("-o bad_map=map v.img", "mnt");
    assert_eq!(scratch.names("mnt").len(), 201);
    for index in 0..200 {
        let path = format!("mnt/{index:03}");
        if index == UNREAD {
            assert_eq!(scratch.read_to_error(&path).raw_os_error(), Some(libc::EIO));
        } else {
            assert!(scratch.read(&path) == content(index), "{path}");
        }
    }
}

#[test]
fn a_hole_that_was_never_read_is_not_blank() {
    let scratch = Scratch::with_demo();
    scratch.resize("v.img", 1 << 20);
    scratch.write("map", "0 ?\n0 0x20000 +\n0x20000 0xE0000 ?\n");
    scratch.exits(3, "scan --bad-map map v.img").printed("unreadable");
}

#[test]
fn a_map_that_makes_no_sense_or_is_another_images_is_said_to_be() {
    let scratch = Scratch::with_demo();
    scratch.write("map", "0 +\n0 512 +\n512\n").exits(1, "ls --bad-map map v.img").said("line 3");
    scratch.exits(1, "ls --bad-map v.img v.img").said("ddrescue map");
    scratch
        .write("map", "0 +\n0 0x40000 +\n")
        .exits(3, "ls --bad-map map v.img")
        .said("another image");
}
