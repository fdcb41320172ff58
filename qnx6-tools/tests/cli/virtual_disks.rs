//! What VHD, VHDX and VDI have in common, and the ways to edit a virtual disk.

use qnx6_core::device::Device;
use qnx6_core::disk::Disk;

use crate::container_variants::{assert_reads_as, assert_reads_as_qemu, with_disk};
use crate::harness::{Scratch, has};

#[test]
fn every_vhd_vhdx_and_vdi_variant_reads_as_qemu_reads_it() {
    if !has("sfdisk qemu-img") {
        return;
    }
    let scratch = with_disk();
    for (driver, options, name) in [
        ("vpc", "subformat=dynamic", "vhd"),
        ("vpc", "subformat=dynamic,force_size=on", "vhd"),
        ("vpc", "subformat=fixed", "vhd"),
        ("vpc", "subformat=fixed,force_size=on", "vhd"),
        ("vhdx", "subformat=dynamic", "vhdx"),
        ("vhdx", "subformat=fixed,block_size=1M", "vhdx"),
        ("vhdx", "block_size=256M,log_size=4M", "vhdx"),
        ("vhdx", "block_size=1M,block_state_zero=off", "vhdx"),
        ("vdi", "static=off", "vdi"),
        ("vdi", "static=on", "vdi"),
    ] {
        println!("{driver}: {options}");
        scratch
            .witness(&format!("qemu-img convert -f raw -O {driver} -o {options} disk.raw image"));
        scratch.witness(&format!("qemu-img convert -f {driver} -O raw image witness.raw"));
        assert_reads_as(&scratch, "image", "witness.raw");
        assert_eq!(Disk::open(scratch.path("image")).unwrap().container(), name);

        scratch.witness(&format!("qemu-img create -f qcow2 -F {driver} -b image overlay"));
        scratch.witness("qemu-io -c 'write -P 7 1k 3k' overlay");
        assert_reads_as_qemu(&scratch, "overlay");
    }
}

#[test]
fn blocks_are_found_far_into_a_large_disk() {
    if !has("qemu-img qemu-io") {
        return;
    }
    let scratch = Scratch::new();
    // The second lies in the second unit of a large block, and the third in a VHDX's third chunk.
    let offsets = [0, (17 << 20) - 512, (9 << 30) + 512];
    for format in ["vpc", "vdi", "vhdx -o block_size=32M"] {
        scratch.witness(&format!("qemu-img create -f {format} image 10G"));
        for (fill, offset) in (1..).zip(offsets) {
            scratch.witness(&format!("qemu-io -c 'write -P {fill} {offset} 1k' image"));
        }
        let disk = Disk::open(scratch.path("image")).unwrap();
        for (fill, offset) in (1..).zip(offsets) {
            let mut bytes = [9; 2048];
            disk.whole().read_exact_at(&mut bytes, offset).unwrap();
            assert!(bytes[..] == [[fill; 1024], [0; 1024]].concat(), "{format} at {offset}");
        }
        assert_eq!(disk.whole().next_data(1 << 30), 9 << 30, "{format}");
    }
}

#[test]
fn what_a_cut_file_lacks_is_an_error_and_the_rest_is_right() {
    if !has("sfdisk qemu-img") {
        return;
    }
    let scratch = with_disk();
    let raw = scratch.read("disk.raw");
    for format in ["vpc -o force_size=on", "vdi", "vhdx -o block_size=1M"] {
        scratch.witness(&format!("qemu-img convert -f raw -O {format} disk.raw image"));
        scratch.resize("image", scratch.metadata("image").len() - (3 << 19));
        let disk = Disk::open(scratch.path("image")).unwrap();
        let mut lost = 0;
        for (offset, expected) in (0..).step_by(4096).zip(raw.chunks(4096)) {
            let mut bytes = [9; 4096];
            match disk.whole().read_exact_at(&mut bytes, offset) {
                Ok(()) => assert!(bytes == expected, "{format} at {offset}"),
                Err(_) => lost += 1,
            }
        }
        assert!((1..=385).contains(&lost), "{format}: {lost}");
    }
}

#[test]
fn they_are_never_written() {
    if has("qemu-img") {
        let scratch = Scratch::with_demo();
        for format in ["vpc", "vdi", "vhdx"] {
            scratch.witness(&format!("qemu-img convert -f raw -O {format} v.img image"));
            scratch.refuses(1, "image", "mkdir image /new").said("qemu-img convert");
        }
    }
}

