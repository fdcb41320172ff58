//! A repair loses no live file that either snapshot could give, whichever block is damaged.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use qnx6_core::check::{self, Effect, Outcome, Repair, RepairMode};
use qnx6_core::device::{Device, MemoryDevice, WritableDevice};
use qnx6_core::write::Editor;
use qnx6_core::{BlockNumber, FileType, Snapshot, Volume, inspect};

use crate::support::foreign::{Habits, Writer, foreign};
use crate::support::lived_in::{Dice, lived_in};
use crate::support::raw::Raw;
use crate::support::*;

/// A medium with sectors that cannot be read until they are written.
pub struct Worn {
    pub memory: MemoryDevice,
    bad_sectors: Mutex<BTreeSet<u64>>,
}

fn sectors(offset: u64, len: usize) -> Range<u64> {
    offset / 512..(offset + len as u64).div_ceil(512)
}

impl Device for Worn {
    fn size(&self) -> u64 {
        self.memory.size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        match self.bad_sectors.lock().unwrap().range(sectors(offset, buf.len())).next() {
            Some(_) => Err(io::Error::from_raw_os_error(5)),
            None => self.memory.read_exact_at(buf, offset),
        }
    }
}

impl WritableDevice for Worn {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.bad_sectors
            .lock()
            .unwrap()
            .retain(|sector| !sectors(offset, buf.len()).contains(sector));
        self.memory.write_all_at(buf, offset)
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Harm {
    Zeros,
    Noise,
    Erased,
    Unreadable,
}

/// The damage done to a volume with history.
#[derive(Clone, Debug)]
pub struct Trial {
    pub seed: u64,
    pub places: Vec<(Range<usize>, Harm)>,
}

impl Trial {
    /// Every block in use but for the content of files and links, each harmed in one way.
    pub fn all(seed: u64, image: &[u8]) -> Vec<Self> {
        let volume = Volume::from_device(image.to_vec()).unwrap();
        let size = volume.block_size().get() as usize;
        let content: BTreeSet<usize> = tree(&volume)
            .keys()
            .flat_map(|path| content_of(&volume, path))
            .flat_map(|bytes| bytes.step_by(size))
            .collect();
        let mut dice = Dice::new(seed);
        let is_owned = |block| {
            !inspect::block_usage(&volume, BlockNumber::new(block)).unwrap().claims().is_empty()
        };
        let (blocks, end) =
            (volume.superblock().blocks(), volume.superblocks().second().offset() as usize);
        let owned = (0..blocks).filter(|&block| is_owned(block));
        let starts = owned
            .map(|block| end - (blocks - block) as usize * size)
            .filter(|start| !content.contains(start));
        let harms =
            [Harm::Zeros, Harm::Zeros, Harm::Noise, Harm::Noise, Harm::Erased, Harm::Unreadable];
        starts
            .map(|start| Self { seed, places: vec![(start..start + size, harms[dice.below(6)])] })
            .collect()
    }

    fn bytes(&self) -> usize {
        self.places.iter().map(|(place, _)| place.len()).sum()
    }

