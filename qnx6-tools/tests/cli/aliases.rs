//! The same bytes under several names: a file, its loop device and the partitions of that.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::process::Stdio;

use crate::harness::{BINARY, Finished, Scratch, has};
use crate::helpers::files::MIB;
use crate::helpers::mounts::LoopDevice;
use crate::helpers::running::Running;

const NEEDS: &str = "root loop sfdisk partx";

/// `disk.img` has volumes of 1 MiB at 1 MiB and at 2 MiB.
fn with_disk() -> Scratch {
    let scratch = Scratch::new();
    scratch.resize("disk.img", 4 * MIB);
    scratch.witness_fed("sfdisk -q disk.img", "2048,2048\n4096,2048\n");
    scratch.qnx6("mkfs -P 1 disk.img");
    scratch.qnx6("mkfs -P 2 disk.img");
    scratch
}

fn attach(scratch: &Scratch) -> LoopDevice<'_> {
    let device = scratch.attach_loop("--partscan disk.img");
    // A kernel may have been built without its readers of partition tables.
    scratch.witness(&format!("partx --update {}", device.path));
    device
}

#[test]
fn edits_under_each_name_in_turn_all_last() {
    if !has(NEEDS) {
        return;
    }
    let scratch = with_disk();
    let device = attach(&scratch);
    let disk = &device.path;
    // A cache lives as long as its device is open.
    let _open = ["", "p1", "p2"].map(|suffix| File::open(format!("{disk}{suffix}")).unwrap());
    let names = [format!("-P 2 {disk}"), format!("{disk}p2"), "-P 2 disk.img".into()];
    let mut expected = String::from(".boot\n");
    for (number, name) in names.iter().cycle().take(6).enumerate() {
        scratch.qnx6(&format!("mkdir {name} /{number}"));
        expected += &format!("{number}\n");
        assert!(std::fs::read(disk).unwrap() == scratch.read("disk.img"), "after {name}");
        names.iter().for_each(|name| assert_eq!(scratch.qnx6(&format!("ls {name}")), expected));
    }
}

#[test]
fn what_another_program_wrote_under_another_name_is_read() {
    if !has(NEEDS) {
        return;
    }
    let scratch = with_disk();
    scratch.write("other.img", &scratch.read("disk.img")).qnx6("mkdir -P 2 other.img /new");
    let device = attach(&scratch);
    let partition = format!("{}p2", device.path);
    let _open = File::open(&partition).unwrap();
    assert_eq!(scratch.qnx6(&format!("ls {partition}")), ".boot\n");
    let disk = File::options().write(true).open(&device.path).unwrap();
    disk.write_all_at(&scratch.read("other.img"), 0).unwrap();
    assert_eq!(scratch.qnx6(&format!("ls {partition}")), ".boot\nnew\n");
}

#[test]
fn a_reader_under_one_name_keeps_writers_from_the_others_but_not_from_another_partition() {
    if !has(NEEDS) {
        return;
    }
    let scratch = with_disk();
    let device = attach(&scratch);
    let disk = &device.path;
    let names = [("", format!("{disk}p2")), ("-P 2", disk.clone()), ("-P 2", "disk.img".into())];
    for (_, held) in &names {
        // An ordinary user's mount holds just this: it cannot claim a block device.
        let _reader = qnx6_core::disk::Disk::open(scratch.path(held)).unwrap();
        for (flags, name) in &names {
            scratch.refuses(1, "disk.img", &format!("mkdir {flags} {name} /new")).said("in use");
        }
        if held.ends_with("p2") && held != disk {
            scratch.qnx6(&format!("mkdir {disk}p1 /new"));
        }
    }
}

#[test]
fn a_read_only_device_is_refused_before_any_write() {
    if has("root loop") {
        let scratch = Scratch::with_demo();
        let device = scratch.attach_loop("--read-only v.img");
        for command in ["trim", "mkfs --force", "rollback --undo new.undo"] {
            scratch.exits(1, &format!("{command} {}", device.path)).said("the device is read-only");
        }
        assert!(!scratch.exists("new.undo"));
    }
}

#[test]
fn an_image_that_qemu_holds_is_read_but_not_written() {
    if !has("qemu-io") {
        return;
    }
    let scratch = Scratch::with_demo();
    let mut qemu = scratch.process("qemu-io", "-f raw v.img");
    let mut qemu = Running::start(qemu.stdin(Stdio::piped()).stdout(Stdio::piped()));
    // It has opened the image once it prompts.
    qemu.read_one_byte();
    scratch.refuses(1, "v.img", "mkdir v.img /new").said("QEMU");
    scratch.refuses(1, "v.img", "mkfs --force v.img").said("QEMU");
    scratch.qnx6("ls v.img");
    qemu.child.stdin.as_mut().unwrap().write_all(b"quit\n").unwrap();
    qemu.wait();
    scratch.qnx6("mkdir v.img /new");
}

#[test]
fn no_output_replaces_a_segment_where_locks_do_not_work() {
    if !has("strace split") {
        return;
    }
    let scratch = Scratch::with_demo();
    scratch.write("x.002", "text").qnx6("put v.img x.002 /");
    scratch.remove("x.002");
    scratch.witness("split -b 48K -a 3 --numeric-suffixes=1 v.img x.");
    let before = scratch.read("x.002");
    for command in [
        "extract --force --tar x.001 x.002",
        "extract --force x.001 . /x.002",
        "report --force x.001 x.002",
    ] {
        let without_locks =
            format!("-f -o trace -e flock -e inject=flock:error=EBADF {BINARY} {command}");
        Finished::expect(1, &mut scratch.command("strace", &without_locks));
        assert!(scratch.read("x.002") == before, "{command}");
    }
}
