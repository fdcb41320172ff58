//! A volume whose whole history is known, to measure what recovery gives back and what it gets wrong.

use std::collections::BTreeMap;
use std::sync::Arc;

use qnx6_core::device::{Device, MemoryDevice, WritableDevice};
use qnx6_core::recover::{self, Item, Source, Verdict};
use qnx6_core::write::{Editor, Transaction};
use qnx6_core::{Layout, Timestamp, Volume, inspect};

use super::{LONG, TIME, formatted, options, pattern};

/// What a unit does to an inode that it frees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freeing {
    Keeps,
    Zeroes,
}

/// The sizes of the files, and how much room they have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Workload {
    /// Up to 20 KB, on a volume that stays mostly empty.
    Small,
    /// Up to 100 KB, on a volume that stays mostly empty.
    Large,
    /// Up to 100 KB, with so few blocks and inodes that both are soon used again.
    Crowded,
}

/// One file, from its creation on.
#[derive(Default)]
struct Life {
    inode: u32,
    born: u32,
    /// The last of each is, or was, the current one.
    paths: Vec<String>,
    versions: Vec<Vec<u8>>,
    is_deleted: bool,
    /// If its last version has pointer blocks: all its blocks, with their offsets in the image.
    blocks: Vec<(usize, Vec<u8>)>,
}

pub struct History {
    device: Arc<MemoryDevice>,
    lives: Vec<Life>,
    largest_file: usize,
    random: u64,
    serial: u32,
}

/// Counts of files. A result is given as whole if its verdict is `free`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Score {
    pub deleted: usize,
    /// Deleted files whose last content came back.
    pub returned: usize,
    /// Those of them that have their last path too.
    pub named: usize,
    /// Deleted files of over 16 blocks, none of which was overwritten.
    pub surviving: usize,
    /// Those of them that came back.
    pub surviving_returned: usize,
    pub given_as_whole: usize,
    /// Given as whole, with content that the file never had.
    pub wrong_content: usize,
    /// With a confirmed path that the file never had.
    pub wrong_name: usize,
}

impl History {
    /// 40 commits, a minute apart, in 12 folders. The first writes 120 files. Each later
    /// one works in two folders: it creates, rewrites, renames and deletes files there.
    pub fn simulate(seed: u64, layout: Layout, freeing: Freeing, workload: Workload) -> Self {
        let (largest_file, size, inodes) = match workload {
            Workload::Small => (20_000, 8 << 20, 512),
            Workload::Large => (100_000, 32 << 20, 512),
            Workload::Crowded => (100_000, 10 << 20, 184),
        };
        let device = formatted(&options(1024).layout(layout).inodes(inodes), size);
        let mut history = Self { device, lives: Vec::new(), largest_file, random: seed, serial: 0 };
        for commit in 1..=40 {
            let time = Timestamp::new(TIME.get() + 60 * commit);
            let mut editor = Editor::from_device(history.device.clone()).time(time);
            let mut change = editor.transaction().unwrap();
            if commit == 1 {
                for folder in 0..12 {
                    change.create_dir(format!("/d{folder}")).unwrap();
                    (0..10).for_each(|_| history.create(&mut change, folder));
                }
            } else {
                (0..2).for_each(|_| history.work_in_a_folder(&mut change));
            }
            change.commit().unwrap();
            history.note_commit(freeing);
        }
        history
    }

    fn below(&mut self, bound: usize) -> usize {
        self.random =
            self.random.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (self.random >> 33) as usize % bound
    }

    fn fresh_path(&mut self, folder: usize) -> String {
        self.serial += 1;
        let name = if self.below(5) == 0 { LONG } else { "file" };
        format!("/d{folder}/{name} {}", self.serial)
    }

    fn fresh_content(&mut self) -> Vec<u8> {
        self.serial += 1;
        pattern(self.serial, 16 + self.below(self.largest_file))
    }

    fn create(&mut self, change: &mut Transaction<'_>, folder: usize) {
        let (path, content) = (self.fresh_path(folder), self.fresh_content());
        change.write(&path, &content).unwrap();
        self.lives.push(Life { paths: vec![path], versions: vec![content], ..Life::default() });
    }

    fn work_in_a_folder(&mut self, change: &mut Transaction<'_>) {
        let folder = self.below(12);
        for _ in 0..3 {
            // A file that no commit has seen can leave no trace.
            let is_here = |life: &Life| {
                let path = life.paths.last().unwrap();
                !life.is_deleted && life.inode != 0 && path.starts_with(&format!("/d{folder}/"))
            };
            let here: Vec<usize> =
                (0..self.lives.len()).filter(|&index| is_here(&self.lives[index])).collect();
            let action = self.below(10);
            if action < 3 || here.is_empty() {
                self.create(change, folder);
                continue;
            }
            let chosen = here[self.below(here.len())];
            let (new_path, content) = (self.fresh_path(folder), self.fresh_content());
            let life = &mut self.lives[chosen];
            let path = life.paths.last().unwrap();
            match action {
                3..=5 => {
                    change.remove_file(path).unwrap();
                    life.is_deleted = true;
                }
                6 => {
                    change.rename(path, &new_path).unwrap();
                    life.paths.push(new_path);
                }
                _ => {
                    change.write(path, &content).unwrap();
                    life.versions.push(content);
                    life.blocks.clear();
                }
            }
        }
    }

