//! Damage on which a repair has to guess, and what the audit makes of the guess.

use std::sync::Arc;

use qnx6_core::check::{self, Effect, Outcome, Repair, RepairMode};
use qnx6_core::device::MemoryDevice;
use qnx6_core::write::Editor;
use qnx6_core::{Snapshot, Volume};

use crate::support::foreign::{Habits, Writer};
use crate::support::lived_in::Dice;
use crate::support::raw::{self, BLOCK_0, Raw};
use crate::support::*;

const HABITS: Habits = Habits {
    block_size: 512,
    blocks: 1600,
    inodes: 160,
    is_big_endian: false,
    table_first: false,
    leaves_first: true,
    zeroes_inodes: false,
    tick: 0,
};

/// A volume with the files `/f0` and so on, of one block each, after one commit.
fn with_files(habits: Habits, count: u32) -> Writer {
    let mut writer = Writer::new(habits);
    (0..count).for_each(|file| writer.write(1, &format!("f{file}"), pattern(file, 500)));
    writer.commit();
    writer
}

fn repaired(image: Vec<u8>) -> (Repair, Volume) {
    let device = Arc::new(MemoryDevice::from(image.clone()));
    let repair = check::repair(&mut Editor::from_device(device.clone()), RepairMode::All).unwrap();
    assert_eq!(*repair.outcome() == Outcome::Repaired, device.to_vec() != image);
    (repair, Volume::from_device(device).unwrap())
}

fn effects(repair: &Repair) -> Vec<(String, Effect)> {
    let path = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
    repair.affected().iter().map(|file| (path(file.path()), file.effect())).collect()
}

fn fill_block(raw: &mut Raw, block: u32, byte: u8) {
    let start = raw.block(block);
    raw.bytes[start..start + 512].fill(byte);
}

fn fill_leaf_of(raw: &mut Raw, path: &str, byte: u8) {
    fill_block(raw, ((raw.inode(path) - BLOCK_0) / 512) as u32, byte);
}

#[test]
fn a_lost_pointer_block_of_the_table_is_found_in_any_order_of_the_system_area() {
    for choice in 0..16 {
        let [table_first, leaves_first, is_large, has_history] =
            [1, 2, 4, 8].map(|bit| choice & bit != 0);
        let inodes = if is_large { 544 } else { 160 };
        let mut writer = with_files(Habits { table_first, leaves_first, inodes, ..HABITS }, 100);
        if has_history {
            writer.write(1, "f7", pattern(700, 900));
            writer.commit();
        }
        let mut raw = Raw::new(writer.image);
        let pointer_block = raw.before.superblock().inode_table().pointers()[0];
        fill_block(&mut raw, pointer_block, 0);
        let (repair, volume) = repaired(raw.bytes);
        assert_eq!((tree(&volume), effects(&repair)), (tree(&raw.before), Vec::new()), "{choice}");
    }
}

/// `/f4` gave up its block, and `/f30` took it. The twin of `/f4`'s leaf still names that block.
fn with_a_block_that_changed_hands() -> Raw {
    let mut writer = with_files(HABITS, 40);
    for (name, seed) in [("f4", 104), ("f30", 130), ("f39", 139)] {
        writer.write(1, name, pattern(seed, 500));
        writer.commit();
    }
    Raw::new(writer.image)
}

#[test]
fn an_old_record_does_not_give_its_name_a_block_that_a_lost_file_has_taken() {
    let mut raw = with_a_block_that_changed_hands();
    ["/f4", "/f30"].iter().for_each(|path| fill_leaf_of(&mut raw, path, 0));
    let (repair, volume) = repaired(raw.bytes.clone());
    let (before, after) = (tree(&raw.before), tree(&volume));
    for (path, entry) in after.iter().filter(|(path, _)| path.starts_with("/f")) {
        assert_eq!(entry.content, before[path].content, "{path}");
    }
    let kept = format!("/lost+found/#{}-doubtful-f4", raw.number("/f4"));
    assert_eq!(after[&kept].content, pattern(130, 500));
    let file = repair.affected().iter().find(|file| file.path() == b"/f4").unwrap();
    assert_eq!((file.effect(), file.kept_as()), (Effect::Doubtful, Some(kept.as_bytes())));
}

#[test]
fn with_one_leaf_lost_its_twin_is_proof_for_the_files_that_did_not_change() {
    let mut raw = with_a_block_that_changed_hands();
    fill_leaf_of(&mut raw, "/f4", 0);
    let (repair, volume) = repaired(raw.bytes);
    assert_eq!(effects(&repair), [("/f4".into(), Effect::Dropped)]);
    assert_eq!(volume.read("/f5").unwrap(), pattern(5, 500));
}

