//! What one snapshot holds, read as it stands: its inodes, and which blocks they own.

use std::cell::Cell;

use super::version::{Run, Version, without};
use crate::Result;
use crate::bytes::to_usize;
use crate::count::Budget;
use crate::format::{BlockNumber, FileType, Inode, InodeNumber, Root, Timestamp};
use crate::read::system::Half;
use crate::read::{Bitmap, View};
use crate::repair::system_leaves::SystemLeaves;
use crate::tree::{BitSet, Flow, RunLocation};

/// How many times over the volume's blocks one inventory may be asked to go. It bounds the work.
const PASSES: u64 = 256;
/// The blocks that one sector of the bitmap stands for.
const SECTOR_BLOCKS: u32 = 4096;

/// Which blocks are named by some trees, and which of those more than once.
#[derive(Default)]
pub(super) struct Owners {
    pub owned: BitSet,
    pub shared: BitSet,
}

impl Owners {
    fn add(&mut self, walk: &Walk) {
        for blocks in walk.runs.iter().map(|run| run.blocks()).chain(walk.pointer_blocks()) {
            for repeated in self.owned.runs(blocks.clone()) {
                self.shared.insert_range(repeated);
            }
            self.owned.insert_range(blocks);
        }
    }
}

/// What following a tree's pointers finds.
#[derive(Default)]
pub(super) struct Walk {
    pub runs: Vec<Run>,
    pointers: Vec<BlockNumber>,
    pub has_holes: bool,
    has_bad_pointers: bool,
}

impl Walk {
    pub fn pointer_blocks(&self) -> impl Iterator<Item = std::ops::Range<u32>> {
        self.pointers.iter().map(|block| block.span(1))
    }
}

pub(super) struct Inventory<'a> {
    pub view: &'a View,
    leaves: Vec<Option<BlockNumber>>,
    /// The inodes in use.
    pub inodes: BitSet,
    pub directories: Vec<InodeNumber>,
    pub all: Owners,
    /// Of the trees without a bad pointer. A tree that has one cannot contest their blocks.
    pub intact: Owners,
    /// Whether some tree has lost pointers, so that blocks in use may have no known owner.
    pub has_lost_pointers: bool,
    /// The blocks in use, if the bitmap agrees with the superblock and with the files.
    pub bitmap: Option<BitSet>,
    latest_change: Timestamp,
    work: Cell<Budget>,
}

impl<'a> Inventory<'a> {
    pub fn take(view: &'a View, half: Half) -> Result<Self> {
        let (inodes, directories, all, intact) = Default::default();
        let mut this = Self {
            view,
            leaves: SystemLeaves::of(view, half).table,
            inodes,
            directories,
            all,
            intact,
            has_lost_pointers: false,
            bitmap: None,
            latest_change: Timestamp::default(),
            work: Cell::new(Budget::new(u64::from(view.blocks.present).saturating_mul(PASSES))),
        };
        let mut records = Ok(());
        for index in 0..this.leaves.len() {
            let Some(&Some(leaf)) = this.leaves.get(index) else { continue };
            view.scan_leaf(index as u64, leaf, &mut |number, record| {
                if records.is_ok() && this.is_in_use(record) {
                    this.inodes.insert(number.get());
                    this.latest_change = this.latest_change.max(record.changed);
                    this.directories.extend(record.is_dir().then_some(number));
                    records = this.add_tree(&record.root, !view.superblock.allows_holes());
                }
            });
        }
        records?;
        // The long names have a hole for each name that was freed.
        for root in [view.superblock.long_names, view.superblock.iclaim, view.superblock.iextra] {
            this.add_tree(&root, false)?;
        }
        this.all.owned.insert_range(0..half.end());
        this.bitmap = Bitmap::load_verified(view, half).filter(|marked| this.agrees_with(marked));
        Ok(this)
    }

