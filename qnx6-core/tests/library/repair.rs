//! One damaged volume for every problem code, and random damage.

use std::cell::Cell;
use std::sync::Arc;

use proptest::prelude::*;
use qnx6_core::check::{self, Code, Outcome, RepairMode};
use qnx6_core::device::{Device, MemoryDevice, WritableDevice};
use qnx6_core::write::Editor;
use qnx6_core::{Remedy, Volume, inspect};

use crate::damage::BadSectors;
use crate::support::raw::*;
use crate::support::*;

/// Does the damage, and returns the paths that may be different after the repair.
fn damage(code: Code, raw: &mut Raw) -> &'static [&'static str] {
    let half = inspect::system_area(&raw.before).end / 2;
    let move_table_block = |raw: &mut Raw, to: u32| {
        let (from, target) = (raw.block(raw.get(TABLE + 12)), raw.block(to));
        raw.bytes.copy_within(from..from + 512, target);
        raw.set(TABLE + 12, to);
    };
    match code {
        Code::SuperblockBad => raw.put(raw.second_superblock() + 100, b"torn"),
        Code::SuperblockNewer => raw.bytes[SUPERBLOCK + 500] = 1,
        Code::SizeShort => raw.set_inode("/dir", 0, &[0; 8]),
        Code::BlocksMissing => raw.set_pointer("/dir/inner", 1, u32::MAX),
        Code::InodeUnmarked => raw.set_inode("/big", STATUS, &[2]),
        Code::SuperblockMismatch => raw.put(SUPERBLOCK + 8, &[2]),
        Code::Truncated => raw.bytes.truncate(100_000),
        Code::InodeTable => raw.set(TABLE + 12, 999_999),
        Code::BitmapTree => raw.set(BITMAP + 8, 999_999),
        Code::SystemOutside => move_table_block(raw, raw.spare_block(0)),
        Code::SystemTwins => move_table_block(raw, raw.get(TABLE + 8 + 4 * 7) + half),
        Code::TreeLevel => raw.set_inode("/big", LEVELS, &[0]),
        Code::TreeSize => raw.set_inode("/dir/inner", 7, &[0x70]),
        Code::PointerRange => raw.set_pointer("/dir/inner", 1, 999_999),
        Code::BlockShared => raw.set_pointer("/dir/inner", 1, raw.pointer("/small", 0)),
        Code::RootMissing => raw.set_inode("/", STATUS, &[0]),
        Code::InodeType => raw.set_inode("/dir", MODE + 1, &[0xF1]),
        Code::SymlinkTarget => raw.put(raw.block(raw.pointer("/link", 0)), &[0]),
        Code::DirSize => raw.set_inode("/dir", 0, &[0, 9]),
        Code::DirDots => raw.set(raw.block(raw.pointer("/dir/sub", 0)) + 32, 1),
        Code::DirGap => {
            let at = raw.entry("/dir/sub/deep");
            raw.bytes.copy_within(at..at + 32, at + 64);
            raw.put(at, &[0; 32]);
        }
        Code::DirLoop => raw.relink("/dir/inner", "/dir"),
        Code::NameIllegal => raw.rename("/dir/inner", b"a/b"),
        Code::NameDuplicate => raw.rename("/dir/inner", b"sub"),
        Code::EntryDangling => raw.set(raw.entry("/dir/inner"), 30),
        Code::LongNameBad => raw.set(raw.entry(LONG) + 8, 77),
        Code::LongNameChecksum => raw.set(raw.entry(LONG) + 12, 77),
        Code::LongNameShared => {
            let (from, to) = (raw.entry(LONG), raw.entry("/dir/inner"));
            raw.bytes.copy_within(from + 4..from + 32, to + 4);
        }
        Code::Orphan => raw.set(raw.entry("/dir/inner"), 0),
        Code::LinkCount => raw.set_inode("/small", LINKS, &[9]),
        Code::BlockUnmarked => raw.flip_bitmap(raw.pointer("/small", 0)),
        Code::BlockLeaked => raw.flip_bitmap(raw.spare_block(3)),
        Code::BitmapPadding => raw.flip_bitmap(4000),
        Code::FreeBlocks => raw.set(SUPERBLOCK + 64, 1),
        Code::FreeInodes => raw.set(SUPERBLOCK + 56, 1),
        Code::GroupCount => raw.set(SUPERBLOCK + 68, 2),
        Code::InodeNoise => raw.set_inode("/dir/sub/deep", 0, &[0xA5; 128]),
        other => panic!("no case for {other}"),
    }
    match code {
        Code::TreeSize | Code::BlocksMissing | Code::PointerRange | Code::LongNameShared => {
            &["/dir/inner"]
        }
        Code::BlockShared => &["/dir/inner", "/"],
        Code::DirLoop
        | Code::NameIllegal
        | Code::NameDuplicate
        | Code::EntryDangling
        | Code::Orphan => &["/", "/dir/inner"],
        Code::InodeNoise => &["/dir/sub/deep"],
        Code::SymlinkTarget => &["/link"],
        _ => &[],
    }
}

