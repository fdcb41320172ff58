//! Extraction to filesystems that cannot hold everything, and to ones that fail.

use std::process::Stdio;

use crate::harness::{BINARY, Finished, Scratch, has};
use crate::helpers::files::{MIB, numbered_lines};
use crate::helpers::mounts::{LoopDevice, Mounted};

#[derive(Clone, Copy)]
enum Filesystem {
    ExFat,
    Fat32,
    Ntfs,
    /// It lists every name in lower case.
    NtfsIgnoringCase,
}

/// A real filesystem at `stick`.
struct Stick<'a> {
    _mounted: Mounted<'a>,
    _device: LoopDevice<'a>,
}

fn stick(scratch: &Scratch, filesystem: Filesystem) -> Option<Stick<'_>> {
    let (format, mount) = match filesystem {
        Filesystem::ExFat => ("mkfs.exfat", "mount.exfat-fuse"),
        Filesystem::Fat32 => ("mkfs.vfat -F 32", "fusefat -o rw+"),
        Filesystem::NtfsIgnoringCase => ("mkntfs -qFf", "lowntfs-3g -o windows_names,ignore_case"),
        Filesystem::Ntfs => ("mkntfs -qFf", "ntfs-3g -o windows_names"),
    };
    let programs = [format, mount].map(|line| line.split(' ').next().unwrap()).join(" ");
    has(&format!("root fuse loop sha256sum {programs}")).then(|| {
        scratch.resize("stick.img", 40 * MIB);
        scratch.create_dir("stick");
        scratch.witness(&format!("{format} stick.img"));
        let (device, mounted) = (scratch.attach_loop("stick.img"), scratch.mount_point("stick"));
        // fusefat finds no size for a device.
        let source = if mount.starts_with("fusefat") { "stick.img" } else { &device.path };
        let (program, flags) = mount.split_once(' ').unwrap_or((mount, ""));
        let mut process = scratch.process(program, &format!("{flags} {source} stick"));
        assert!(process.stdout(Stdio::null()).stderr(Stdio::null()).status().unwrap().success());
        Stick { _mounted: mounted, _device: device }
    })
}

#[track_caller]
fn assert_every_file_arrives(filesystem: Filesystem) {
    let scratch = Scratch::with_awkward_volume();
    let Some(_stick) = stick(&scratch, filesystem) else { return };
    for (flags, manifest) in [("", "first.json"), ("--force", "again.json")] {
        let records = format!("--manifest {manifest} --checksums sums");
        scratch.exits(0, &format!("extract {flags} {records} v.img stick/out")).said("/a*b: ");
        scratch.assert_awkward_files_arrived("stick/out");
        scratch.witness("env -C stick/out sha256sum --strict -c ../../sums");
    }
    assert!(scratch.manifest_entries("first.json") == scratch.manifest_entries("again.json"));
    assert_eq!(scratch.manifest_entries("first.json")["/README"]["output_path"], "README");
    scratch.exits(1, "extract v.img stick/out").said("--force");

    scratch.qnx6("extract v.img stick/plain");
    assert!(scratch.walk("stick/plain").keys().eq(scratch.walk("stick/out").keys()));
}

#[test]
fn every_file_arrives_on_exfat() {
    assert_every_file_arrives(Filesystem::ExFat);
}

#[test]
fn every_file_arrives_on_fat32() {
    assert_every_file_arrives(Filesystem::Fat32);
}

#[test]
fn every_file_arrives_on_ntfs() {
    assert_every_file_arrives(Filesystem::Ntfs);
}

#[test]
fn every_file_arrives_once_where_names_are_listed_in_lower_case() {
    assert_every_file_arrives(Filesystem::NtfsIgnoringCase);
}

#[test]
fn an_open_file_is_not_replaced_under_another_spelling() {
    let scratch = Scratch::with_demo();
    let Some(_stick) = stick(&scratch, Filesystem::ExFat) else { return };
    let image = "stick/top/etc/version";
    scratch.write(image, &scratch.read("v.img"));
    for arguments in ["--tar IMAGE stick/top/etc/VERSION", "IMAGE stick/TOP"] {
        let arguments = format!("extract --force {}", arguments.replace("IMAGE", image));
        scratch.refuses(1, image, &arguments).said("is an image");
    }
    scratch.exits(1, "extract --force --manifest stick/M --checksums stick/m v.img out");
}

