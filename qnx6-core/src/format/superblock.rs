//! The superblock: the one record from which a whole snapshot is reached.
//!
//! Any 512 bytes decode to one, so that a damaged superblock can be shown. Only [`Superblock::verify`]
//! and [`Superblock::geometry`] give numbers that the rest of the library may compute with.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::fields::field;
use super::{
    BlockSize, ByteOrder, Geometry, Layout, MAX_BLOCKS, Root, Start, Timestamp, checksum, flags,
    inode,
};
use crate::Result;
use crate::bytes::until_nul;

pub(crate) const SIZE: usize = 512;
/// Some QNX 7 volumes have a further copy this far into each superblock's area.
pub(crate) const SPARE_COPY: u64 = 0xE00;
pub(super) const MAGIC: u32 = 0x6819_1122;
/// The user volumes in BlackBerry 10 firmware have the complement.
const BLACKBERRY_MAGIC: u32 = !MAGIC;
pub(super) const MAGICS: [u32; 2] = [MAGIC, BLACKBERRY_MAGIC];
pub(super) const MMI_ID_LEN: usize = 12;

/// The address of the spare copy of a slot. An impossible address stays impossible.
pub(crate) fn spare_of(slot: u64) -> u64 {
    slot.saturating_add(SPARE_COPY)
}

record! {
    /// A superblock exactly as it is stored. In a damaged one any value may be nonsense.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Superblock {
        /// The layout in which it was read.
        layout: Layout,
        /// The byte order in which it was read.
        byte_order: ByteOrder,
        /// The magic number: 0x68191122, or 0x97E6EEDD in BlackBerry 10 firmware.
        magic: u32,
        /// The stored checksum.
        checksum: u32,
        /// The number of the commit that wrote it.
        serial: u64,
        /// When the volume was formatted.
        format_time: Timestamp,
        /// When this snapshot was committed. It is near 0 where the clock was never set.
        commit_time: Timestamp,
        /// The feature flags.
        flags: u32,
        /// The format's version.
        version: u16,
        /// The share of the blocks that is held back, in percent.
        reserved_percent: u16,
        /// The block size in bytes.
        block_size: u32,
        /// The number of inodes.
        inodes: u32,
        /// The number of free inodes.
        free_inodes: u32,
        /// The number of blocks.
        blocks: u32,
        /// The number of free blocks.
        free_blocks: u32,
        /// The number of allocation groups.
        groups: u32,
        /// The tree of the inode table.
        inode_table: Root,
        /// The tree of the bitmap.
        bitmap: Root,
        /// The tree of the long names.
        long_names: Root,
        /// The "iclaim" tree, whose content is not known.
        iclaim: Root,
        /// The "iextra" tree, of keys and ACLs. Its size is 0 where it is absent.
        iextra: Root,
        /// The count of sparse blocks.
        sparse_blocks: u32,
        /// The kind of checksum in inodes: 0 for none.
        inode_checksum: u8,
    }
    hidden {
        id: [u8; 16],
        raw: [u8; SIZE],
        // Like the layout, this is how the superblock was read, and is not stored in it.
        start: Start,
        // Set if no superblock was found, and this one was worked out from the system area.
        inferred: Option<Arc<Inferred>>,
    }
}

/// What a superblock that was never stored needs in place of blocks on the device.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Inferred {
    /// The pointer blocks of the inode table and the bitmap, by their numbers.
    pub pointer_blocks: BTreeMap<u32, Arc<[u8]>>,
    /// The long names, by their indexes.
    pub long_names: BTreeMap<u32, Box<[u8]>>,
    /// How many of those are made up, because the real one is not known.
    pub unnamed: usize,
}

impl Superblock {
    /// Whether it was worked out from the system area, because no superblock is usable. It then
    /// has no serial, label or UUID, and its time is that of the last change to an inode.
    pub fn is_inferred(&self) -> bool {
        self.inferred.is_some()
    }

    /// The volume's UUID, unless it has a label instead.
    pub fn uuid(&self) -> Option<[u8; 16]> {
        (self.label().is_none() && !self.is_inferred()).then_some(self.id)
    }

    /// The volume's label, unless it has a UUID instead. The MMI layout has only a label.
    pub fn label(&self) -> Option<&[u8]> {
        (self.layout == Layout::Mmi || self.flags & flags::LABEL != 0).then(|| until_nul(&self.id))
    }