#[test]
fn every_code_is_found_and_repaired_with_the_other_files_unchanged() {
    // `Unreadable` needs a failing device, and has its own test.
    for &code in Code::ALL.iter().filter(|&&code| code != Code::Unreadable) {
        let mut raw = Raw::sample();
        let (before, affected) = (tree(&raw.before), damage(code, &mut raw));
        assert!(check::check(&raw.volume()).unwrap().count(code) > 0, "{code} is not found");
        let (outcome, after) = exercise::repair(&raw.bytes).unwrap();
        if !code.is_repairable() {
            assert!(matches!(outcome, Outcome::Declined(_)), "{code}");
            continue;
        }
        assert_eq!(outcome, Outcome::Repaired, "{code}");
        let after = tree(&Volume::from_device(after).unwrap());
        for (path, entry) in before.iter().filter(|(path, _)| !affected.contains(&path.as_str())) {
            assert_eq!(after.get(path), Some(entry), "{code}: {path}");
        }
        if affected.first() == Some(&"/") {
            let saved = &after[&format!("/lost+found/#{}", raw.number(affected[1]))];
            assert_eq!(*saved, before[affected[1]], "{code}");
        }
    }
}

fn repaired(code: Code) -> Volume {
    let mut raw = Raw::sample();
    damage(code, &mut raw);
    Volume::from_device(exercise::repair(&raw.bytes).unwrap().1).unwrap()
}

#[test]
fn a_repair_saves_every_byte_that_it_can() {
    let with_middle =
        |middle: &[u8]| [&pattern(3, 512)[..], middle, &pattern(3, 1500)[1024..]].concat();
    assert_eq!(repaired(Code::PointerRange).read("/dir/inner").unwrap(), with_middle(&[0; 512]));
    // The block is shown to be `/small`'s, so the other file must not have it under its name.
    let (shared, number) = (repaired(Code::BlockShared), Raw::sample().number("/dir/inner"));
    let doubtful = shared.read(format!("/lost+found/#{number}-doubtful-inner")).unwrap();
    assert_eq!(doubtful, with_middle(&pattern(1, 512)));
    assert!(shared.metadata("/dir/inner").is_err());
    assert_eq!(repaired(Code::TreeSize).read("/dir/inner").unwrap()[..1500], pattern(3, 1500));
}

#[test]
fn problems_name_their_paths_and_runs_are_one_problem() {
    let mut raw = Raw::sample();
    damage(Code::BlockShared, &mut raw);
    (10..40).for_each(|index| raw.flip_bitmap(raw.spare_block(index)));
    let report = check::check(&raw.volume()).unwrap();
    let shared = report.problems().iter().filter(|problem| problem.code() == Code::BlockShared);
    assert_eq!(
        shared.map(|problem| problem.path().unwrap()).collect::<Vec<_>>(),
        [&b"/small"[..], b"/dir/inner"]
    );
    // The run, and the block that `/dir/inner` no longer names.
    assert_eq!(report.count(Code::BlockLeaked), 2);
}

#[test]
fn a_stray_link_does_not_take_a_directory_from_its_parent_and_rings_are_reconnected() {
    let mut raw = Raw::sample();
    raw.relink("/fifo", "/dir/sub");
    let volume = Volume::from_device(exercise::repair(&raw.bytes).unwrap().1).unwrap();
    assert_eq!(tree(&volume), tree(&raw.before));

    let mut raw = Raw::sample();
    raw.relink("/dir/sub/deep", "/dir");
    raw.set(raw.entry("/dir"), 0);
    let volume = Volume::from_device(exercise::repair(&raw.bytes).unwrap().1).unwrap();
    assert_eq!(
        volume.read(format!("/lost+found/#{}/inner", raw.number("/dir"))).unwrap(),
        pattern(3, 1500)
    );
}

impl<D: WritableDevice> WritableDevice for BadSectors<D> {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> std::io::Result<()> {
        self.0.write_all_at(buf, offset)
    }