#[test]
fn a_bitmap_of_noise_takes_no_file_back_to_its_older_version() {
    let mut writer = with_files(HABITS, 40);
    (0..40).for_each(|file| writer.write(1, &format!("f{file}"), pattern(100 + file, 500)));
    writer.commit();
    for seed in 0..20 {
        let mut raw = Raw::new(writer.image.clone());
        let bitmap = raw.block(raw.before.superblock().bitmap().pointers()[0]);
        // The system area stays marked, as it does where the damage starts further on.
        raw.put(bitmap + 11, &Dice::new(seed).bytes(501));
        assert_eq!(tree(&repaired(raw.bytes).1), tree(&raw.before), "{seed}");
    }
}

#[test]
fn without_a_bitmap_and_the_tables_pointers_no_version_is_older_than_the_previous_one() {
    let mut writer = with_files(HABITS, 40);
    for (name, len) in [("f4", 3000), ("f4", 100), ("f39", 100)] {
        writer.write(1, name, pattern(len as u32, len));
        writer.commit();
    }
    let mut raw = Raw::new(writer.image);
    let superblock = raw.before.superblock().clone();
    for root in [superblock.bitmap(), superblock.inode_table()] {
        fill_block(&mut raw, root.pointers()[0], 0xFF);
    }
    let (repair, volume) = repaired(raw.bytes);
    assert_eq!(tree(&volume), tree(&raw.before.with_snapshot(Snapshot::Previous).unwrap()));
    assert!(effects(&repair).contains(&("/f39".into(), Effect::Older)));
}

#[test]
fn noise_that_looks_like_a_large_file_gets_no_zeros() {
    for size in [1u64 << 30, 40_000, 1 << 62] {
        let mut raw = Raw::sample();
        raw.set_inode("/dir/inner", 0, &size.to_le_bytes());
        raw.set_inode("/dir/inner", raw::POINTERS, &Dice::new(size).bytes(64));
        raw.set_inode("/dir/inner", raw::LEVELS, &[3]);
        let (repair, volume) = repaired(raw.bytes);
        assert_eq!(*repair.outcome(), Outcome::Repaired, "{size}");
        assert_eq!(volume.metadata("/dir/inner").map_or(0, |file| file.len()), 0, "{size}");
        assert_eq!(repair.affected()[0].path(), b"/dir/inner");
    }
}

#[test]
fn a_volume_whose_blocks_lie_elsewhere_is_not_repaired() {
    let mut raw = Raw::new(with_files(HABITS, 40).image);
    let end = raw.second_superblock();
    raw.bytes[BLOCK_0..end].rotate_right(3 * 512);
    let (repair, _) = repaired(raw.bytes);
    assert!(matches!(repair.outcome(), Outcome::Declined(_)), "{repair:?}");
}

#[test]
fn a_repair_that_cannot_keep_a_file_is_declined_and_names_it() {
    // Every inode is in use, so the older version cannot be kept beside the doubtful one.
    let mut writer = with_files(Habits { inodes: 32, ..HABITS }, 30);
    writer.write(1, "f4", pattern(104, 500));
    writer.commit();
    let mut raw = Raw::new(writer.image);
    raw.set_pointer("/f4", 0, raw.pointer("/f9", 0));
    raw.set_inode("/f4", 16, &[1]);
    raw.set_inode("/f4", raw::MODE + 1, &[0x11]);
    let (repair, _) = repaired(raw.bytes);
    assert!(matches!(repair.outcome(), Outcome::Declined(_)), "{repair:?}");
    assert_eq!(effects(&repair), [("/f4".into(), Effect::Doubtful)]);
}

#[test]
fn a_name_that_the_last_commit_gave_to_a_new_inode_keeps_a_version() {
    let mut writer = with_files(Habits { tick: 1, ..HABITS }, 8);
    writer.write(1, "spare", Vec::new());
    writer.commit();
    writer.unlink(1, "f4");
    // The first new file takes the freed inode.
    ["other", "f4"].iter().for_each(|name| writer.write(1, name, pattern(104, 500)));
    writer.commit();
    let mut raw = Raw::new(writer.image);
    let root = raw.pointer("/", 0);
    fill_block(&mut raw, root, 0);
    let (repair, volume) = repaired(raw.bytes);
    assert_eq!(volume.read("/f4").unwrap(), pattern(4, 500));
    assert!(effects(&repair).contains(&("/f4".into(), Effect::Older)));
}

#[test]
fn blocks_that_a_cut_commit_has_reused_do_not_come_back_under_a_name() {
    for tick in [0, 1] {
        let mut writer = with_files(Habits { tick, ..HABITS }, 40);
        writer.write(1, "f4", pattern(104, 500));
        writer.commit();
        let mut raw = Raw::new(writer.image.clone());
        // The next commit writes its blocks, and the power goes before its superblock.
        writer.write(1, "f30", pattern(130, 1500));
        writer.commit();
        let blocks = BLOCK_0..raw.second_superblock();
        raw.bytes[blocks.clone()].copy_from_slice(&writer.image[blocks]);
        fill_leaf_of(&mut raw, "/f4", 0);
        let (repair, volume) = repaired(raw.bytes);
        assert!(volume.metadata("/f4").is_err());
        assert!(matches!(repair.affected(), [file] if file.path() == b"/f4"));
    }
}