    pub fn damage(&self, image: &[u8]) -> Arc<Worn> {
        let (mut bytes, mut bad_sectors) = (image.to_vec(), BTreeSet::new());
        for (place, harm) in self.places.iter().cloned() {
            match harm {
                Harm::Zeros => bytes[place].fill(0),
                Harm::Erased => bytes[place].fill(0xFF),
                Harm::Noise => bytes[place.clone()]
                    .copy_from_slice(&Dice::new(self.seed ^ place.start as u64).bytes(place.len())),
                Harm::Unreadable => bad_sectors.extend(sectors(place.start as u64, place.len())),
            }
        }
        Arc::new(Worn { memory: bytes.into(), bad_sectors: bad_sectors.into() })
    }
}

/// Where the content of anything but a directory lies in the image.
fn content_of(volume: &Volume, path: &str) -> Vec<Range<usize>> {
    let metadata = volume.symlink_metadata(path).unwrap();
    let record = inspect::inode(volume, metadata.inode()).unwrap();
    let file = inspect::stored_bytes(volume, &record).unwrap();
    let extents = file.extents().filter(|_| !metadata.is_dir());
    let place = |start: u64, len: u64| start as usize..(start + len) as usize;
    extents.map(|extent| place(extent.image_offset().unwrap(), extent.size())).collect()
}

/// The tree of a sound volume, with each file's blocks as the damage has left them. No repair can
/// know of damage to content.
fn tree_with_content(volume: &Volume, damaged: &[u8]) -> Tree {
    let mut tree = tree(volume);
    for (path, entry) in &mut tree {
        let pieces = content_of(volume, path).into_iter().map(|bytes| &damaged[bytes]);
        entry.content = pieces.collect::<Vec<_>>().concat();
    }
    tree
}

fn has(tree: &Tree, path: &str, wanted: &Entry) -> bool {
    tree.get(path).is_some_and(|found| {
        (found.file_type, &found.content) == (wanted.file_type, &wanted.content)
    })
}

/// What the snapshots hold, and what each could still give with the damage.
pub struct Copies {
    live: Tree,
    older: Tree,
    active_gives: Tree,
    previous_gives: Tree,
    /// The paths that stand for another inode than before, each with whether that one is new.
    replaced: BTreeMap<String, bool>,
    /// For each path, the content that its inodes have in either snapshot.
    versions: BTreeMap<String, Vec<Vec<u8>>>,
}

impl Copies {
    pub fn new(image: &[u8], damaged: Arc<Worn>) -> Self {
        let bytes = damaged.memory.to_vec();
        let (whole, damaged) =
            (Volume::from_device(image.to_vec()).unwrap(), Volume::from_device(damaged).unwrap());
        let previous = |volume: &Volume| volume.with_snapshot(Snapshot::Previous).unwrap();
        let ((active_gives, _), (previous_gives, _)) =
            (readable(&damaged), readable(&previous(&damaged)));
        let before = previous(&whole);
        let (live, older) = (tree_with_content(&whole, &bytes), tree_with_content(&before, &bytes));
        let replacement = |path: &String| {
            let (now, then) = (
                whole.symlink_metadata(path).ok()?.inode(),
                before.symlink_metadata(path).ok()?.inode(),
            );
            (now != then).then(|| (path.clone(), before.metadata_of(now).is_err()))
        };
        let replaced = live.keys().filter_map(replacement).collect();
        let (mut by_inode, mut names) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for (volume, tree) in [(&whole, &live), (&before, &older)] {
            for (path, entry) in tree {
                let metadata = volume.symlink_metadata(path).unwrap();
                let file = (metadata.inode(), metadata.created());
                by_inode.entry(file).or_default().push(entry.content.clone());
                names.push((path.clone(), file));
            }
        }
        let mut versions = BTreeMap::<_, Vec<_>>::new();
        for (path, file) in names {
            versions.entry(path).or_default().extend(by_inode[&file].iter().cloned());
        }
        Self { live, older, active_gives, previous_gives, replaced, versions }
    }

    /// The live paths that the previous snapshot alone could give.
    pub fn only_in_previous(&self) -> usize {
        let is_there = |(path, entry): &(&String, &Entry)| {
            !has(&self.active_gives, path, entry) && has(&self.previous_gives, path, entry)
        };
        self.live.iter().filter(is_there).count()
    }

    /// The paths with a sector that is neither zeros nor from a version of their own file.
    fn foreign_in<'a>(&self, after: &'a Tree) -> Vec<&'a String> {
        let is_foreign = |(path, entry): &(&String, &Entry)| {
            let versions = self.versions.get(*path).map_or(&[][..], Vec::as_slice);
            entry.content.chunks(512).enumerate().any(|(index, sector)| {
                let has_it = |version: &Vec<u8>| version.chunks(512).nth(index) == Some(sector);
                sector.iter().any(|&byte| byte != 0) && !versions.iter().any(has_it)
            })
        };
        let named = after.iter().filter(|(path, _)| !path.starts_with("/lost+found"));
        named.filter(is_foreign).map(|(path, _)| path).collect()
    }

    /// The live paths that a snapshot could give, and the repaired volume does not.
    pub fn lost_in(&self, after: &Tree) -> Vec<&String> {
        let is_lost = |(path, live): &(&String, &Entry)| {
            let replaced = self.replaced.get(*path);
            if has(&self.active_gives, path, live)
                || (replaced.is_none() && has(&self.previous_gives, path, live))
            {
                return !has(after, path, live);
            } else if replaced == Some(&false) {
                // Another file was renamed over it, so what was here is no version of a live one.
                return false;
            }
            // Only an older version was to be had. It or the live one must be there under some name:
            // a rotated log has moved, and a new file whose only entry is gone is in `/lost+found`.
            let older =
                self.older.get(*path).filter(|older| has(&self.previous_gives, path, older));
            older.is_some_and(|older| {
                !after.keys().any(|other| has(after, other, older) || has(after, other, live))
            })
        };
        self.live.iter().filter(is_lost).map(|(path, _)| path).collect()
    }
}