    fn flush(&self) -> std::io::Result<()> {
        Ok(())
    }
}

#[test]
fn an_orphan_goes_to_the_root_if_no_inode_is_left_for_lost_and_found() {
    let device = Arc::new(MemoryDevice::from(sample(options(512))));
    let mut names = (0..).map(|index| format!("/dir/{index}"));
    while commit(&device, |change| change.create_file(names.next().unwrap())).is_ok() {}
    // With no change to the root in the last commit, no older copy has the entry.
    let mut raw = Raw::new(device.to_vec());
    let orphan = format!("/#{}", raw.number("/big"));
    raw.set(raw.entry("/big"), 0);
    let mut editor = Editor::from_device(Arc::new(MemoryDevice::from(raw.bytes)));
    let repair = check::repair(&mut editor, RepairMode::All).unwrap();
    assert_eq!(*repair.outcome(), Outcome::Repaired);
    assert_eq!(editor.volume().unwrap().read(orphan).unwrap(), pattern(2, 20_000));
}

#[test]
fn a_problem_below_an_orphan_is_named_from_that_orphan() {
    let mut raw = Raw::sample();
    let wanted = format!("#{}/deep", raw.number("/dir/sub"));
    raw.set_inode("/dir/sub/deep", LINKS, &[5]);
    raw.set(raw.entry("/dir/sub"), 0);
    let report = check::check(&raw.volume()).unwrap();
    let paths: Vec<_> = report.problems().iter().filter_map(|problem| problem.path()).collect();
    assert!(paths.contains(&wanted.as_bytes()), "{report:?}");
}

#[test]
fn an_unreadable_pointer_block_becomes_zeros() {
    let raw = Raw::sample();
    let at = raw.block(raw.pointer("/big", 0)) as u64;
    let device = Arc::new(BadSectors(MemoryDevice::from(raw.bytes.clone()), at..at + 512));
    let repair = check::repair(&mut Editor::from_device(device.clone()), RepairMode::All).unwrap();
    assert_eq!(
        (repair.report().count(Code::Unreadable), repair.outcome()),
        (1, &Outcome::Repaired)
    );
    let volume = Volume::from_device(device.clone()).unwrap();
    assert_eq!((volume.read("/big").unwrap(), device.size()), (vec![0; 20_000], raw.bytes.size()));
    assert_eq!(volume.read("/small").unwrap(), pattern(1, 700));
    assert_clean(&volume);
}

#[test]
fn the_lossless_mode_declines_what_would_lose_something() {
    for (code, is_repaired) in
        [(Code::LinkCount, true), (Code::Orphan, true), (Code::PointerRange, false)]
    {
        let mut raw = Raw::sample();
        damage(code, &mut raw);
        let device = Arc::new(MemoryDevice::from(raw.bytes.clone()));
        let repair =
            check::repair(&mut Editor::from_device(device.clone()), RepairMode::Lossless).unwrap();
        assert_eq!(
            (*repair.outcome() == Outcome::Repaired, device.to_vec() != raw.bytes),
            (is_repaired, is_repaired)
        );
    }
}

#[test]
fn random_damage_is_repaired_or_declined() {
    let (repaired, declined) = (Cell::new(0), Cell::new(0));
    crate::check_property(3000, crate::damage::damaged_samples().no_shrink(), |image| {
        match exercise::repair(&image) {
            Some((Outcome::Repaired, _)) => repaired.set(repaired.get() + 1),
            Some((Outcome::Declined(reason), _)) => {
                assert!(!reason.contains("would leave"), "{reason}");
                declined.set(declined.get() + 1);
            }
            _ => {}
        }
    });
    // Declining is always safe, so it must not be how the test is passed.
    assert!(repaired.get() > 5 * declined.get(), "{repaired:?} repaired, {declined:?} declined");
}

#[test]
fn the_manual_lists_every_code() {
    let manual = std::fs::read_to_string(repository().join("docs/checking.md")).unwrap();
    for code in Code::ALL {
        let row = format!(
            "| `{code}` | {} | {} | {} |",
            code.meaning(),
            code.repair(),
            if code.is_lossless() { "yes" } else { "no" }
        );
        assert!(manual.contains(&row), "docs/checking.md lacks:\n{row}");
    }
}

