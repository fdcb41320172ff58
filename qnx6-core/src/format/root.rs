//! The top of a pointer tree, as roots and inodes both hold it.

use super::{BlockNumber, BlockSize};
use crate::Result;

pub(crate) const ROOT_POINTERS: usize = 16;
/// QNX needs three; Linux accepts five.
pub(crate) const MAX_LEVELS: u8 = 5;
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

impl Root {
    pub(crate) const EMPTY: Self = Self { size: 0, pointers: [UNUSED; ROOT_POINTERS], levels: 0 };

    /// The data blocks that a tree with so many levels can hold.
    pub(crate) fn capacity(block_size: BlockSize, levels: u8) -> u64 {
        block_size.reach(levels).saturating_mul(ROOT_POINTERS as u64)
    }

    /// The smallest level that holds `size` bytes.
    pub(crate) fn levels_for(block_size: BlockSize, size: u64) -> u8 {
        let blocks = block_size.blocks_for(size);
        (0..MAX_LEVELS).find(|&it| blocks <= Self::capacity(block_size, it)).unwrap_or(MAX_LEVELS)
    }

    /// The pointer blocks of a tree without holes.
    pub(crate) fn pointer_blocks(block_size: BlockSize, size: u64, levels: u8) -> u64 {
        let blocks = block_size.blocks_for(size);
        (1..=levels.min(MAX_LEVELS))
            .map(|level| blocks.div_ceil(block_size.reach(level)))
            .fold(0, u64::saturating_add)
    }

    /// All blocks that the writer needs for `size` bytes.
    pub(crate) fn blocks_to_store(block_size: BlockSize, size: u64) -> u64 {
        let pointers = Self::pointer_blocks(block_size, size, Self::levels_for(block_size, size));
        block_size.blocks_for(size).saturating_add(pointers)
    }

    /// Checks the level against the size.
    pub(crate) fn check(&self, block_size: BlockSize) -> Result<()> {
        let Self { size, levels, .. } = *self;
        if levels > MAX_LEVELS {
            fail!(Corrupt, "its pointer tree has {levels} levels, and {MAX_LEVELS} is the most");
        }
        if i64::try_from(size).is_err()
            || block_size.blocks_for(size) > Self::capacity(block_size, levels)
        {
            fail!(Corrupt, "its size, {size} bytes, does not fit a pointer tree of level {levels}");
        }
        Ok(())
    }
}