#[test]
fn a_table_that_repeats_a_block_is_refused() {
    if has("qemu-img") {
        let scratch = Scratch::new();
        scratch.witness("qemu-img create -f vdi image 1G");
        scratch.patch("image", 512, &[0; 4096]);
        scratch.resize("image", 2 << 20);
        scratch.exits(1, "ls image").said("more than once");
    }
}

/// The commands that the refusal to write `image` prints.
fn offered_commands(scratch: &Scratch) -> Vec<String> {
    let message = scratch.refuses(1, "image", "mkdir image /new").messages();
    message.split('`').skip(1).step_by(2).map(|line| line.replace("IMAGE", "image")).collect()
}

#[test]
fn the_offered_way_to_edit_a_copy_works() {
    if !has("qemu-img") {
        return;
    }
    for (format, result) in [
        ("qcow2 -c", "image"),
        ("vmdk", "image"),
        ("vmdk -o subformat=twoGbMaxExtentSparse", "image"),
        ("vmdk -o subformat=streamOptimized", "new.vmdk"),
    ] {
        let scratch = Scratch::with_demo();
        scratch.witness(&format!("qemu-img convert -f raw -O {format} v.img image"));
        let commands = offered_commands(&scratch);
        scratch.witness(&commands[0]);
        scratch.qnx6("mkdir disk.raw /new");
        scratch.witness(&commands[1]);
        assert_reads_as(&scratch, result, "disk.raw");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn the_offered_way_to_edit_through_an_export_works() {
    use crate::helpers::running::{Running, wait_until};
    if !has("qemu-img qemu-storage-daemon fuse") {
        return;
    }
    for format in ["qcow2", "vmdk", "vmdk -o subformat=twoGbMaxExtentSparse"] {
        let scratch = Scratch::with_demo();
        scratch.witness(&format!("qemu-img convert -f raw -O {format} v.img image"));
        let commands = offered_commands(&scratch);
        let (program, arguments) = commands[2].split_once(' ').unwrap();
        scratch.write("disk.raw", "");
        let mut export = Running::start(&mut scratch.process(program, arguments));
        let patience = std::time::Duration::from_secs(60);
        wait_until("the export", patience, || scratch.metadata("disk.raw").len() > 0);
        scratch.qnx6("mkdir disk.raw /new");
        export.signal(rustix::process::Signal::INT);
        assert!(export.wait().success());
        scratch.exits(0, "ls image").printed("new");
        scratch.qnx6("fsck image");
    }
}

/// Makes `top.vdi` a snapshot of `base.vdi`, with a block of its own and a discarded one.
fn with_vdi_snapshot() -> Scratch {
    let scratch = with_disk();
    scratch.witness("qemu-img convert -f raw -O vdi disk.raw base.vdi");
    scratch.witness("qemu-img create -f vdi top.vdi 3M");
    scratch.witness("qemu-io -c 'write -P 7 2M 1M' top.vdi");
    scratch.patch("top.vdi", 76, &4u32.to_le_bytes());
    scratch.patch("top.vdi", 424, &scratch.read("base.vdi")[392..424]);
    scratch.patch("top.vdi", 516, &(u32::MAX - 1).to_le_bytes());
    let first = &scratch.read("disk.raw")[..1 << 20];
    scratch.write("expected", &[first, &vec![0; 1 << 20], &vec![7; 1 << 20]].concat());
    scratch
}

#[test]
fn a_vdi_snapshot_is_read_through_the_parent_that_has_its_uuid() {
    if has("sfdisk qemu-img qemu-io") {
        let scratch = with_vdi_snapshot();
        scratch.witness("qemu-img convert -f raw -O vdi disk.raw another.vdi");
        assert_reads_as(&scratch, "top.vdi", "expected");
        scratch.refuses(1, "base.vdi", "mkfs --force base.vdi").said("the parent of \"top.vdi\"");
        scratch.patch("base.vdi", 408, b"modified");
        scratch.exits(3, "verify top.vdi").said("may have changed");
        scratch.remove("base.vdi");
        scratch.exits(1, "ls top.vdi").said("parent is missing").said("--parent");
    }
}