    /// Whether the volume is marked as having sparse files.
    pub fn allows_holes(&self) -> bool {
        self.flags & flags::SPARSE_FILES != 0
    }

    /// Checks the feature flags.
    ///
    /// # Errors
    ///
    /// `Unsupported` if one of them forbids reading the volume.
    #[doc(hidden)]
    pub fn check_readable(&self) -> Result<()> {
        flags::check_readable(self.flags)
    }

    /// The names of the flags that are set.
    #[doc(hidden)]
    pub fn flag_names(&self) -> Vec<String> {
        flags::names(self.flags)
    }

    /// The byte order, if these bytes start with the magic number.
    #[inline]
    pub(crate) fn order_of(bytes: &[u8]) -> Option<ByteOrder> {
        let start = *bytes.first_chunk()?;
        [ByteOrder::Little, ByteOrder::Big]
            .into_iter()
            .find(|order| MAGICS.contains(&order.u32(start)))
    }

    /// Whether this is a BlackBerry 10 firmware volume, which may end after its last used block.
    pub(crate) fn is_blackberry(&self) -> bool {
        self.magic == BLACKBERRY_MAGIC
    }

    pub(crate) fn id_len(layout: Layout) -> usize {
        if layout == Layout::Mmi { MMI_ID_LEN } else { 16 }
    }

    pub(super) fn expected_checksum(&self) -> u32 {
        checksum::superblock(&field::<8, 504, _>(&self.raw))
    }

    pub(crate) fn has_valid_checksum(&self) -> bool {
        self.checksum == self.expected_checksum()
    }

    pub(crate) fn verify(&self) -> Result<Geometry> {
        if !MAGICS.contains(&self.magic) {
            fail!(Corrupt, "it has no magic number");
        }
        let (stored, expected) = (self.checksum, self.expected_checksum());
        if stored != expected {
            fail!(Corrupt, "its checksum is {stored:#010x} and should be {expected:#010x}");
        }
        self.geometry()
    }

    /// Checks that the fields agree with one another, which is also what tells MMI apart.
    pub(crate) fn geometry(&self) -> Result<Geometry> {
        let Self { inodes, blocks, .. } = *self;
        let Ok(block_size) = BlockSize::new(self.block_size) else {
            fail!(Corrupt, "its block size, {}, is not legal", self.block_size);
        };
        let table = self.inode_table.size;
        if inodes == 0 || table != inode::table_size(inodes) {
            fail!(Corrupt, "it counts {inodes} inodes, but their table has {table} bytes");
        }
        if blocks > MAX_BLOCKS || block_size.blocks_for(table) >= blocks.into() {
            fail!(Corrupt, "its block count, {blocks}, is impossible with {inodes} inodes");
        }
        self.inode_table.check(block_size).map_err(|error| error.within("the inode table"))?;
        let geometry = Geometry::new(self.layout, self.byte_order, block_size, blocks);
        Ok(Geometry { start: self.start, ..geometry })
    }

    /// The same superblock, on a device that begins at another place in the volume.
    pub(crate) fn with_start(&self, start: Start) -> Self {
        Self { start, ..self.clone() }
    }

    /// Fails unless a write could reach the first superblock and knows where the blocks are.
    pub(crate) fn check_start(&self) -> Result<()> {
        match self.start {
            Start::Whole | Start::BootAreaCut => Ok(()),
            Start::SuperblockCut { .. } => Err(error!(
                Unsupported,
                "the start of the volume is missing, so there is no room for its first superblock"
            )
            .with_remedy(crate::Remedy::Extract)),
            Start::Unknown => fail!(
                Corrupt,
                "neither the root directory nor a second superblock shows where the blocks start"
            ),
        }
    }

    /// What two superblocks share only if one run of a formatter wrote both.
    pub(crate) fn identity(&self) -> (Timestamp, u32, u32, u32) {
        (self.format_time, self.block_size, self.blocks, self.inodes)
    }

    pub(crate) fn next_serial(&self) -> Result<u64> {
        let next = self.serial.checked_add(1);
        next.ok_or_else(|| error!(Corrupt, "the serial is at its maximum, so no commit can follow"))
    }