#[test]
fn a_newer_superblock_with_one_bad_bit_needs_the_full_mode_and_comes_back() {
    let mut raw = Raw::sample();
    damage(Code::SuperblockNewer, &mut raw);
    let device = Arc::new(MemoryDevice::from(raw.bytes.clone()));
    let mut editor = Editor::from_device(device.clone());
    assert!(matches!(
        check::repair(&mut editor, RepairMode::Lossless).unwrap().outcome(),
        Outcome::Declined(_)
    ));
    assert_eq!(*check::repair(&mut editor, RepairMode::All).unwrap().outcome(), Outcome::Repaired);

    assert_eq!(tree(&editor.volume().unwrap()), tree(&raw.before));
}

#[test]
fn a_wrong_type_is_corrected_from_the_content() {
    for (path, mode) in [("/big", 0o040_644u16), ("/dir", 0o100_755)] {
        let mut raw = Raw::sample();
        raw.set_inode(path, MODE, &mode.to_le_bytes());
        assert_eq!(
            tree(&Volume::from_device(exercise::repair(&raw.bytes).unwrap().1).unwrap()),
            tree(&raw.before)
        );
    }
}

#[test]
fn an_inode_table_that_names_the_bitmap_is_not_believed() {
    let mut raw = Raw::sample();
    raw.set(TABLE + 12, raw.get(BITMAP + 8));
    let (_, after) = exercise::repair(&raw.bytes).unwrap();
    assert_eq!(tree(&Volume::from_device(after).unwrap()), tree(&raw.before));
}

#[test]
fn the_lossless_mode_never_grows_a_file() {
    let mut raw = Raw::sample();
    raw.set_inode("/dir/inner", 0, &[100, 0]);
    let repair = check::rehearse(&raw.volume(), RepairMode::Lossless).unwrap();
    assert_eq!(
        (repair.report().count(Code::SizeShort), repair.remedy()),
        (1, Some(Remedy::LossyRepair))
    );
}

#[test]
fn holes_may_count_as_free_blocks_or_not_and_a_repair_keeps_the_reading() {
    let mut raw = Raw::sample();
    raw.set(FLAGS, raw.get(FLAGS) | 0x2_0000);
    raw.set_inode("/dir/inner", 0, &4096u32.to_le_bytes());
    let free = raw.get(SUPERBLOCK + 64);
    for (fewer, is_right) in [(0, true), (5, true), (4, false), (6, false)] {
        raw.set(SUPERBLOCK + 64, free - fewer);
        assert_eq!(check::check(&raw.volume()).unwrap().is_clean(), is_right, "{fewer}");
    }
    raw.set(SUPERBLOCK + 64, free - 5);
    commit(&Arc::new(raw.bytes.clone().into()), |change| change.write("/new", "x")).unwrap();
    damage(Code::LinkCount, &mut raw);
    let (_, after) = exercise::repair(&raw.bytes).unwrap();
    assert_eq!(Volume::from_device(after).unwrap().superblock().free_blocks(), free - 5);
}

#[test]
fn a_bitmap_with_room_to_grow_may_state_either_size() {
    // Formatted for a larger volume, which gives three blocks of bitmap, and then cut to 1000 blocks.
    let large = formatted(&options(512).inodes(32).blocks(12_000), 0x4000 + 12_000 * 512);
    for stated_size in [1500, 125] {
        let mut raw = Raw::new(large.to_vec());
        raw.set(FLAGS, raw.get(FLAGS) | 0x800);
        raw.set(SUPERBLOCK + 64, raw.get(SUPERBLOCK + 64) - 11_000);
        raw.set(SUPERBLOCK + 60, 1000);
        raw.set(BITMAP, stated_size);
        let end = raw.block(1000);
        raw.bytes.truncate(end + 4096);
        raw.bytes.copy_within(SUPERBLOCK..SUPERBLOCK + 512, end);
        let device = Arc::new(MemoryDevice::from(raw.bytes));
        for round in 0..3 {
            assert_clean(&Volume::from_device(device.clone()).unwrap());
            commit(&device, |change| {
                (0..14).try_for_each(|file| change.write(format!("/{}", file + round * 8), "x"))
            })
            .unwrap();
        }
    }
}

#[test]
fn marks_of_encryption_that_noise_made_are_cleared() {
    let mut raw = Raw::sample();
    raw.set_inode("/dir/inner", 102, &[0x5A; 26]);
    let (_, after) = exercise::repair(&raw.bytes).unwrap();
    assert_eq!(tree(&Volume::from_device(after.clone()).unwrap()), tree(&raw.before));
    commit(&Arc::new(after.into()), |change| change.remove_file("/dir/inner")).unwrap();
}
