//! Where things lie in a volume.

use std::fmt;

use super::{BlockNumber, BlockSize, ByteOrder};

/// The two highest numbers mean "no block".
pub(crate) const MAX_BLOCKS: u32 = 0xFFFF_FFFE;

/// How the start of a volume is arranged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Layout {
    /// 8 KiB of boot area, then the first superblock.
    #[default]
    Standard,
    /// The first superblock at offset 0.
    NoBootArea,
    /// Audi MMI 3G: the first superblock at offset 0, with its own arrangement of fields.
    Mmi,
}

impl Layout {
    pub(crate) fn first_superblock(self) -> u64 {
        match self {
            Self::Standard => 0x2000,
            Self::NoBootArea | Self::Mmi => 0,
        }
    }

    /// The address of block 0.
    pub(crate) fn data_start(self, block_size: BlockSize) -> u64 {
        match (self, block_size.get()) {
            (Self::Standard, ..=4096) => 0x3000,
            (Self::Standard, ..=16384) => 0x4000,
            (Self::Standard, _) => 0x8000,
            (Self::NoBootArea | Self::Mmi, _) => 0x1000,
        }
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Standard => "standard",
            Self::NoBootArea => "no-boot-area",
            Self::Mmi => "mmi",
        })
    }
}

/// What never changes in a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Geometry {
    pub layout: Layout,
    pub order: ByteOrder,
    pub block_size: BlockSize,
    pub blocks: u32,
}

impl Geometry {
    pub fn address(&self, block: BlockNumber) -> u64 {
        self.layout.data_start(self.block_size).saturating_add(self.block_size.bytes(block.0))
    }

    /// Just after the last block: the usual place of the second superblock.
    pub fn data_end(&self) -> u64 {
        self.address(BlockNumber(self.blocks))
    }

    /// The size of the second superblock's area.
    pub fn tail_size(&self) -> u64 {
        self.block_size.get().max(4096).into()
    }

    /// The size of the whole volume in bytes.
    pub fn size(&self) -> u64 {
        self.data_end().saturating_add(self.tail_size())
    }

    /// The last whole 4 KiB of a device: the only place where QNX 6.5 has the second superblock.
    pub fn last_area(device_size: u64) -> u64 {
        (device_size & !0xFFF).saturating_sub(4096)
    }
}
