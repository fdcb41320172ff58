//! Recovery from before the previous snapshot: twins of the inode table, old directories and spares.

use std::sync::Arc;

use qnx6_core::device::{MemoryDevice, WritableDevice};
use qnx6_core::recover::{self, Item, Recovery, Source, Verdict};
use qnx6_core::write::{Editor, Transaction};
use qnx6_core::{Layout, Result, Timestamp, Volume, inspect};

use crate::support::history::{Freeing, History, Score, Workload};
use crate::support::*;

/// A volume whose commits are a minute apart. `/far` is in a block of the table of its own.
struct Unit {
    device: Arc<MemoryDevice>,
    now: u32,
}

impl Unit {
    fn new(layout: Layout) -> Self {
        let device = formatted(&options(512).layout(layout).inodes(64), 256 << 10);
        let mut unit = Self { device, now: TIME.get() };
        unit.commit(|change| {
            ["/a", "/b", "/far", "/c", "/d", "/e"]
                .iter()
                .try_for_each(|path| change.create_file(path))
        });
        unit
    }

    fn commit(&mut self, edit: impl FnOnce(&mut Transaction<'_>) -> Result<()>) {
        self.now += 60;
        let mut editor = Editor::from_device(self.device.clone()).time(Timestamp::new(self.now));
        let mut change = editor.transaction().unwrap();
        edit(&mut change).and_then(|()| change.commit()).unwrap();
    }

    /// Commits that change no other block of the table, and take no block.
    fn idle(&mut self) {
        for mode in [0o600, 0o640, 0o644] {
            self.commit(|change| change.set_permissions("/far", mode));
        }
    }

    fn volume(&self) -> Volume {
        Volume::from_device(self.device.to_vec()).unwrap()
    }

    /// Deletes a file as a unit does that zeroes the inode.
    fn delete_and_zero(&mut self, path: &str) {
        let inode = self.volume().metadata(path).unwrap().inode();
        self.commit(|change| change.remove_file(path));
        let offset = inspect::inode(&self.volume(), inode).unwrap().image_offset().unwrap();
        self.device.write_all_at(&[0; 128], offset).unwrap();
    }

    fn recover(&self) -> Recovery {
        recover::find(&self.volume(), &mut |damage| panic!("{damage}")).unwrap()
    }
}

#[track_caller]
fn at<'a>(recovery: &'a Recovery, path: &str) -> &'a Item {
    let found = recovery.items().iter().find(|item| item.path() == Some(path.as_bytes()));
    found.unwrap_or_else(|| panic!("{path} was not recovered"))
}

fn content(item: &Item) -> Vec<u8> {
    let mut bytes = Vec::new();
    let _ = item.file().unwrap().copy_to(&mut bytes).unwrap();
    bytes
}

#[test]
fn a_zeroed_inode_comes_back_from_its_twin_with_its_path() {
    let mut unit = Unit::new(Layout::Standard);
    unit.commit(|change| {
        change.create_dir("/logs").and_then(|()| change.write("/logs/trip", pattern(1, 9000)))
    });
    unit.delete_and_zero("/logs/trip");
    unit.idle();
    let recovery = unit.recover();
    let trip = at(&recovery, "/logs/trip");
    assert_eq!(
        (trip.source(), trip.verdict(), trip.folder()),
        (Source::Twin, Verdict::Free, "deleted")
    );
    assert!(trip.is_name_confirmed() && content(trip) == pattern(1, 9000));
}

#[test]
fn an_older_version_comes_back_many_commits_later() {
    let mut unit = Unit::new(Layout::Standard);
    unit.commit(|change| change.write("/notes", pattern(1, 3000)));
    unit.commit(|change| change.write_at("/notes", b"new", 0));
    unit.idle();
    let recovery = unit.recover();
    let notes = at(&recovery, "/notes");
    assert_eq!((notes.folder(), notes.unchanged()), ("older", std::slice::from_ref(&(512..3000))));
    assert_eq!(content(notes), pattern(1, 3000));
}

#[test]
fn blocks_that_a_later_file_had_are_not_free_though_its_inode_is_zeroed() {
    let mut unit = Unit::new(Layout::Standard);
    unit.commit(|change| change.write("/first", pattern(1, 150_000)));
    unit.commit(|change| change.remove_file("/first"));
    unit.commit(|change| change.write("/b", pattern(2, 150_000)));
    unit.delete_and_zero("/b");
    unit.idle();
    let recovery = unit.recover();
    let verdict = |seed| {
        let is_it = |item: &&Item| {
            item.metadata().len() == 150_000 && (item.source() == Source::Twin) == (seed == 2)
        };
        recovery.items().iter().find(is_it).unwrap().verdict()
    };
    assert_ne!(verdict(1), Verdict::Free);
    assert_eq!(verdict(2), Verdict::Free);
}

