//! The older copies, and the evidence by which each is judged.

use std::ops::Range;
use std::sync::Arc;

use super::Hypothesis;
use crate::count::Budget;
use crate::format::{BlockNumber, FileType, INODE_SIZE, Inode, InodeNumber, Root};
use crate::read::listing::Listing;
use crate::read::system::{Half, SystemArea};
use crate::read::{Bitmap, View};
use crate::tree::{BitSet, Claims, Flow, RunLocation};

/// How an older record agrees with the active snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fit {
    /// All its blocks are marked and have no owner, so it is live and they are its content.
    Live,
    /// It has no blocks, so there is no evidence either way.
    Empty,
    /// Some were freed and none has an owner, so it was changed or deleted.
    Freed,
    /// It is damaged itself, or another file owns one of its blocks.
    Bad,
}

/// The blocks of a tree, pointer blocks included.
pub(super) struct TreeBlocks {
    pub runs: Vec<Range<u32>>,
    pub is_whole: bool,
}

/// The older copies of a volume's metadata. One that cannot be read is treated as absent, and the
/// damage that it would have mended stays in the report.
pub(super) struct Copies {
    pub previous: Option<Arc<View>>,
    pub half: Half,
    /// What the active bitmap marks, or nothing if it is not sound.
    pub marked: BitSet,
    /// Whether that bitmap agrees with its count, so that an unmarked block is really free.
    pub is_bitmap_sound: bool,
    pub marked_before: BitSet,
    /// The blocks of the active files, and of those that were restored so far.
    pub owned: BitSet,
    /// Blocks that may still be looked at. It bounds the work.
    work: Budget,
    listed: Claims,
}

impl Copies {
    pub fn new(view: &View, system: &SystemArea, hypothesis: Hypothesis) -> Self {
        let load = |view| {
            Bitmap::load_verified(view, system.half).filter(|_| hypothesis != Hypothesis::NoBitmap)
        };
        let marked = load(view);
        Self {
            previous: view.earlier.clone(),
            half: system.half,
            is_bitmap_sound: marked.is_some(),
            marked: marked.unwrap_or_default(),
            marked_before: view.earlier.as_deref().and_then(load).unwrap_or_default(),
            owned: BitSet::default(),
            work: Budget::new(u64::from(view.blocks.present) << 4),
            listed: Claims::new(&view.blocks),
        }
    }

    pub fn is_leaked(&self, block: BlockNumber) -> bool {
        self.marked.contains(block.get()) && !self.owned.contains(block.get())
    }

    pub fn previous_record(&self, number: InodeNumber) -> Option<Inode> {
        let previous = self.previous.as_ref()?;
        previous.inode(number).ok().filter(|record| is_usable(previous, record))
    }

    /// The record as it was before its block of the table last changed.
    pub fn twin_record(&self, view: &View, number: InodeNumber) -> Option<Inode> {
        let offset = number.table_offset().ok()?;
        let home = view
            .system_tree(&view.superblock.inode_table)
            .and_then(|table| table.block_at(offset))
            .ok()?;
        let twin = Some(self.half.twin(home)).filter(|_| home.get() < self.half.end())?;
        let mut raw = [0; INODE_SIZE];
        view.blocks.read_record(twin, view.block_size().within(offset), &mut raw).ok()?;
        Some(Inode::decode(&raw, view.order())).filter(|record| is_usable(view, record))
    }

    /// The previous snapshot's entries of a directory.
    pub fn previous_listing(&mut self, dir: InodeNumber, now: &Inode) -> Option<Listing> {
        let record = self.previous_record(dir).filter(|before| before.has_birth_of(now))?;
        let previous = self.previous.as_ref()?;
        self.listed.claim(&previous.directory_tree(&record).ok()?).ok()?;
        Listing::load(previous, dir, &record).ok()
    }

    pub fn tree_blocks(&mut self, view: &View, root: &Root) -> TreeBlocks {
        let Ok(tree) = view.tree(root) else {
            return TreeBlocks { runs: Vec::new(), is_whole: false };
        };
        let mut tree_blocks = TreeBlocks { runs: Vec::new(), is_whole: true };
        tree.visit(&mut |node| {
            match node.stored() {
                Some(run) if self.work.spend(run.len() as u64) => tree_blocks.runs.push(run),
                None if matches!(node.place, RunLocation::Hole)
                    && view.superblock.allows_holes() => {}
                _ => tree_blocks.is_whole = false,
            }
            if self.work.is_overdrawn() { Flow::Stop } else { Flow::Continue }
        });
        tree_blocks
    }

    pub fn fit(&self, tree_blocks: &TreeBlocks) -> Fit {
        let mut runs = tree_blocks.runs.iter().cloned();
        if !tree_blocks.is_whole || runs.clone().any(|run| self.owned.intersects(run)) {
            Fit::Bad
        } else if tree_blocks.runs.is_empty() {
            Fit::Empty
        } else if runs.all(|run| self.marked.covers(run)) {
            Fit::Live
        } else {
            Fit::Freed
        }
    }
}

pub(super) fn is_usable(view: &View, record: &Inode) -> bool {
    record.in_use()
        && record.links > 0
        && record.file_type() != FileType::Unknown
        && record.root.check(view.block_size()).is_ok()
        && !record.is_noise(view.superblock.blocks)
}
