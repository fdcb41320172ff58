//! The forensic commands, against outside witnesses.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::harness::{Scratch, has};
use crate::helpers::files::{MIB, quoted, reference, reference_images, sha256};

fn recover_command(image: &str) -> String {
    format!("recover --force {} out", quoted(&reference(image)))
}

#[test]
fn recover_returns_the_samples_lost_files() {
    if !has("shared") {
        return;
    }
    for image in reference_images("sample-") {
        let scratch = Scratch::new();
        scratch.qnx6(&recover_command(&image));
        assert_eq!(scratch.text("out/previous/settings.ini"), "volume=3\n", "{image}");
        assert_eq!(scratch.read("out/previous/media/gone.txt").len(), 2500, "{image}");
    }
}

#[test]
fn recovering_again_into_the_same_folder_gives_the_same_result() {
    if !has("shared") {
        return;
    }
    let scratch = Scratch::new();
    for image in reference_images("sample-") {
        let first = scratch.exits(0, &recover_command(&image));
        let second = scratch.exits(0, &recover_command(&image));
        assert_eq!(first.bytes(), second.bytes(), "{image}");
        assert_eq!(scratch.text("out/previous/settings.ini"), "volume=3\n", "{image}");
        assert_eq!(scratch.read("out/previous/media/gone.txt").len(), 2500, "{image}");
    }
}

#[test]
fn mactime_reads_every_name_of_the_timeline() {
    if !has("mactime") {
        return;
    }
    let scratch = Scratch::with_demo();
    scratch.qnx6("mkdir v.img '/a|b\nc%41'");
    scratch.qnx6("rm v.img /version");
    let body = scratch.qnx6("timeline v.img");
    let times = scratch.write("body", &body).witness("mactime -b body -z UTC -d -y");
    let written: BTreeSet<_> = body.lines().map(|line| line.split('|').nth(1).unwrap()).collect();
    let rows = times.lines().skip(1);
    let read: BTreeSet<_> = rows.map(|row| row.split('"').nth(1).unwrap()).collect();
    assert_eq!(written, read);
    for name in [r"/a\x7cb\x0ac\x2541", "/version (previous, deleted)", "(deleted)"] {
        assert!(times.contains(name), "no {name} in:\n{times}");
    }
}

/// `disk.img` with one partition, whose volume has been edited. It needs `sfdisk`.
fn evidence() -> Scratch {
    let scratch = Scratch::with_tree();
    #[cfg(unix)]
    scratch.write("tree/back\\slash\nnewline", "odd\n");
    scratch.resize("disk.img", 8 * MIB);
    scratch.witness_fed("sfdisk -q disk.img", ",\n");
    scratch.qnx6("mkfs -q -b 512 -P 1 -d tree disk.img");
    scratch.write("more", "more\n").qnx6("put disk.img more /dir");
    scratch
}

const EXTRACT_WITH_RECORDS: &str = "extract --manifest m.json --checksums sums disk.img out";

fn items(array: &Value) -> &[Value] {
    array.as_array().unwrap()
}

#[cfg(unix)]
#[test]
fn sha256sum_confirms_the_checksum_of_every_file() {
    if !has("sfdisk sha256sum") {
        return;
    }
    let scratch = evidence();
    scratch.refuses(0, "disk.img", EXTRACT_WITH_RECORDS);
    let mut check = scratch.command("sha256sum", "-c --quiet ../sums");
    check.current_dir(scratch.path("out")).assert().success();
    assert_eq!(scratch.text("sums").matches('\n').count(), 6);
}

#[test]
fn the_manifests_extents_give_its_hashes() {
    if !has("sfdisk") {
        return;
    }
    let scratch = evidence();
    scratch.refuses(0, "disk.img", EXTRACT_WITH_RECORDS);
    let (manifest, disk) = (scratch.json("m.json"), scratch.read("disk.img"));
    let entries = items(&manifest["volumes"]).iter().flat_map(|volume| items(&volume["entries"]));
    let files: Vec<&Value> = entries.filter(|entry| !entry["sha256"].is_null()).collect();
    assert!(!files.is_empty());
    for file in files {
        let mut bytes = Vec::new();
        for extent in items(&file["extents"]) {
            let offset = extent["image_offset"].as_u64().unwrap() as usize;
            let size = extent["size"].as_u64().unwrap() as usize;
            bytes.extend_from_slice(&disk[offset..][..size]);
        }
        assert_eq!(file["sha256"], sha256(&bytes), "{}", file["path"]);
    }
}

#[test]
fn the_json_reports_call_a_sound_volume_undamaged_and_change_nothing() {
    if !has("sfdisk") {
        return;
    }
    let scratch = evidence();
    for command in ["diff", "timeline", "recover --list", "fsck"] {
        let report = scratch.refuses(0, "disk.img", &format!("{command} --json disk.img")).json();
        assert_eq!(report["damaged"], false, "{command}");
    }
}

#[test]
fn the_areas_of_unallocated_add_up_to_its_output() {
    if !has("sfdisk") {
        return;
    }
    let scratch = evidence();
    let report =
        scratch.refuses(0, "disk.img", "unallocated --slack --json disk.img free.bin").json();
    let sizes = items(&report["areas"]).iter().map(|area| area["size"].as_u64().unwrap());
    let total = sizes.reduce(|total, size| total + size);
    assert_eq!(total, Some(scratch.metadata("free.bin").len()));
    assert!(!scratch.read("free.bin.map").is_empty());
}

#[cfg(unix)]
#[test]
fn a_manifest_does_not_stay_when_the_reader_of_the_tar_leaves() {
    let scratch = Scratch::with_tree_volume();
    let mut extract = scratch.start("extract --tar --manifest m.json v.img -");
    extract.read_one_byte();
    extract.close_output();
    let messages = extract.messages();
    assert_eq!(extract.wait().code(), Some(1), "{messages}");
    assert!(messages.contains("closed early"), "{messages}");
    assert!(!scratch.exists("m.json"));
}

#[cfg(unix)]
#[test]
fn a_manifest_does_not_stay_when_the_command_is_terminated() {
    use std::os::unix::process::ExitStatusExt;

    use rustix::process::Signal;

    let scratch = Scratch::with_tree_volume();
    let mut extract = scratch.start("extract --tar --manifest m.json v.img -");
    extract.read_one_byte();
    assert!(scratch.exists("m.json"));
    extract.signal(Signal::TERM);
    assert_eq!(extract.wait().signal(), Some(Signal::TERM.as_raw()));
    assert!(!scratch.exists("m.json"));
}

#[test]
fn a_manifest_may_lie_in_the_folder_that_is_extracted_to() {
    let scratch = Scratch::with_tree_volume();
    scratch.qnx6("extract --manifest out/m.json v.img out");
    assert!(!scratch.read("out/m.json").is_empty());
}