    /// The blocks in use, by the count of free ones. A count that is too high gives 0.
    pub(crate) fn counted_blocks(&self) -> u32 {
        self.blocks.saturating_sub(self.free_blocks)
    }

    /// The same for inodes.
    pub(crate) fn counted_inodes(&self) -> u32 {
        self.inodes.saturating_sub(self.free_inodes)
    }

    /// The number of reserved blocks. No formatter reserves more than half.
    #[expect(clippy::arithmetic_side_effects, reason = "2^32 times 50 fits")]
    pub(crate) fn reserved_blocks(&self) -> u64 {
        u64::from(self.blocks) * u64::from(self.reserved_percent.min(50)) / 100
    }

    /// Whether there is a place for keys and ACLs.
    pub(crate) fn has_iextra(&self) -> bool {
        self.flags & flags::IEXTRA != 0 || self.iextra.size != 0
    }

    pub(crate) fn has_name_checksums(&self) -> bool {
        self.flags & flags::NAME_CHECKSUMS != 0
    }

    /// The size that the bitmap must have: its stored size, if that is possible.
    pub(crate) fn bitmap_size(&self, block_size: BlockSize) -> u64 {
        let (stored, needed) = (self.bitmap.size, u64::from(self.blocks).div_ceil(8));
        let may_be_larger = self.flags & flags::LARGE_BITMAP != 0
            && stored > needed
            && block_size.blocks_for(stored) < (self.blocks / 2).into();
        let rounded_down = stored == u64::from(self.blocks / 8) && stored != 0;
        if may_be_larger || rounded_down { stored } else { needed }
    }

    /// The blocks in each half of the system area, when both trees have their fewest levels.
    pub(crate) fn system_half(&self, block_size: BlockSize) -> u64 {
        let bitmap = Root::blocks_to_store(block_size, self.bitmap_size(block_size));
        bitmap.saturating_add(Root::blocks_to_store(block_size, self.inode_table.size))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sealed(layout: Layout, order: ByteOrder) -> Superblock {
        let mut superblock = Superblock::blank(layout, order);
        (superblock.block_size, superblock.blocks, superblock.inodes) = (1024, 1001, 64);
        (superblock.inode_table.size, superblock.bitmap.size) = (64 * 128, 126);
        (superblock.serial, superblock.flags) = (7, 0x100);
        superblock.seal();
        superblock
    }

    #[test]
    fn a_sealed_superblock_reads_back_in_every_arrangement() {
        for layout in [Layout::Standard, Layout::Mmi] {
            for order in [ByteOrder::Little, ByteOrder::Big] {
                let written = sealed(layout, order);
                assert_eq!(Superblock::order_of(&written.raw), Some(order));
                assert_eq!(Superblock::decode(&written.raw, layout, order), written);
                assert_eq!(written.verify().unwrap().blocks, 1001);
            }
        }
    }

    #[test]
    fn fields_that_contradict_one_another_give_no_geometry() {
        let changes: [fn(&mut Superblock); 5] = [
            |superblock| superblock.block_size = 1000,
            |superblock| superblock.inodes = 63,
            |superblock| (superblock.inodes, superblock.inode_table.size) = (0, 0),
            |superblock| superblock.blocks = 8,
            |superblock| superblock.blocks = u32::MAX,
        ];
        for (index, change) in changes.into_iter().enumerate() {
            let mut superblock = sealed(Layout::Standard, ByteOrder::Little);
            change(&mut superblock);
            assert!(superblock.geometry().is_err(), "change {index}");
        }
    }

    #[test]
    fn the_bitmap_may_be_rounded_down_and_is_larger_only_under_its_flag() {
        let size_with = |stored, flags| {
            let mut superblock = sealed(Layout::Standard, ByteOrder::Little);
            (superblock.bitmap.size, superblock.flags) = (stored, flags);
            superblock.bitmap_size(BlockSize::KIB_1)
        };
        assert_eq!([125, 126, 124, 9000].map(|stored| size_with(stored, 0)), [125, 126, 126, 126]);
        let large =
            [100, 9000, 499 << 10, 500 << 10].map(|stored| size_with(stored, flags::LARGE_BITMAP));
        assert_eq!(large, [126, 9000, 499 << 10, 126]);
    }
}