/// A path with other content than the live file's must be named in the report.
fn assert_nothing_wrong_in_silence(
    copies: &Copies,
    volume: &Volume,
    repair: &Repair,
    trial: &Trial,
) {
    let restored = repair.restorations().iter().map(|restoration| restoration.inode());
    let named: Vec<_> = restored
        .chain(repair.report().problems().iter().map(|problem| problem.inode()))
        .flatten()
        .collect();
    for (path, entry) in tree(volume).iter().filter(|(path, _)| !path.starts_with("/lost+found")) {
        let is_named = named.contains(&volume.symlink_metadata(path).unwrap().inode())
            || repair.affected().iter().any(|file| file.path() == path.as_bytes());
        assert!(
            has(&copies.live, path, entry) || is_named,
            "{trial:?}: {path} is wrong in silence"
        );
    }
}

fn assert_removable(device: Arc<Worn>, trial: &Trial) {
    let mut editor = Editor::from_device(device);
    let names: Vec<_> =
        editor.volume().unwrap().read_dir("/").unwrap().map(Result::unwrap).collect();
    let mut change = editor.transaction().unwrap();
    for entry in names.iter().filter(|entry| entry.file_name() != b".boot") {
        let is_dir = entry.metadata().unwrap().file_type() == FileType::Directory;
        let removed = if is_dir {
            change.remove_dir_all(entry.path())
        } else {
            change.remove_file(entry.path())
        };
        removed.unwrap_or_else(|error| panic!("{trial:?}: {error}"));
    }
}

#[derive(Debug, Default)]
struct Figures {
    trials: usize,
    declined: usize,
    destroyed: usize,
    preened: usize,
    with_loans: usize,
    files_only_in_previous: usize,
    doubtful_files: usize,
}

fn try_both_modes(image: &[u8], trial: &Trial, figures: &mut Figures) {
    let copies = Copies::new(image, trial.damage(image));
    for mode in [RepairMode::Lossless, RepairMode::All] {
        let device = trial.damage(image);
        let before = device.memory.to_vec();
        let repair =
            check::repair(&mut Editor::from_device(device.clone()).time(TIME), mode).unwrap();
        let is_full = mode == RepairMode::All;
        if *repair.outcome() != Outcome::Repaired {
            assert!(device.memory.to_vec() == before, "{trial:?}");
            let is_declined = is_full && *repair.outcome() != Outcome::Clean;
            // Where no file is left in either snapshot, declining is the only right answer.
            let is_destroyed = copies.active_gives.is_empty()
                && copies.previous_gives.is_empty()
                && trial.bytes() > 16 << 10;
            figures.destroyed += usize::from(is_declined && is_destroyed);
            figures.declined += usize::from(is_declined && !is_destroyed);
            figures.trials += usize::from(is_declined && !is_destroyed);
            continue;
        }
        let volume = Volume::from_device(device.clone()).unwrap();
        assert_clean(&volume);
        assert_eq!(copies.lost_in(&tree(&volume)), [""; 0], "{trial:?} in {mode:?}");
        assert_eq!(copies.foreign_in(&tree(&volume)), [""; 0], "{trial:?} in {mode:?}");
        assert_nothing_wrong_in_silence(&copies, &volume, &repair, trial);
        if is_full {
            assert_removable(device, trial);
            figures.trials += 1;
            let doubtful =
                repair.affected().iter().filter(|file| file.effect() == Effect::Doubtful);
            figures.doubtful_files += doubtful.count();
            figures.with_loans += usize::from(!repair.restorations().is_empty());
            figures.files_only_in_previous += copies.only_in_previous();
        } else {
            figures.preened += 1;
        }
    }
}

