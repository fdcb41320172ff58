//! Writes a whole system tree, for the formatter, a repair or a resize.

use std::ops::Range;
use std::sync::Arc;

use crate::Result;
use crate::format::{BlockNumber, Geometry, Root};
use crate::read::system::TreePlan;
use crate::tree::BitSet;

/// A policy for where the blocks of the bitmap and the inode table are stored.
pub(crate) trait Placement {
    fn geometry(&self) -> Geometry;

    /// Stores a block and returns its number. `lower_home` is where the formatter would put it.
    fn place(&mut self, lower_home: BlockNumber, bytes: Arc<[u8]>) -> Result<BlockNumber>;
}

/// One block of a system tree's content.
pub(crate) enum LeafContent {
    /// This block holds the content already.
    Stored(BlockNumber),
    New(Arc<[u8]>),
}

/// Writes the bitmap or the inode table, and returns its root. `leaf` is called in order with the
/// index of each leaf and its lower home.
pub(crate) fn write_system_tree<P: Placement>(
    placement: &mut P,
    plan: &TreePlan,
    mut leaf: impl FnMut(&mut P, u32, BlockNumber) -> Result<LeafContent>,
) -> Result<Root> {
    // A large table has millions of leaves, most of them consecutive.
    let mut runs: Vec<Range<u32>> = Vec::new();
    for (index, lower_home) in (0..).zip(plan.leaves.clone().map(BlockNumber)) {
        let block = match leaf(placement, index, lower_home)? {
            LeafContent::Stored(block) => block,
            LeafContent::New(bytes) => placement.place(lower_home, bytes)?,
        };
        match runs.last_mut() {
            Some(run) if run.end == block.get() => run.end = block.plus(1).get(),
            _ => runs.push(block.span(1)),
        }
    }
    let Geometry { block_size, order, .. } = placement.geometry();
    plan.build(runs.into_iter().flatten(), &mut |lower_home, pointers| {
        let mut bytes = vec![0xFF; block_size.len()];
        order.set_pointers(&mut bytes, 0, pointers.iter().copied());
        placement.place(BlockNumber(lower_home), bytes.into())
    })
}

/// Leaf `index` of a bitmap that marks the `used` blocks, and the bits past the last block.
pub(crate) fn bitmap_leaf(geometry: Geometry, used: &BitSet, index: u32) -> Arc<[u8]> {
    let words_per_leaf = geometry.block_size.get() / 8;
    let mut bytes = vec![0; geometry.block_size.len()];
    let (words, _) = bytes.as_chunks_mut();
    for (raw, word) in words.iter_mut().zip(index.saturating_mul(words_per_leaf)..) {
        *raw = (used.word(word) | BitSet::bits_from(geometry.blocks, word)).to_le_bytes();
    }
    bytes.into()
}
