//! The top of a pointer tree, as roots and inodes both hold it, and the sizes of trees.
//!
//! A root that passed [`Root::check`] has a size below 2^63 that its level can hold. The rest of the
//! library relies on that when it computes with offsets into a tree.

use super::{BlockNumber, BlockSize};
use crate::Result;

pub(crate) const ROOT_POINTERS: usize = 16;
/// QNX needs three; Linux accepts five.
pub(crate) const MAX_LEVELS: u8 = 5;
/// The largest size: that of a signed file offset.
pub(crate) const MAX_SIZE: u64 = i64::MAX.cast_unsigned();
pub(crate) const UNUSED: u32 = 0xFFFF_FFFF;
const HOLE: u32 = 0xFFFF_FFFE;

/// What a pointer means. Both kinds of hole read as zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pointer {
    Hole,
    Block(BlockNumber),
}

impl From<u32> for Pointer {
    fn from(raw: u32) -> Self {
        match raw {
            UNUSED | HOLE => Self::Hole,
            block => Self::Block(BlockNumber(block)),
        }
    }
}

record! {
    /// The top of a pointer tree, exactly as it is stored.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Root {
        /// The size of the content in bytes.
        size: u64,
        /// The block pointers. 0xFFFFFFFF is unused, and 0xFFFFFFFE is a hole.
        pointers: [u32; ROOT_POINTERS],
        /// How many pointer blocks lie between these pointers and the data.
        levels: u8,
    }
}

#[expect(
    clippy::arithmetic_side_effects,
    reason = "a pointer reaches at most 2^59 blocks, and no size has more than 2^55"
)]
impl Root {
    pub(crate) const EMPTY: Self = Self { size: 0, pointers: [UNUSED; ROOT_POINTERS], levels: 0 };

    /// The data blocks that a tree with so many levels can hold.
    pub(crate) fn capacity(block_size: BlockSize, levels: u8) -> u64 {
        block_size.reach(levels) * ROOT_POINTERS as u64
    }

    /// The largest size that a tree with so many levels can have.
    pub(crate) fn most_bytes(block_size: BlockSize, levels: u8) -> u64 {
        let blocks = Self::capacity(block_size, levels);
        if blocks > block_size.index(MAX_SIZE) { MAX_SIZE } else { block_size.bytes(blocks) }
    }

    /// The smallest level that holds `size` bytes.
    pub(crate) fn levels_for(block_size: BlockSize, size: u64) -> u8 {
        let blocks = block_size.blocks_for(size);
        (0..MAX_LEVELS)
            .find(|&levels| blocks <= Self::capacity(block_size, levels))
            .unwrap_or(MAX_LEVELS)
    }

    /// The pointer blocks of a tree without holes.
    pub(crate) fn pointer_blocks(block_size: BlockSize, size: u64, levels: u8) -> u64 {
        let blocks = block_size.blocks_for(size);
        (1..=levels.min(MAX_LEVELS)).map(|level| blocks.div_ceil(block_size.reach(level))).sum()
    }

    /// All blocks that the writer needs for `size` bytes.
    pub(crate) fn blocks_to_store(block_size: BlockSize, size: u64) -> u64 {
        let pointers = Self::pointer_blocks(block_size, size, Self::levels_for(block_size, size));
        block_size.blocks_for(size) + pointers
    }

    /// Checks the level against the size.
    pub(crate) fn check(&self, block_size: BlockSize) -> Result<()> {
        let Self { size, levels, .. } = *self;
        if levels > MAX_LEVELS {
            fail!(Corrupt, "its pointer tree has {levels} levels, and the limit is {MAX_LEVELS}");
        }
        if size > Self::most_bytes(block_size, levels) {
            fail!(Corrupt, "its size, {size} bytes, does not fit a pointer tree of level {levels}");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: BlockSize = BlockSize::KIB_1;

    #[test]
    fn a_tree_gains_a_level_just_past_what_it_holds() {
        let sizes = [0, 16 << 10, (16 << 10) + 1, 4 << 20, (4 << 20) + 1];
        assert_eq!(sizes.map(|size| Root::levels_for(SIZE, size)), [0, 0, 1, 1, 2]);
        assert_eq!(sizes.map(|size| Root::blocks_to_store(SIZE, size)), [0, 16, 18, 4112, 4115]);
    }

    #[test]
    fn a_size_must_fit_the_level() {
        let check = |size, levels| Root { size, levels, ..Root::EMPTY }.check(SIZE).is_ok();
        assert!(check(16 << 10, 0) && check(0, 5));
        assert!(!check((16 << 10) + 1, 0) && !check(0, 6) && !check(u64::MAX, 5));
    }

    #[test]
    fn the_largest_trees_do_not_overflow() {
        let largest = BlockSize::new(32768).unwrap();
        assert_eq!(Root::most_bytes(largest, 5), MAX_SIZE);
        assert_eq!(Root::most_bytes(SIZE, 1), 4 << 20);
        assert!(Root::blocks_to_store(BlockSize::new(512).unwrap(), u64::MAX) > 1 << 55);
    }
}