/// The sample, after a commit that gave each of these files a new copy of its inode and its entry.
fn with_second_copies() -> Raw {
    let device = Arc::new(MemoryDevice::from(sample(options(512))));
    commit(&device, |change| {
        ["/link", "/dir/inner"]
            .iter()
            .try_for_each(|path| change.set_symlink_owner(path, Some(0), None))?;
        change.create_file("/dir/new")
    })
    .unwrap();
    Raw::new(device.to_vec())
}

#[test]
fn one_bad_field_of_an_inode_or_an_entry_comes_back_from_the_previous_snapshot() {
    let whole = with_second_copies();
    let in_inode = |path, offset, bits| (whole.inode(path) + offset, bits);
    let flips = [
        in_inode("/link", raw::POINTERS, 1),
        in_inode("/link", raw::POINTERS + 2, 1),
        in_inode("/link", 1, 8),
        in_inode("/dir", raw::POINTERS, 0x80),
        in_inode("/dir/inner", 1, 4),
        in_inode("/dir/inner", 1, 16),
        in_inode("/dir/inner", 2, 1),
        in_inode("/dir/inner", 104, 1),
        in_inode("/dir/inner", 112, 1),
        in_inode("/dir/inner", raw::STATUS, 1),
        (whole.entry("/dir/inner"), whole.number("/dir/inner") as u8),
    ];
    for (address, bits) in flips {
        let mut image = whole.bytes.clone();
        image[address] ^= bits;
        for mode in [RepairMode::Lossless, RepairMode::All] {
            let device = Arc::new(MemoryDevice::from(image.clone()));
            let repair = check::repair(&mut Editor::from_device(device.clone()), mode).unwrap();
            if mode == RepairMode::All || device.to_vec() != image {
                assert_eq!(*repair.outcome(), Outcome::Repaired, "{address:#x}");
                assert_eq!(
                    tree(&Volume::from_device(device.clone()).unwrap()),
                    tree(&whole.before),
                    "{address:#x}"
                );
                commit(&device, |change| {
                    change.remove_file("/link").and_then(|()| change.remove_dir_all("/dir"))
                })
                .unwrap();
            }
        }
    }
}

#[test]
fn a_bad_pointer_does_not_take_back_what_the_last_commit_appended() {
    let device = Arc::new(MemoryDevice::from(sample(options(512))));
    commit(&device, |change| change.write("/log", pattern(8, 1024))).unwrap();
    commit(&device, |change| change.append("/log", &pattern(9, 1024))).unwrap();
    let mut raw = Raw::new(device.to_vec());
    raw.set_pointer("/log", 0, 999_999);
    let mut editor = Editor::from_device(Arc::new(MemoryDevice::from(raw.bytes)));
    check::repair(&mut editor, RepairMode::All).unwrap();
    let log = editor.volume().unwrap().read("/log").unwrap();
    assert!(log == [pattern(8, 1024), pattern(9, 1024)].concat());
}

#[test]
fn an_inode_that_a_lost_write_shows_as_deleted_comes_back() {
    let mut raw = with_second_copies();
    raw.set_inode("/dir/inner", raw::STATUS, &[2]);
    raw.set_inode("/dir/inner", raw::LINKS, &[0]);
    let (_, after) = exercise::repair(&raw.bytes).unwrap();
    assert_eq!(tree(&Volume::from_device(after).unwrap()), tree(&raw.before));
}

/// Volumes on which longer runs once failed.
const HARD_SEEDS: [u64; 2] = [206, 387];

fn seeds() -> Range<u64> {
    0..std::env::var("QNX6_MENDING_VOLUMES").map_or(24, |count| count.parse().unwrap())
}

