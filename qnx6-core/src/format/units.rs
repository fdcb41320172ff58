//! Numbers that must not be mixed up.

use std::fmt;
use std::time::{Duration, SystemTime};

use crate::Result;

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
number!(
    /// Unsigned seconds since 1970 in UTC, so it reaches the year 2106.
    Timestamp
);

impl BlockNumber {
    pub(crate) fn plus(self, count: u64) -> Self {
        Self(self.0.saturating_add(crate::bytes::to_u32(count)))
    }

    /// The numbers of `count` blocks from this one.
    pub(crate) fn span(self, count: u64) -> std::ops::Range<u32> {
        self.0..self.plus(count).0
    }
}

impl InodeNumber {
    /// The root directory.
    pub const ROOT: Self = Self(1);
    pub(crate) const BOOT: Self = Self(2);

    /// Where the record lies in the inode table.
    pub(crate) fn table_offset(self) -> u64 {
        u64::from(self.0.saturating_sub(1)).saturating_mul(super::INODE_SIZE as u64)
    }
}

impl Timestamp {
    /// The time on the host's clock.
    pub fn now() -> Self {
        let since = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self(crate::bytes::to_u32(since.as_secs()))
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        Self::UNIX_EPOCH.checked_add(Duration::from_secs(time.0.into())).unwrap_or(Self::UNIX_EPOCH)
    }
}

/// A legal block size: a power of two from 512 to 32768.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockSize {
    shift: u32,
}

impl BlockSize {
    pub(crate) const KIB_1: Self = Self { shift: 10 };
    pub(crate) const KIB_2: Self = Self { shift: 11 };
    pub(crate) const KIB_4: Self = Self { shift: 12 };

    /// Checks a size in bytes.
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
        blocks.into().saturating_mul(self.get().into())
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
        self.shift.saturating_sub(2).saturating_mul(level.min(super::MAX_LEVELS).into()).min(59)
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