    fn add_tree(&mut self, root: &Root, holes_are_damage: bool) -> Result<()> {
        let walk = self.walk(root)?;
        self.all.add(&walk);
        if !walk.has_bad_pointers {
            self.intact.add(&walk);
        }
        self.has_lost_pointers |= walk.has_bad_pointers || (walk.has_holes && holes_are_damage);
        Ok(())
    }

    /// A wrong pointer names a few free blocks, while a sector of noise calls half of them free.
    fn agrees_with(&self, marked: &BitSet) -> bool {
        (0..self.view.blocks.present).step_by(to_usize(SECTOR_BLOCKS)).all(|first| {
            let sector = first..first.saturating_add(SECTOR_BLOCKS);
            let words = (sector.start / 64..sector.end / 64)
                .map(|index| (self.intact.owned.word(index) & !marked.word(index)).count_ones());
            words.sum::<u32>() <= (self.intact.owned.count(sector) / 4).max(16)
        })
    }

    pub fn is_in_use(&self, record: &Inode) -> bool {
        record.in_use() && !record.is_noise(self.view.superblock.blocks)
    }

    /// How many inodes the superblock counts that were not found.
    pub fn missing_inodes(&self) -> u64 {
        u64::from(self.view.superblock.counted_inodes()).saturating_sub(self.inodes.len())
    }

    /// The block of a leaf of the inode table, if the snapshot's pointers give one.
    pub fn leaf(&self, index: u64) -> Option<BlockNumber> {
        *self.leaves.get(to_usize(index))?
    }

    /// An inode's record, in use or not, if it can be reached and is not noise.
    pub fn any_record(&self, number: InodeNumber) -> Option<Inode> {
        self.leaf(self.view.leaf_index(number))?;
        self.view.inode(number).ok().filter(|record| !record.is_noise(self.view.superblock.blocks))
    }

    pub fn record(&self, number: InodeNumber) -> Option<Inode> {
        self.any_record(number).filter(Inode::in_use)
    }

    /// Whether the bitmap proves that all these blocks are in use.
    pub fn marks(&self, runs: &[Run]) -> bool {
        self.bitmap
            .as_ref()
            .is_some_and(|marked| runs.iter().all(|run| marked.covers(run.blocks())))
    }

    /// The parts of some runs that the bitmap proves to be in use.
    pub fn marked_parts(&self, runs: &[Run]) -> Vec<Run> {
        let parts =
            self.bitmap.iter().flat_map(|marked| runs.iter().flat_map(|run| run.split(marked)));
        parts.filter_map(|(part, is_marked)| is_marked.then_some(part)).collect()
    }

    /// Whether an intact file or the bitmap has one of these blocks.
    pub fn has_in_use(&self, run: Run) -> bool {
        self.intact.owned.intersects(run.blocks())
            || self.bitmap.as_ref().is_some_and(|marked| marked.intersects(run.blocks()))
    }

    /// Whether this, the previous snapshot, holds system blocks of a commit after the active one.
    /// They look sound, and contradict its superblock or each other.
    pub fn shows_later_commit(&self, active: &Self) -> bool {
        let (view, last) = (self.view, active.view.superblock.commit_time);
        let has_later_bitmap = match &self.bitmap {
            Some(marked) => self.intact.owned.words().any(|(index, bits)| {
                bits & !marked.word(index) & !active.all.owned.word(index) != 0
            }),
            None => {
                Bitmap::new(&view.blocks, &view.superblock).load(&view.blocks).is_ok_and(|marked| {
                    marked.covers(0..view.floor)
                        && marked.len() < view.blocks.present.into()
                        && active.agrees_with(&marked)
                }) && view.superblock.bitmap != active.view.superblock.bitmap
            }
        };
        // A clock that was set back leaves later times in both snapshots.
        let has_later_times = view.superblock.commit_time < last
            && self.latest_change > last
            && active.latest_change <= last;
        has_later_bitmap
            || has_later_times
            || self.inodes.len() > view.superblock.counted_inodes().into()
    }

    /// Whether the bitmap proves that one of these blocks is free.
    pub fn calls_any_free(&self, runs: &[Run]) -> bool {
        self.bitmap.is_some() && !self.marks(runs)
    }

