//! `fsck`: what it repairs, and its statuses.

use qnx6_core::Volume;
use qnx6_core::resize::{ResizeOptions, Room, is_unfinished};
use qnx6_core::write::Editor;

use crate::harness::{Scratch, has};
use crate::helpers::files::reference;
use crate::support::raw::Raw;
use crate::support::{cuts, options, sample};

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

#[test]
fn a_repair_names_each_file_that_it_does_not_leave_as_it_was() {
    let mut raw = Raw::sample();
    raw.set_pointer("/dir/inner", 1, raw.pointer("/small", 0));
    raw.set_pointer("/big", 0, 999_999);
    let (scratch, number) = (Scratch::with_raw(&raw), raw.number("/dir/inner"));
    scratch.refuses(4, "v.img", "fsck -n v.img").printed("would be doubtful: /dir/inner: ");
    let kept = format!("/lost+found/#{number}-doubtful-inner");
    assert_eq!(
        scratch.exits(1, "fsck -y --json v.img").json()["affected"],
        serde_json::json!([
            {"effect": "incomplete", "path": "/big", "kept_as": null},
            {"effect": "doubtful", "path": "/dir/inner", "kept_as": kept},
        ])
    );
}

#[test]
fn a_check_mentions_a_resize_that_was_cut_short() {
    let image = sample(options(512));
    let device = cuts::Recorder::new(&image, None);
    let resize = ResizeOptions::new().room(Room::File).inodes(160);
    resize.resize(&mut Editor::from_device(device.clone())).unwrap();
    let mut states = cuts::states(&image, &device.steps(), 1).map(|(_, state)| state);
    let is_cut = |state: &Vec<u8>| is_unfinished(&Volume::from_device(state.clone()).unwrap());
    assert!(!is_cut(&image) && !is_cut(&device.memory.to_vec()));
    let scratch = Scratch::new();
    scratch.write("v.img", &states.find(is_cut).unwrap());
    scratch.exits(0, "fsck v.img").said("a resize of this volume was cut short");
}