    fn note_commit(&mut self, freeing: Freeing) {
        let volume = Volume::from_device(self.device.clone()).unwrap();
        let before = volume.with_snapshot(qnx6_core::Snapshot::Previous).unwrap();
        for life in &mut self.lives {
            if life.inode == 0 {
                let metadata = volume.metadata(life.paths.last().unwrap()).unwrap();
                (life.inode, life.born) = (metadata.inode().get(), metadata.created().get());
            }
            let number = qnx6_core::InodeNumber::new(life.inode);
            let record = inspect::inode(&volume, number).unwrap();
            let len = life.versions.last().unwrap().len();
            if !life.is_deleted && life.blocks.is_empty() && len > 16 << 10 {
                life.blocks = blocks_of(&self.device, &volume, &record);
            }
            if freeing == Freeing::Zeroes && !record.in_use() && before.metadata_of(number).is_ok()
            {
                self.device.write_all_at(&[0; 128], record.image_offset().unwrap()).unwrap();
            }
        }
    }

    pub fn volume(&self) -> Volume {
        Volume::from_device(self.device.to_vec()).unwrap()
    }

    /// Adds what recovery makes of this volume to a score.
    pub fn score(&self, score: &mut Score) {
        let recovery = recover::find(&self.volume(), &mut |damage| panic!("{damage}")).unwrap();
        let by_birth: BTreeMap<_, _> =
            self.lives.iter().map(|life| ((life.inode, life.born), life)).collect();
        let mut returned = BTreeMap::new();
        for item in recovery.items().iter().filter(|item| item.metadata().is_file()) {
            if item.source() == Source::PointerBlock {
                // Such a file has no exact size, so the zeros at its end do not count.
                if item.verdict() == Verdict::Free {
                    let content = content(item);
                    let is_same = |version: &Vec<u8>| unpadded(version) == unpadded(&content);
                    let life = self.lives.iter().find(|life| life.versions.iter().any(is_same));
                    score.given_as_whole += 1;
                    score.wrong_content += usize::from(life.is_none());
                    let is_last = |life: &&Life| life.versions.last().is_some_and(is_same);
                    if let Some(life) = life.filter(|life| life.is_deleted).filter(is_last) {
                        returned.entry((life.inode, life.born)).or_insert(false);
                    }
                }
                continue;
            }
            let birth = (item.metadata().inode().get(), item.metadata().created().get());
            let life = by_birth[&birth];
            let is_at = |path: &String| item.path() == Some(path.as_bytes());
            let is_named = item.path().is_some() && item.is_name_confirmed();
            score.wrong_name += usize::from(is_named && !life.paths.iter().any(is_at));
            if item.verdict() == Verdict::Free {
                let content = content(item);
                score.given_as_whole += 1;
                score.wrong_content += usize::from(!life.versions.contains(&content));
                if life.is_deleted && life.versions.last() == Some(&content) {
                    *returned.entry(birth).or_insert(false) |= life.paths.last().is_some_and(is_at);
                }
            }
        }
        let image = self.device.to_vec();
        for life in self.lives.iter().filter(|life| life.is_deleted && !life.blocks.is_empty()) {
            if life.blocks.iter().all(|(offset, bytes)| image[*offset..].starts_with(bytes)) {
                score.surviving += 1;
                score.surviving_returned +=
                    usize::from(returned.contains_key(&(life.inode, life.born)));
            }
        }
        score.deleted += self.lives.iter().filter(|life| life.is_deleted).count();
        score.returned += returned.len();
        score.named += returned.values().filter(|&&is_named| is_named).count();
    }
}

/// The data blocks of a file of up to 256 blocks, and the one pointer block that lists them.
fn blocks_of(
    device: &MemoryDevice,
    volume: &Volume,
    record: &inspect::InodeRecord,
) -> Vec<(usize, Vec<u8>)> {
    let extents =
        volume.open_file_of(record.metadata().inode()).unwrap().extents().collect::<Vec<_>>();
    let data = extents.iter().flat_map(|extent| {
        (extent.block().unwrap().get()..).take(extent.size().div_ceil(1024) as usize)
    });
    let stored = |block| {
        let block = qnx6_core::BlockNumber::new(block);
        (inspect::block_offset(volume, block) as usize, inspect::block(volume, block).unwrap())
    };
    let mut first_pointer = [0; 4];
    device.read_exact_at(&mut first_pointer, record.image_offset().unwrap() + 36).unwrap();
    data.chain([u32::from_le_bytes(first_pointer)]).map(stored).collect()
}

fn unpadded(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
}

fn content(item: &Item) -> Vec<u8> {
    let mut bytes = Vec::new();
    assert!(item.file().unwrap().copy_to(&mut bytes).unwrap().ranges().is_empty());
    bytes
}
