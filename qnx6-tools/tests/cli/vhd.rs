//! Fixed and differencing VHD. QEMU makes no differencing image, so the tests derive one from a
//! dynamic image, and libvhdi says what it holds.

use crate::container_variants::{assert_reads_as, with_disk};
use crate::harness::{Scratch, has};

const HEADER: usize = 512;

#[test]
fn a_fixed_vhd_is_edited_in_place_and_keeps_its_footer() {
    if !has("qemu-img") {
        return;
    }
    let scratch = Scratch::with_demo();
    scratch.witness("qemu-img convert -f raw -O vpc -o subformat=fixed,force_size=on v.img f.vhd");
    let before = scratch.read("f.vhd");
    scratch.qnx6("mkdir --undo new.undo f.vhd /new");
    scratch.witness("qemu-img convert -f vpc -O raw f.vhd witness.raw");
    scratch.exits(0, "ls witness.raw").printed("new");
    scratch.qnx6("undo f.vhd new.undo");
    scratch.refuses(1, "f.vhd", "resize --size 1M f.vhd");
    scratch.qnx6("resize --size 112K f.vhd");
    scratch.qnx6("mkfs -q --force f.vhd");
    assert!(scratch.read("f.vhd")[128 << 10..] == before[128 << 10..]);
}

fn seal(record: &mut [u8], checksum_at: usize) {
    record[checksum_at..][..4].fill(0);
    let sum: u32 = record.iter().map(|&byte| u32::from(byte)).sum();
    record[checksum_at..][..4].copy_from_slice(&(!sum).to_be_bytes());
}

/// `top.vhd` holds sectors 2 to 7 and 4095, and `expected` is the disk that it stands for.
fn with_child(parent_kind: &str, parent_name: &str) -> Scratch {
    let scratch = with_disk();
    let options = format!("force_size=on,subformat={parent_kind}");
    scratch.witness(&format!("qemu-img convert -f raw -O vpc -o {options} disk.raw base.vhd"));
    scratch.witness("qemu-img create -f vpc -o force_size=on top.vhd 3M");
    scratch.witness("qemu-io -c 'write -P 7 0 2M' top.vhd");
    let (base, mut top) = (scratch.read("base.vhd"), scratch.read("top.vhd"));
    for footer in [0, top.len() - 512] {
        top[footer + 63] = 4;
        seal(&mut top[footer..][..512], 64);
    }
    top[HEADER + 40..][..16].copy_from_slice(&base[base.len() - 512 + 68..][..16]);
    let name: Vec<u8> = parent_name.encode_utf16().flat_map(u16::to_be_bytes).collect();
    top[HEADER + 64..][..name.len()].copy_from_slice(&name);
    seal(&mut top[HEADER..][..1024], 36);
    let bitmap = u32::from_be_bytes(top[1536..1540].try_into().unwrap()) as usize * 512;
    top[bitmap..][..512].fill(0);
    // libvhdi 20210425 takes every bit after a set one in the same byte as set, so none is clear.
    (top[bitmap], top[bitmap + 511]) = (0b0011_1111, 1);
    scratch.write("top.vhd", &top).write("expected", &scratch.read("disk.raw"));
    (2..8).chain([4095]).for_each(|sector| scratch.patch("expected", sector * 512, &[7; 512]));
    scratch
}

#[test]
fn a_differencing_vhd_shows_its_parent_where_a_sector_is_not_its_own() {
    if !has("sfdisk qemu-img qemu-io") {
        return;
    }
    for (kind, name) in [("dynamic", r"C:\disks\base.vhd"), ("fixed", "renamed since.vhd")] {
        let scratch = with_child(kind, name);
        assert_reads_as(&scratch, "top.vhd", "expected");
        scratch.refuses(1, "base.vhd", "mkdir -P 1 base.vhd /new").said("the parent of");
    }
}

/// Compares `expected` with the disk that libvhdi reads from a child and its parent.
#[cfg(target_os = "linux")]
pub fn assert_libvhdi_agrees(scratch: &Scratch, child: &str) {
    scratch.create_dir("view");
    let _mounted = scratch.mount_point("view");
    scratch.witness(&format!("vhdimount {child} view"));
    scratch.assert_same_bytes("view/vhdi2", "expected");
}

#[cfg(target_os = "linux")]
#[test]
fn libvhdi_reads_the_differencing_vhd_alike() {
    if has("sfdisk qemu-img qemu-io vhdimount fuse") {
        assert_libvhdi_agrees(&with_child("dynamic", "base.vhd"), "top.vhd");
    }
}

#[test]
fn another_disk_under_the_name_of_the_parent_is_refused() {
    if has("sfdisk qemu-img qemu-io") {
        let scratch = with_child("dynamic", "base.vhd");
        scratch.witness("qemu-img convert -f raw -O vpc disk.raw base.vhd");
        scratch.exits(1, "ls top.vhd").said("the UUID differs");
    }
}

#[test]
fn a_damaged_footer_is_reported_and_a_damaged_header_is_refused() {
    if has("qemu-img") {
        let scratch = Scratch::with_demo();
        scratch.witness("qemu-img convert -f raw -O vpc v.img d.vhd");
        scratch.patch("d.vhd", scratch.read("d.vhd").len() - 100, b"x");
        scratch.exits(3, "cat d.vhd /etc/version").said("footer").printed("demo 1.0");
        scratch.patch("d.vhd", HEADER + 1000, b"x");
        scratch.exits(1, "ls d.vhd").said("header is damaged");
    }
}
