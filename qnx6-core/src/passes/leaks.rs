//! Blocks that are marked and have no owner are evidence: some inode lost them through damage.

use crate::count::Budget;
use crate::format::{FileType, Inode, Root};
use crate::read::system::Half;
use crate::read::{Bitmap, View};
use crate::tree::{BitSet, Flow, RunLocation};

#[derive(Debug, Default)]
pub(crate) struct Leaks {
    /// Whether the superblock counts blocks as used that no file has.
    any: bool,
    /// Those blocks, if the bitmap can be trusted.
    blocks: BitSet,
    /// Whether a file may be missing that would own them.
    has_other_claimants: bool,
    /// How many more pointer blocks may be read. It bounds the work.
    read_budget: Budget,
}

impl Leaks {
    pub fn find(view: &View, used: &BitSet, inodes_in_use: u32) -> Self {
        let any = view.has_lost_blocks(used);
        let half = Half::new((view.floor / 2).into(), view.superblock.blocks).filter(|_| any);
        let mut blocks = BitSet::default();
        // A bitmap that is damaged is no evidence, and the bitmap pass reports it.
        if let Some(marked) = half.and_then(|half| Bitmap::load_verified(view, half)) {
            marked
                .words()
                .for_each(|(index, bits)| blocks.set_word(index, bits & !used.word(index)));
        }
        Self {
            any,
            blocks,
            has_other_claimants: inodes_in_use < view.superblock.counted_inodes(),
            read_budget: Budget::new(view.blocks.present),
        }
    }

    pub fn any(&self) -> bool {
        self.any
    }

    /// Whether an inode that is marked free still has its links and every one of its blocks.
    pub fn revives(&mut self, view: &View, inode: &Inode) -> bool {
        let is_candidate = self.any()
            && inode.links > 0
            && inode.root.size > 0
            && inode.file_type() != FileType::Unknown;
        let (true, Ok(tree)) = (is_candidate, view.tree(&inode.root)) else { return false };
        let mut is_whole = true;
        tree.visit(&mut |node| {
            is_whole = self.read_budget.spend(node.is_pointers.into())
                && node.stored().is_some_and(|span| self.blocks.covers(span));
            if is_whole { Flow::Continue } else { Flow::Stop }
        });
        is_whole
    }

    /// The size that takes in the leaked blocks that a tree's pointers name after its end.
    pub fn longer_size(&mut self, view: &View, root: &Root) -> Option<u64> {
        let size = view.block_size();
        // A pointer after the end may be left from long ago, and name a block of a lost file.
        if !self.any() || self.has_other_claimants {
            return None;
        }
        let most_bytes = Root::most_bytes(size, root.levels).min(view.blocks.present_bytes());
        let whole = Root { size: most_bytes, ..*root };
        // The tree pass reports a root that does not fit its level.
        let (Ok(stated), Ok(tree)) = (view.tree(root), view.tree(&whole)) else { return None };
        let leaked = tree.indexes().after(stated.len()).range().map_while(|index| {
            match tree.run_at(index, 1).place {
                RunLocation::Stored(block) if self.blocks.contains(block.get()) => {
                    self.blocks.remove(block.get());
                    Some(index)
                }
                _ => None,
            }
        });
        leaked.last().map(|last| size.end_of_block(size.bytes(last)))
    }
}