    pub fn walk(&self, root: &Root) -> Result<Walk> {
        let Ok(tree) = self.view.tree(root) else {
            return Ok(Walk { has_bad_pointers: true, ..Walk::default() });
        };
        let (mut walk, mut work) = (Walk::default(), self.work.get());
        // No real tree names more blocks than the volume has.
        let mut blocks_left = Budget::new(self.view.blocks.present);
        tree.visit(&mut |node| {
            match node.place {
                RunLocation::Stored(block) if node.is_pointers => walk.pointers.push(block),
                RunLocation::Stored(first) => {
                    walk.runs.push(Run { indexes: node.indexes(), first })
                }
                RunLocation::Hole => walk.has_holes = true,
                RunLocation::Lost(_) => walk.has_bad_pointers = true,
            }
            let blocks = node.stored().map_or(0, |blocks| blocks.len() as u64);
            if blocks_left.spend(blocks) && work.spend(blocks.max(1)) {
                Flow::Continue
            } else {
                Flow::Stop
            }
        });
        self.work.set(work);
        if work.is_overdrawn() {
            fail!(
                LimitExceeded,
                "the files name the same blocks too often for a repair to be audited"
            );
        }
        walk.has_bad_pointers |= blocks_left.is_overdrawn();
        Ok(walk)
    }

    /// The version of an inode in use. The `earlier` snapshot settles who owns a contested block.
    pub fn version(&self, number: InodeNumber, earlier: Option<&Self>) -> Result<Option<Version>> {
        let Some(record) = self.record(number) else { return Ok(None) };
        let walk = self.walk(&record.root)?;
        let mut unproved = Vec::new();
        for &run in &walk.runs {
            self.find_unproved(run, walk.has_bad_pointers, earlier, &mut unproved);
        }
        if let Some((earlier, before)) = earlier
            .filter(|_| !unproved.is_empty())
            .and_then(|earlier| Some((earlier, earlier.record(number)?)))
        {
            let before = earlier.walk(&before.root)?.runs;
            let was_its_own = |run: &Run| {
                !earlier.all.shared.intersects(run.blocks()) && !self.calls_any_free(&[*run])
            };
            let (settled, mut rest): (Vec<_>, Vec<_>) = unproved.into_iter().partition(was_its_own);
            rest.extend(without(&settled, &before));
            rest.sort_by_key(|run| run.indexes);
            unproved = rest;
        }
        let may_have_holes = self.view.superblock.allows_holes();
        let is_bad_link = record.file_type() == FileType::Symlink
            && record.encryption == 0
            && self.view.link_target(&record).is_err();
        let is_whole =
            !walk.has_bad_pointers && (!walk.has_holes || may_have_holes) && !is_bad_link;
        Ok(Some(Version { record, own: without(&walk.runs, &unproved), runs: walk.runs, is_whole }))
    }

    /// Adds the parts of a run that this snapshot alone does not show to belong to its tree.
    fn find_unproved(
        &self,
        run: Run,
        has_bad_pointers: bool,
        earlier: Option<&Self>,
        unproved: &mut Vec<Run>,
    ) {
        // Beside a bad pointer, one that names a single block may be noise as well.
        if has_bad_pointers && self.bitmap.is_none() && run.indexes.len() == 1 {
            return unproved.push(run);
        }
        let shared = if has_bad_pointers { &self.all.shared } else { &self.intact.shared };
        for (part, is_shared) in run.split(shared) {
            let had_one_owner = earlier.is_some_and(|earlier| {
                earlier.all.owned.intersects(part.blocks())
                    && !earlier.all.shared.intersects(part.blocks())
            });
            // Damage does not make a pointer continue the run of its neighbours.
            if is_shared && (had_one_owner || part == run) {
                unproved.push(part);
            } else if let Some(marked) = &self.bitmap {
                unproved.extend(
                    part.split(marked).filter(|(_, is_marked)| !is_marked).map(|(free, _)| free),
                );
            }
        }
    }
}
