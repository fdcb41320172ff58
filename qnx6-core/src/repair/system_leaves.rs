//! Which blocks a snapshot's pointers give for the leaves of its two system trees.

use crate::bytes::to_usize;
use crate::format::{BlockNumber, Root};
use crate::read::View;
use crate::read::system::Half;
use crate::tree::{BitSet, RunLocation};

/// The block of each leaf, or `None` where the pointer is missing or cannot be right.
pub(super) struct SystemLeaves {
    pub table: Vec<Option<BlockNumber>>,
    pub bitmap: Vec<Option<BlockNumber>>,
}

impl SystemLeaves {
    pub fn of(view: &View, half: Half) -> Self {
        Self::under(view, half, &view.superblock.inode_table, &view.superblock.bitmap)
    }

    /// Two leaves cannot share a position, so if two pointers claim the same one, both are ignored.
    pub fn under(view: &View, half: Half, table: &Root, bitmap: &Root) -> Self {
        let mut leaves = Self { table: pointers(view, table), bitmap: pointers(view, bitmap) };
        let (mut seen, mut repeated) = (BitSet::default(), BitSet::default());
        for &block in leaves.table.iter().chain(&leaves.bitmap).flatten() {
            if !seen.insert(position(half, block)) {
                repeated.insert(position(half, block));
            }
        }
        for leaf in leaves.table.iter_mut().chain(&mut leaves.bitmap) {
            leaf.take_if(|block| repeated.contains(position(half, *block)));
        }
        leaves
    }
}

/// The lower of a system block's two homes. A block outside the system area stands for itself.
pub(super) fn position(half: Half, block: BlockNumber) -> u32 {
    if block.get() < half.end() { block.get().min(half.twin(block).get()) } else { block.get() }
}

fn pointers(view: &View, root: &Root) -> Vec<Option<BlockNumber>> {
    let count = view.block_size().blocks_for(root.size).min(view.blocks.present.into());
    let mut blocks = Vec::new();
    if let Ok(tree) = view.system_tree(root) {
        for (indexes, place) in tree.extents(tree.indexes().first(count)) {
            blocks.extend((0..indexes.len()).map(|step| match place {
                RunLocation::Stored(first) => Some(first.plus(step)),
                _ => None,
            }));
        }
    }
    blocks.resize(to_usize(count), None);
    // A wiped pointer block repeats one block number. Drop those pointers here, so that the leaf
    // which really is in that block does not count as a duplicate.
    for equal in blocks.chunk_by_mut(|one, next| one == next).filter(|equal| equal.len() > 1) {
        equal.fill(None);
    }
    blocks
}
