//! Examining every volume of a disk in one run, and comparing two disks.

use serde_json::json;

use crate::harness::{Scratch, fixture, has};
use crate::support::pattern;

const P1: usize = 63 * 512;
const P5: usize = 441 * 512;

impl Scratch {
    /// `disk` has the demo volume in partition 1, and the one in the MMI layout in partition 5.
    pub fn with_two_volumes() -> Self {
        let scratch = Self::new();
        scratch.resize("disk", 1 << 20);
        scratch.witness_fed("sfdisk -q disk", "63,256,4d\n378,,5\n441,256,bb\n");
        scratch.patch("disk", P1, &fixture("demo.img"));
        scratch.patch("disk", P5, &fixture("mmi.img"));
        scratch
    }

    /// Leaves partition 1 without a usable superblock.
    pub fn spoil_p1(&self) {
        [0x2000, (128 << 10) - 4096]
            .iter()
            .for_each(|slot| self.patch("disk", P1 + slot + 9, b"bad"));
    }
}

#[test]
fn all_gives_what_each_volume_gives_under_its_folder() {
    if !has("sfdisk") {
        return;
    }
    let scratch = Scratch::with_two_volumes();
    for (command, list) in
        [("diff", "changes"), ("timeline", "entries"), ("recover --list", "entries")]
    {
        scratch.exits(2, &format!("{command} disk"));
        let all = scratch.exits(0, &format!("{command} --all --json disk")).json();
        for (index, folder) in ["p1", "p5"].into_iter().enumerate() {
            let mut one = scratch.exits(0, &format!("{command} -P {folder} --json disk")).json();
            for entry in one[list].as_array_mut().unwrap() {
                let path = format!("/{folder}{}", entry["path"].as_str().unwrap());
                entry["path"] = path.trim_end_matches('/').into();
            }
            let part = &all["volumes"][index];
            assert_eq!((&part["folder"], &part["volume"]), (&json!(folder), &one["volume"]));
            assert_eq!(part[list], one[list], "{command} of {folder}");
        }
        scratch.exits(0, &format!("{command} --all disk")).printed("/p5/logs/trip.log");
    }
}

#[test]
fn one_bad_volume_does_not_stop_the_rest() {
    if !has("sfdisk") {
        return;
    }
    let scratch = Scratch::with_two_volumes();
    scratch.spoil_p1();
    for command in ["diff", "timeline", "recover --list"] {
        scratch
            .exits(3, &format!("{command} --all disk"))
            .said("p1: ")
            .printed("/p5/logs/trip.log");
    }
    scratch.exits(3, "recover --all disk out");
    assert!(scratch.text("out/p5/previous/logs/trip.log").contains("Ingolstadt"));
}

#[test]
fn fsck_with_all_has_the_worst_status() {
    if !has("sfdisk") {
        return;
    }
    let scratch = Scratch::with_two_volumes();
    scratch.exits(0, "fsck -n --all disk").printed("disk: p1: clean").printed("disk: p5: clean");
    scratch.refuses(16, "disk", "fsck -y --all disk");
    scratch.patch("disk", P5 + 9, b"bad");
    scratch.exits(4, "fsck --all disk").printed("p5: superblock").printed("p1: clean");
    scratch.spoil_p1();
    let volumes = scratch.exits(8, "fsck --all --json disk").json()["volumes"].take();
    assert_eq!([&volumes[0]["outcome"], &volumes[1]["outcome"]], ["unchecked", "damaged"]);
}

#[test]
fn fsck_with_all_is_not_clean_where_volumes_may_be_missing() {
    if has("sfdisk") {
        let scratch = Scratch::with_two_volumes();
        scratch.wipe("disk", 378, 1);
        scratch.exits(4, "fsck --all disk").said("EBR");
    }
}

