//! Numbers that must not be mixed up, and the arithmetic on them.

use std::fmt;

use crate::Result;
use crate::span::Span;

macro_rules! number {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub(crate) u32);

        impl $name {
            /// Wraps the number.
            pub const fn new(number: u32) -> Self {
                Self(number)
            }

            /// The number.
            pub const fn get(self) -> u32 {
                self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

number!(
    /// The number of a block in a volume, from 0.
    BlockNumber
);
number!(
    /// The number of an inode, from 1.
    InodeNumber
);

#[expect(
    clippy::arithmetic_side_effects,
    clippy::cast_possible_truncation,
    reason = "runs come from a tree or the allocator, which end each within the volume"
)]
impl BlockNumber {
    /// The block so far along a run that starts at this one.
    pub(crate) fn plus(self, count: u64) -> Self {
        Self(self.0 + count as u32)
    }

    /// The numbers of a run of `count` blocks from this one.
    pub(crate) fn span(self, count: u64) -> std::ops::Range<u32> {
        self.0..self.plus(count).0
    }
}

#[expect(clippy::arithmetic_side_effects, reason = "a table has fewer than 2^32 records")]
impl InodeNumber {
    /// The root directory.
    pub const ROOT: Self = Self(1);
    pub(crate) const BOOT: Self = Self(2);
    /// What a removed entry names.
    pub(crate) const NONE: Self = Self(0);

    /// The inode whose record has this index in the table.
    pub(crate) fn of_record(index: u32) -> Self {
        Self(index + 1)
    }

    /// Where the record lies in the inode table.
    pub(crate) fn table_offset(self) -> Result<u64> {
        match self.0.checked_sub(1) {
            Some(records_before) => Ok(super::inode::table_size(records_before)),
            None => fail!(Corrupt, "there is no inode 0"),
        }
    }
}

/// A legal block size: a power of two from 512 to 32768.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockSize {
    shift: u32,
}

#[expect(
    clippy::arithmetic_side_effects,
    reason = "counts come from checked roots and volumes, so from sizes below 2^63"
)]
impl BlockSize {
    pub(crate) const KIB_1: Self = Self { shift: 10 };
    pub(crate) const KIB_2: Self = Self { shift: 11 };
    pub(crate) const KIB_4: Self = Self { shift: 12 };

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (9..=15).map(|shift| Self { shift })
    }

    /// Checks a size in bytes.
    ///
    /// # Errors
    ///
    /// `InvalidInput` if it is not a power of two from 512 to 32768.
    pub fn new(bytes: u32) -> Result<Self> {
        if !bytes.is_power_of_two() || !(512..=32768).contains(&bytes) {
            fail!(InvalidInput, "block size {bytes} is not a power of two from 512 to 32768");
        }
        Ok(Self { shift: bytes.trailing_zeros() })
    }

    /// The size in bytes.
    pub const fn get(self) -> u32 {
        1 << self.shift
    }

    pub(crate) fn len(self) -> usize {
        1 << self.shift
    }

    /// The bytes in so many blocks.
    pub(crate) fn bytes(self, blocks: impl Into<u64>) -> u64 {
        blocks.into() * u64::from(self.get())
    }

    /// The bytes of a range of blocks.
    pub(crate) fn bytes_of(self, indexes: Span) -> Span {
        Span::between(self.bytes(indexes.start()), self.bytes(indexes.end()))
    }

    /// The indexes of the blocks that hold a range of bytes.
    pub(crate) fn covering(self, bytes: Span) -> Span {
        Span::between(self.index(bytes.start()), self.blocks_for(bytes.end()))
    }

    /// The end of the block that holds a byte.
    pub(crate) fn end_of_block(self, offset: u64) -> u64 {
        self.bytes(self.index(offset) + 1)
    }

    /// The blocks that hold so many bytes.
    pub(crate) fn blocks_for(self, bytes: u64) -> u64 {
        bytes.div_ceil(self.get().into())
    }

    /// The index of the block that holds a byte.
    pub(crate) fn index(self, offset: u64) -> u64 {
        offset >> self.shift
    }

    /// Where a byte lies within its block.
    pub(crate) fn within(self, offset: u64) -> usize {
        crate::bytes::to_usize(offset & !(u64::MAX << self.shift))
    }

    /// The base-2 logarithm of the data blocks under one pointer that has `level` pointer blocks
    /// below it. Levels past the format's limit count as the limit.
    pub(crate) fn reach_shift(self, level: u8) -> u32 {
        ((self.shift - 2) * u32::from(level.min(super::MAX_LEVELS))).min(59)
    }

    /// The slot, in a pointer block, of the pointer of `level` that leads to block `index`.
    pub(crate) fn slot(self, index: u64, level: u8) -> usize {
        self.within((index >> self.reach_shift(level)) << 2) / 4
    }

    /// The data blocks under one pointer that has `level` pointer blocks below it.
    pub(crate) fn reach(self, level: u8) -> u64 {
        1 << self.reach_shift(level)
    }
}

impl fmt::Display for BlockSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.get().fmt(f)
    }
}
