//! Where things lie in a volume. Every address that comes from here is below 2^48.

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

/// Where a device begins within its volume, which decides the address of block 0.
///
/// No superblock stores this. The reader works it out from what it finds at each possible place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Start {
    /// Block 0 is where the layout has it.
    #[default]
    Whole,
    /// A standard volume was cut at its first superblock. It looks like one without a boot area,
    /// but blocks above 4 KiB begin later.
    BootAreaCut,
    /// The device begins after the first superblock, and has block 0 at this address.
    SuperblockCut { block_0: u16 },
    /// It is [`Self::Whole`] or [`Self::BootAreaCut`], and nothing shows which. Reads assume the
    /// former.
    Unknown,
}

impl Start {
    /// The starts that a volume can have if its first superblock is where the layout says. The
    /// usual one comes last.
    pub fn possible(layout: Layout, block_size: u32) -> &'static [Self] {
        if layout == Layout::NoBootArea && block_size > 4096 {
            &[Self::BootAreaCut, Self::Whole]
        } else {
            &[Self::Whole]
        }
    }

    /// The start of a device with block 0 at this address, if that leaves no room for the area of
    /// a first superblock.
    pub fn superblock_cut(block_0: u64) -> Option<Self> {
        let block_0 = u16::try_from(block_0).ok().filter(|&address| address < 0x1000)?;
        Some(Self::SuperblockCut { block_0 })
    }
}

/// What never changes in a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Geometry {
    pub layout: Layout,
    pub order: ByteOrder,
    pub block_size: BlockSize,
    pub blocks: u32,
    pub start: Start,
}

impl Geometry {
    /// The geometry of a volume that starts where its device does.
    pub const fn new(layout: Layout, order: ByteOrder, block_size: BlockSize, blocks: u32) -> Self {
        Self { layout, order, block_size, blocks, start: Start::Whole }
    }
}

#[expect(clippy::arithmetic_side_effects, reason = "2^32 blocks of 2^15 bytes are far below 2^64")]
impl Geometry {
    pub fn address(&self, block: BlockNumber) -> u64 {
        let block_0 = match self.start {
            Start::Whole | Start::Unknown => self.layout.data_start(self.block_size),
            Start::BootAreaCut => {
                Layout::Standard.data_start(self.block_size) - Layout::Standard.first_superblock()
            }
            Start::SuperblockCut { block_0 } => block_0.into(),
        };
        block_0 + self.block_size.bytes(block.get())
    }

    /// The address of the byte that lies `skip` bytes into a block.
    pub fn address_in(&self, block: BlockNumber, skip: usize) -> u64 {
        self.address(block) + skip as u64
    }

    /// The block that holds the byte at an address, if one does.
    pub fn block_at(&self, address: u64) -> Option<BlockNumber> {
        let index = self.block_size.index(address.checked_sub(self.address(BlockNumber(0)))?);
        u32::try_from(index).ok().filter(|&index| index < self.blocks).map(BlockNumber)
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
        self.data_end() + self.tail_size()
    }

    /// How many blocks a volume of this layout and block size has in so many bytes.
    pub fn blocks_in(&self, size: u64) -> u64 {
        let overhead = Self { blocks: 0, ..*self }.size();
        self.block_size.index(size.saturating_sub(overhead) & !0xFFF)
    }

    /// The last whole 4 KiB of a device: the only place where QNX 6.5 has the second superblock.
    /// A device that is smaller gives its start.
    pub fn last_area(device_size: u64) -> u64 {
        (device_size.max(4096) & !0xFFF) - 4096
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn geometry(layout: Layout, block_size: u32, blocks: u32) -> Geometry {
        let block_size = BlockSize::new(block_size).unwrap();
        Geometry::new(layout, ByteOrder::Little, block_size, blocks)
    }

    #[test]
    fn block_0_moves_with_large_blocks_only_after_a_boot_area() {
        let start = |layout, size| geometry(layout, size, 9).address(BlockNumber::new(0));
        let sizes = [512, 4096, 8192, 16384, 32768];
        let standard = sizes.map(|size| start(Layout::Standard, size));
        assert_eq!(standard, [0x3000, 0x3000, 0x4000, 0x4000, 0x8000]);
        assert_eq!(sizes.map(|size| start(Layout::Mmi, size)), [0x1000; 5]);
    }

    #[test]
    fn the_tail_is_4_kib_or_one_block() {
        assert_eq!(geometry(Layout::Standard, 512, 8).size(), 0x5000);
        let largest = geometry(Layout::Standard, 32768, MAX_BLOCKS);
        assert_eq!((largest.data_end(), largest.size()), ((1 << 47) - 32768, 1 << 47));
        assert_eq!([100, 0x2FFF, 0x3000].map(Geometry::last_area), [0, 0x1000, 0x2000]);
    }
}