#[test]
fn what_cannot_be_stored_is_said_once_and_is_in_the_manifest() {
    let scratch = Scratch::with_awkward_volume();
    let Some(_stick) = stick(&scratch, Filesystem::ExFat) else { return };
    let messages = scratch.exits(0, "extract --manifest m.json v.img stick/out").messages();
    for kind in ["symbolic links", "FIFOs", "hard links", "modes"] {
        assert_eq!(messages.matches(kind).count(), 1, "{kind} in {messages}");
    }
    let link = &scratch.manifest_entries("m.json")["/link"];
    assert!(link["output_path"].is_null() && link["target"] == "t".repeat(150));
}

#[test]
fn recovered_files_arrive_on_exfat() {
    let scratch = Scratch::with_awkward_volume();
    let Some(_stick) = stick(&scratch, Filesystem::ExFat) else { return };
    scratch.qnx6("rm -r v.img /readme /ReadMe /Dir /dir /a*b");
    let found = scratch.exits(0, "recover --json v.img stick/out").json();
    let files = found["entries"].as_array().unwrap().iter().filter(|entry| entry["type"] == "file");
    let check = |entry: &serde_json::Value| {
        let saved = format!("stick/out/{}", entry["output_path"].as_str().unwrap());
        assert_eq!(entry["path"], scratch.text(&saved));
    };
    assert_eq!(files.map(check).count(), 5);
}

#[test]
fn a_file_that_is_too_large_is_named_and_the_others_arrive() {
    [Filesystem::ExFat, Filesystem::Fat32]
        .into_iter()
        .for_each(assert_only_the_large_file_is_missing);
}

fn assert_only_the_large_file_is_missing(filesystem: Filesystem) {
    let scratch = Scratch::new();
    let Some(_stick) = stick(&scratch, filesystem) else { return };
    scratch.write("tree/a", "a").write("tree/z", "z").resize("tree/large", 48 * MIB);
    scratch.qnx6("mkfs -q -d tree v.img");
    scratch.exits(1, "extract --manifest m.json v.img stick/out").said("/large: it is left out");
    assert_eq!(scratch.names("stick/out"), [".boot", "a", "z"]);
    assert!(scratch.manifest_entries("m.json")["/large"]["output_path"].is_null());
}

#[test]
fn a_limit_on_the_size_of_files_leaves_no_half_file() {
    if has("prlimit") {
        let scratch = Scratch::new();
        scratch.write("tree/large", &numbered_lines(0..9000)).write("tree/small", "x");
        scratch.qnx6("mkfs -q -d tree v.img");
        let mut limited = scratch.command("prlimit", "--fsize=5000 qnx6 extract v.img out");
        Finished::expect(1, &mut limited).said("/large: ");
        assert_eq!(scratch.names("out"), [".boot", "small"]);
    }
}

#[test]
fn a_failure_at_close_is_a_failure_and_leaves_no_file() {
    if !has("strace") {
        return;
    }
    for (arguments, victim) in [
        ("extract v.img out", "out/etc/version"),
        ("recover v.img out", "out/previous/logs/trip.log"),
        ("extract --tar v.img out", "out"),
        ("extract --zip v.img out", "out"),
        ("extract --manifest m v.img out", "m"),
        ("extract --checksums c v.img out", "c"),
        ("unallocated v.img out", "out"),
        ("unallocated v.img out", "out.map"),
    ] {
        let scratch = Scratch::with_demo();
        Finished::expect(1, &mut failing_close(&scratch, victim, arguments).into()).said("quota");
        assert!(!scratch.exists(victim), "{arguments}");
    }
}

#[test]
fn a_failure_to_close_standard_output_is_a_failure() {
    if !has("strace") {
        return;
    }
    for arguments in
        ["cat v.img /etc/version", "timeline v.img", "fsck v.img", "extract --tar v.img -"]
    {
        let scratch = Scratch::with_demo();
        let out = std::fs::File::create(scratch.path("out")).unwrap();
        let output = failing_close(&scratch, "out", arguments).stdout(out).output().unwrap();
        let failed = if arguments.starts_with("fsck") { 8 } else { 1 };
        assert_eq!(output.status.code(), Some(failed), "{arguments}");
    }
}

fn failing_close(scratch: &Scratch, victim: &str, arguments: &str) -> std::process::Command {
    let mut strace = scratch.process("strace", "-f -o trace -e close -e inject=close:error=EDQUOT");
    strace.arg("-P").arg(scratch.path(victim)).arg(BINARY).args(arguments.split(' '));
    strace
}