#[test]
fn a_block_that_holds_a_structure_of_the_volume_is_not_free() {
    let mut unit = Unit::new(Layout::Standard);
    unit.commit(|change| change.write("/a", pattern(1, 40)));
    unit.commit(|change| change.remove_file("/a"));
    unit.idle();
    let deleted = |unit: &Unit| {
        unit.recover().items().iter().find(|item| item.metadata().len() == 40).unwrap().clone()
    };
    assert_eq!(deleted(&unit).verdict(), Verdict::Free);
    let place = deleted(&unit).file().unwrap().extents().next().unwrap().image_offset().unwrap();
    let volume = unit.volume();
    let root = inspect::block(
        &volume,
        qnx6_core::BlockNumber::new(volume.metadata("/").unwrap().root().pointers()[0]),
    )
    .unwrap();
    let mut long_name = [&[LONG.len() as u8, 0], LONG.as_bytes()].concat();
    long_name.resize(512, 0);
    let mut pointers =
        [90u32, 91, 95].map(u32::to_le_bytes).into_iter().flatten().collect::<Vec<u8>>();
    pointers.resize(512, 0xFF);
    for structure in [root, long_name, pointers] {
        unit.device.write_all_at(&structure, place).unwrap();
        assert_eq!(deleted(&unit).verdict(), Verdict::Contested);
    }
}

#[test]
fn a_spare_superblock_keeps_a_long_name_that_both_snapshots_have_lost() {
    let mut unit = Unit::new(Layout::Standard);
    let path = format!("/logs/{LONG}");
    unit.commit(|change| change.create_dir("/logs").and_then(|()| change.write(&path, "secret")));
    let spare = unit.device.to_vec()[0x2000..0x2200].to_vec();
    unit.delete_and_zero(&path);
    unit.idle();
    unit.device.write_all_at(&spare, 0x2E00).unwrap();
    let recovery = unit.recover();
    assert_eq!(
        (at(&recovery, &path).source(), content(at(&recovery, &path))),
        (Source::Spare, b"secret".into())
    );
}

#[test]
fn a_removed_long_name_without_a_checksum_is_given_as_unconfirmed() {
    let mut unit = Unit::new(Layout::Mmi);
    unit.commit(|change| {
        change.create_dir("/logs").and_then(|()| change.create_file(format!("/logs/{LONG}")))
    });
    unit.commit(|change| change.remove_file(format!("/logs/{LONG}")));
    let names = |unit: &Unit| {
        let recovery = unit.recover();
        let brief = |name: &recover::RemovedName| {
            (name.name().map(<[u8]>::to_vec), name.is_name_confirmed())
        };
        recovery.names().iter().map(brief).collect::<Vec<_>>()
    };
    assert_eq!(names(&unit), [(Some(LONG.into()), false)]);
    unit.commit(|change| change.create_file(format!("/{LONG}, and another")));
    assert_eq!(names(&unit), [(None, false)]);
}

#[test]
fn no_simulated_file_gets_a_wrong_name() {
    for freeing in [Freeing::Keeps, Freeing::Zeroes] {
        let mut score = Score::default();
        for (seed, layout) in (1..=4).zip([Layout::Standard, Layout::Mmi].into_iter().cycle()) {
            History::simulate(seed, layout, freeing, Workload::Small).score(&mut score);
        }
        assert!(score.wrong_name == 0 && score.named > 0, "{freeing:?}: {score:?}");
    }
}

#[test]
fn pointer_blocks_bring_back_most_large_files_whose_blocks_survive() {
    for workload in [Workload::Large, Workload::Crowded] {
        let mut score = Score::default();
        for (seed, layout) in (1..=4).zip([Layout::Standard, Layout::Mmi].into_iter().cycle()) {
            History::simulate(seed, layout, Freeing::Zeroes, workload).score(&mut score);
        }
        assert!(score.surviving > 20, "{workload:?}: {score:?}");
        assert!(score.surviving_returned * 100 >= score.surviving * 80, "{workload:?}: {score:?}");
        assert!(score.wrong_content * 100 <= score.given_as_whole, "{workload:?}: {score:?}");
    }
}
