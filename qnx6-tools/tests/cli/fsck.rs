//! `fsck`: what it repairs, and its statuses.

use crate::harness::{Scratch, has};
use crate::helpers::files::reference;

/// The sectors of the superblocks in `nfi.img`, which QNX wrote.
const OLDER_SUPERBLOCK: usize = 16;
const NEWER_SUPERBLOCK: usize = 792;

fn with_wiped_superblock(sector: usize) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("v.img", &std::fs::read(reference("nfi.img")).unwrap());
    scratch.wipe("v.img", sector, 1);
    scratch
}

#[test]
fn preening_restores_a_wiped_older_superblock() {
    if has("shared") {
        with_wiped_superblock(OLDER_SUPERBLOCK).exits(1, "fsck -p v.img");
    }
}

#[test]
fn preening_does_not_drop_a_commit_whose_superblock_was_wiped() {
    if has("shared") {
        let scratch = with_wiped_superblock(NEWER_SUPERBLOCK);
        scratch.refuses(4, "v.img", "fsck -p v.img").printed("superblock-newer");
    }
}

#[test]
fn a_full_repair_restores_a_wiped_newer_superblock() {
    if has("shared") {
        let scratch = with_wiped_superblock(NEWER_SUPERBLOCK);
        scratch.exits(1, "fsck -y v.img");
        scratch.qnx6("fsck v.img");
    }
}

#[test]
fn a_check_reports_damage_and_changes_nothing() {
    Scratch::with_damaged_volume().refuses(4, "v.img", "fsck -f v.img");
}

#[test]
fn preening_leaves_a_repair_that_loses_data() {
    Scratch::with_damaged_volume().refuses(4, "v.img", "fsck -p v.img");
}

#[test]
fn a_full_repair_leaves_a_clean_volume() {
    let scratch = Scratch::with_damaged_volume();
    scratch.exits(1, "fsck -y v.img");
    scratch.qnx6("fsck -n v.img");
}

#[test]
fn flags_that_contradict_each_other_exit_16() {
    Scratch::with_demo().exits(16, "fsck -n -y v.img");
}

#[test]
fn a_missing_image_exits_8() {
    Scratch::new().exits(8, "fsck missing.img");
}