#[test]
fn cat_and_dump_take_paths_that_start_with_a_folder() {
    if has("sfdisk") {
        let scratch = Scratch::with_two_volumes();
        assert_eq!(
            scratch.qnx6("cat disk p5/etc/version /p1/etc/settings.ini"),
            "demo 1.0\nvolume=7\n"
        );
        let dump = scratch.exits(0, "dump --json --path p5/etc/version disk").json();
        assert_eq!((&dump["size"], &dump["volume"]["offset"]), (&json!(9), &json!(P5)));
        scratch.exits(2, "cat disk p5/etc/version etc/version").said("-P 5");
        scratch.exits(1, "cat disk p5/nothing").said("p5: /nothing");
    }
}

#[test]
fn unallocated_with_all_has_the_space_outside_the_volumes() {
    if !has("sfdisk") {
        return;
    }
    let scratch = Scratch::with_two_volumes();
    scratch.patch("disk", 900_000, b"hidden");
    let areas = scratch.exits(0, "unallocated --all --json disk free").json()["areas"].take();
    let (disk, free) = (scratch.read("disk"), scratch.read("free"));
    let mut outside = 0;
    for area in areas.as_array().unwrap() {
        let [offset, place, size] =
            ["offset", "image_offset", "size"].map(|key| area[key].as_u64().unwrap() as usize);
        assert!(free[offset..][..size] == disk[place..][..size], "{area}");
        outside += if area["kind"] == "outside" { size } else { 0 };
    }
    assert_eq!(outside, (1 << 20) - (256 << 10));
    assert!(scratch.text("free.map").contains("\tp5\n"));
}

#[test]
fn two_volumes_compare_by_path_and_content_across_geometries() {
    let scratch = Scratch::new();
    let (big, mut changed) = (pattern(1, 300_000), pattern(1, 300_000));
    changed[299_999] ^= 1;
    scratch
        .write("a/same", &big)
        .write("a/changed", &big)
        .write("a/gone", "")
        .write("a/kind", "")
        .write("a/mode", "");
    scratch
        .write("b/same", &big)
        .write("b/changed", &changed)
        .write("b/kind/new", "")
        .write("b/mode", "");
    scratch.qnx6("mkfs -q -b 512 -e big -d a old");
    scratch.qnx6_at(5000, "mkfs -q -b 16k --mmi -d b new");
    scratch.qnx6("chmod new 700 mode");
    let changes = "content   /changed  (content)\nremoved   /gone\nremoved   /kind\nadded     /kind\n\
        added     /kind/new\nmetadata  /mode  (mode 0644 -> 0700)\n";
    assert_eq!(scratch.qnx6("diff old new"), changes);
    assert_eq!(scratch.qnx6("diff --times new new"), "");
    scratch.exits(0, "diff --times old new").printed("metadata  /same  (btime");
    scratch.exits(1, "diff old missing").said("missing: cannot open");
}

#[test]
fn two_disks_compare_volume_by_volume_across_containers() {
    if !has("sfdisk qemu-img") {
        return;
    }
    let scratch = Scratch::with_two_volumes();
    scratch.witness("qemu-img convert -c -O qcow2 disk before");
    scratch.qnx6("rm -P 5 disk etc/version");
    assert_eq!(scratch.qnx6("diff before disk"), "removed   /p5/etc/version\n");
    assert_eq!(scratch.qnx6("diff -P 5 before disk"), "removed   /etc/version\n");
    scratch.write("bare", &fixture("demo.img"));
    assert_eq!(scratch.qnx6("diff -P 1 disk bare"), "");
    scratch.exits(2, "diff disk bare").said("--other-partition");
    // The first map hides the EBR, and the second all of partition 5.
    scratch.write("map", "0 193536 +\n194048 854528 +\n");
    scratch.exits(3, "diff --other-bad-map map before disk").printed("removed   /p5/etc/version\n");
    scratch.write("map", "0 225792 +\n356864 691712 +\n");
    assert_eq!(
        scratch.exits(3, "diff --other-bad-map map before disk").said("p5: not compared").text(),
        ""
    );
    scratch.spoil_p1();
    assert_eq!(
        scratch.exits(3, "diff before disk").said("disk: p1: ").text(),
        "removed   /p5/etc/version\n"
    );
    scratch.wipe("disk", 63, 256);
    scratch.exits(0, "diff before disk").printed("removed   /p1/etc/version");
}