#[test]
fn no_live_file_that_a_snapshot_could_give_is_lost() {
    let ours = seeds().chain(HARD_SEEDS).map(|seed| (seed, lived_in(seed)));
    let mut figures = Figures::default();
    for (seed, image) in ours.chain(seeds().step_by(3).map(|seed| (seed, foreign(seed)))) {
        Trial::all(seed, &image)
            .iter()
            .for_each(|trial| try_both_modes(&image, trial, &mut figures));
    }
    println!("{figures:?}");
    assert!(figures.declined * 20 <= figures.trials, "{figures:?}");
    assert!(figures.files_only_in_previous > 500 && figures.preened > 20, "{figures:?}");
}

/// Runs the trials that `choose` makes from the single ones, on the volumes of both writers.
fn try_on_both_writers(choose: impl Fn(&mut Dice, &[Trial], &Volume) -> Vec<(Range<usize>, Harm)>) {
    for writer in [lived_in, foreign] {
        let mut figures = Figures::default();
        for seed in seeds() {
            let (image, mut dice) = (writer(seed), Dice::new(!seed));
            let (singles, volume) =
                (Trial::all(seed, &image), Volume::from_device(image.clone()).unwrap());
            assert_clean(&volume);
            for _ in 0..10 {
                let trial = Trial { seed, places: choose(&mut dice, &singles, &volume) };
                try_both_modes(&image, &trial, &mut figures);
            }
        }
        println!("{figures:?}");
        assert!(figures.declined * 10 <= figures.trials, "{figures:?}");
    }
}

#[test]
fn two_to_four_damaged_blocks_lose_nothing_that_could_be_read() {
    try_on_both_writers(|dice, singles, volume| {
        // Most blocks of a table are blank, so the few that matter most are taken more often.
        let superblock = volume.superblock();
        let tops = [superblock.inode_table(), superblock.bitmap()].map(|root| {
            inspect::block_offset(volume, BlockNumber::new(root.pointers()[0])) as usize
        });
        let count = 2 + dice.below(3);
        let choose = |_| {
            let (place, harm) = singles[dice.below(singles.len())].places[0].clone();
            let start = tops.get(dice.below(8)).copied().unwrap_or(place.start);
            (start..start + place.len(), harm)
        };
        (0..count).map(choose).collect()
    });
}

#[test]
fn a_run_of_failed_flash_loses_nothing_that_could_be_read() {
    try_on_both_writers(|dice, singles, volume| {
        let first = inspect::block_offset(volume, BlockNumber::new(0)) as usize;
        let end = volume.superblocks().second().offset() as usize;
        // Flash fails in erase blocks, from 4 KiB to 4 MiB, each at a multiple of its size.
        let lengths = (12..=22).map(|shift| 1usize << shift).filter(|len| len * 4 <= end);
        let lengths: Vec<usize> = lengths.collect();
        let len = lengths[dice.below(lengths.len())];
        let start = singles[dice.below(singles.len())].places[0].0.start / len * len;
        let harm = [Harm::Zeros, Harm::Erased, Harm::Noise][dice.below(3)];
        vec![(start.max(first)..(start + len).min(end), harm)]
    });
}

#[test]
fn four_mebibytes_of_failed_flash_in_a_large_inode_table_are_repaired() {
    let habits = Habits {
        block_size: 4096,
        blocks: 4096,
        inodes: 48 << 10,
        ..Habits::random(&mut Dice::new(1))
    };
    let mut writer = Writer::new(habits);
    for commit in 0..2 {
        (0..40).for_each(|file| {
            writer.write(1, &format!("f{file}"), pattern(file + commit * (file % 2), 5000))
        });
        writer.commit();
    }
    let mut figures = Figures::default();
    let in_use = Raw::new(writer.image.clone()).inode("/f1") & !4095;
    for (seed, harm) in (0..).zip([Harm::Noise, Harm::Zeros, Harm::Erased, Harm::Noise]) {
        // The first two take in the leaves that are in use.
        let start = [in_use, in_use, 1 << 20, 2 << 20][seed as usize];
        let trial = Trial { seed, places: vec![(start..start + (4 << 20), harm)] };
        try_both_modes(&writer.image, &trial, &mut figures);
    }
    assert_eq!((figures.trials, figures.declined), (4, 0));
}
