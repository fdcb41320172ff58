//! Writes an empty volume, as QNX's formatter lays it out.
//!
//! The old superblocks are erased first and the new ones are written last. So an interrupted format
//! leaves no volume at all, and never a mixture of the old and the new.

use std::sync::Arc;

use super::device_io::{self, wipe};
use super::slots::{SlotWrite, Slots};
use super::store::Store;
use super::trees::layout::{LeafContent, Placement, bitmap_leaf, write_system_tree};
use super::{FormatOptions, Transaction};
use crate::Result;
use crate::bytes::prefix_mut;
use crate::device::{FailedReads, WritableDevice};
use crate::format::{
    BlockNumber, FileType, Geometry, Inode, InodeNumber, Layout, Superblock, boot, entry,
};
use crate::read::system::SystemPlan;
use crate::span::Span;
use crate::tree::BitSet;

/// Other formats keep their signatures within this much of either end of a device.
const SIGNATURE_AREA: u64 = 128 << 10;

impl FormatOptions {
    /// Writes an empty volume over whatever the device holds, and returns its superblock.
    ///
    /// # Errors
    ///
    /// Those of [`Self::plan`], before anything is written, and `Io` if the device fails.
    pub fn format(&self, device: impl WritableDevice + 'static) -> Result<Superblock> {
        let (superblock, slots) = self.write_structures(&device)?;
        slots.publish(&device, &superblock, SlotWrite::Direct)?;
        slots.mirror(&device, &superblock)?;
        Ok(superblock)
    }

    /// Formats, and returns a transaction to fill the volume with. The device has no superblock
    /// until that is committed, so a half-filled volume cannot be mistaken for a complete one.
    ///
    /// # Errors
    ///
    /// Those of [`Self::plan`], before anything is written, and `Io` if the device fails.
    pub fn format_and_fill(
        &self,
        device: impl WritableDevice + 'static,
    ) -> Result<Transaction<'static>> {
        let (superblock, slots) = self.write_structures(&device)?;
        let time = superblock.format_time;
        let device: Arc<dyn WritableDevice> =
            Arc::new(FailedReads::default().watch_with_retry(device));
        let store = Store::for_new_volume(device, slots, superblock)?;
        let mut editor = super::InodeEditor::new(store, time)?;
        // The files of the model volume must fit again, even if they took some of its reserve.
        editor.may_use_reserve = self.model.is_some();
        Ok(Transaction::new(editor))
    }

    /// Writes everything but the superblocks.
    fn write_structures(&self, device: &dyn WritableDevice) -> Result<(Superblock, Slots)> {
        let mut superblock = self.plan(device.size())?;
        let block_size = crate::BlockSize::new(superblock.block_size)?;
        let Superblock { layout, byte_order: order, blocks, .. } = superblock;
        let geometry = Geometry::new(layout, order, block_size, blocks);
        let plan = SystemPlan::new(&superblock, block_size)?;
        let root_block = BlockNumber(plan.half(blocks)?.end());

        let whole = Span::between(0, device.size());
        wipe(device, whole.before(geometry.address(root_block).max(SIGNATURE_AREA)))?;
        wipe(device, Span::between(geometry.data_end(), geometry.size()))?;
        wipe(device, whole.last_part(SIGNATURE_AREA))?;
        // The old superblocks must be gone before their blocks are.
        device_io::flush(device)?;

        let slots = Slots::for_geometry(&geometry, device.size());
        if layout == Layout::Standard {
            match self.model.as_ref().and_then(|model| model.boot_area.clone()) {
                Some(mut area) => {
                    area.first_chunk_mut()
                        .map(|sector| boot::relocate(sector, device.origin(), slots.last()));
                    device_io::write(device, &area, 0)?;
                }
                None => device_io::write(device, &boot::encode(device.origin(), slots.last()), 0)?,
            }
        }

        let mut writer = BlockWriter { device, geometry };
        let mut used = BitSet::default();
        used.insert_range(0..root_block.plus(2).get());
        // The system area is all zeros by now, so blank leaves need no write.
        let blocks_per_leaf = block_size.get() << 3;
        superblock.bitmap = write_system_tree(&mut writer, &plan.bitmap, |_, index, home| {
            let is_last = home.plus(1).get() == plan.bitmap.leaves.end;
            Ok(if is_last || used.contains(index.saturating_mul(blocks_per_leaf)) {
                LeafContent::New(bitmap_leaf(geometry, &used, index))
            } else {
                LeafContent::Stored(home)
            })
        })?;
        superblock.inode_table = write_system_tree(&mut writer, &plan.table, |_, _, home| {
            Ok(LeafContent::Stored(home))
        })?;
        writer.directories(&superblock, BlockNumber(plan.table.leaves.start), root_block)?;
        superblock.seal();
        Ok((superblock, slots))
    }
}

struct BlockWriter<'a> {
    device: &'a dyn WritableDevice,
    geometry: Geometry,
}

/// On a new volume every system block goes to its lower home.
impl Placement for BlockWriter<'_> {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn place(&mut self, lower_home: BlockNumber, bytes: Arc<[u8]>) -> Result<BlockNumber> {
        device_io::write(self.device, &bytes, self.geometry.address(lower_home))?;
        Ok(lower_home)
    }
}

impl BlockWriter<'_> {
    /// Writes the root directory and `/.boot` from block `first` on, and their inodes.
    fn directories(
        &self,
        superblock: &Superblock,
        table: BlockNumber,
        first: BlockNumber,
    ) -> Result<()> {
        let (order, root, boot) = (self.geometry.order, InodeNumber::ROOT, InodeNumber::BOOT);
        let inode = |permissions, links, block: BlockNumber| {
            let mode = FileType::Directory.with_permissions(permissions);
            let mut inode = Inode::new(mode, links, superblock.format_time);
            let [pointer, ..] = &mut inode.root.pointers;
            (*pointer, inode.root.size) = (block.get(), superblock.block_size.into());
            inode.encode(order)
        };
        let inodes = [inode(0o775, 3, first), inode(0o700, 2, first.plus(1))];
        self.write_records(table, inodes)?;
        let [dot, dot_dot] = entry::dots(root, root, order);
        self.write_records(first, [dot, dot_dot, entry::boot(order)])?;
        self.write_records(first.plus(1), entry::dots(boot, root, order))
    }

    /// Writes a block that starts with these records.
    fn write_records<const SIZE: usize, const COUNT: usize>(
        &self,
        block: BlockNumber,
        records: [[u8; SIZE]; COUNT],
    ) -> Result<()> {
        const { assert!(size_of::<[[u8; SIZE]; COUNT]>() <= 512) };
        let start = records.as_flattened();
        let mut bytes = vec![0; self.geometry.block_size.len()];
        prefix_mut(&mut bytes, start.len() as u64).copy_from_slice(start);
        device_io::write(self.device, &bytes, self.geometry.address(block))
    }
}
