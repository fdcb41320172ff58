//! Writes an empty volume, as QNX's formatter lays it out.
//!
//! The old superblocks go first and the new ones come last, so a format that is cut short leaves no
//! volume at all, and never one that mixes the two.

use std::sync::Arc;

use super::behind::WriteBehind;
use super::editor::open_store;
use super::slots::{self, Slots};
use super::store::Opening;
use super::{FormatOptions, Transaction};
use crate::Result;
use crate::bytes::{is_all, prefix_mut};
use crate::device::{FailedReads, WritableDevice};
use crate::format::{
    BlockNumber, FileType, Geometry, Inode, InodeNumber, Layout, Root, Superblock, boot, entry,
};
use crate::read::system::{SystemPlan, TreePlan};
use crate::span::Span;
use crate::tree::BitSet;

/// Other formats keep their signatures within this much of either end of a device.
const SIGNATURE_AREA: u64 = 128 << 10;

impl FormatOptions {
    /// Writes an empty volume over whatever the device holds, and returns its superblock.
    pub fn format(&self, device: impl WritableDevice + 'static) -> Result<Superblock> {
        let (superblock, slots) = self.write_structures(&device)?;
        slots::flush(&device)?;
        slots.level(&device, &superblock)?;
        Ok(superblock)
    }

    /// Formats, and returns a transaction to fill the volume with. The device has no superblock
    /// until that is committed, so a half-filled volume cannot pass for a whole one.
    pub fn format_and_fill(
        &self,
        device: impl WritableDevice + 'static,
    ) -> Result<Transaction<'static>> {
        let (superblock, slots) = self.write_structures(&device)?;
        let time = superblock.format_time;
        let device: Arc<dyn WritableDevice> =
            Arc::new(FailedReads::default().watch_with_retry(device));
        let behind = WriteBehind::new(Arc::clone(&device));
        let mut store =
            open_store(behind.clone().map_or(device, |behind| behind), slots, superblock)?;
        store.behind = behind;
        store.opening = Opening::Unborn;
        let mut transaction = Transaction::new(store, time)?;
        // What filled the model must fit again, though it had taken some of the reserve.
        transaction.may_use_reserve = self.model.is_some();
        Ok(transaction)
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
        slots::flush(device)?;

        let slots = Slots::for_geometry(&geometry, device.size());
        if layout == Layout::Standard {
            match self.model.as_ref().and_then(|model| model.boot_area.clone()) {
                Some(mut area) => {
                    area.first_chunk_mut()
                        .map(|sector| boot::relocate(sector, device.origin(), slots.last()));
                    slots::write(device, &area, 0)?;
                }
                None => slots::write(device, &boot::encode(device.origin(), slots.last()), 0)?,
            }
        }

        let writer = BlockWriter { device, geometry };
        let SystemPlan { bitmap, table } = plan;
        superblock.bitmap = writer.pointer_blocks(&bitmap)?;
        superblock.inode_table = writer.pointer_blocks(&table)?;
        writer.bitmap_leaves(&bitmap, root_block.plus(2).get())?;
        writer.directories(&superblock, BlockNumber(table.leaves.start), root_block)?;
        superblock.seal();
        Ok((superblock, slots))
    }
}

struct BlockWriter<'a> {
    device: &'a dyn WritableDevice,
    geometry: Geometry,
}

impl BlockWriter<'_> {
    fn write(&self, block: BlockNumber, blank: u8, fill: impl FnOnce(&mut [u8])) -> Result<()> {
        let mut bytes = vec![blank; self.geometry.block_size.len()];
        fill(&mut bytes);
        slots::write(self.device, &bytes, self.geometry.address(block))
    }

    fn pointer_blocks(&self, plan: &TreePlan) -> Result<Root> {
        plan.build(plan.leaves.clone(), &mut |position, pointers| {
            let fill = |bytes: &mut [u8]| {
                self.geometry.order.set_pointers(bytes, 0, pointers.iter().copied())
            };
            self.write(BlockNumber(position), 0xFF, fill).map(|()| BlockNumber(position))
        })
    }

    /// Marks the first `used` blocks, and the bits past the last block.
    fn bitmap_leaves(&self, plan: &TreePlan, used: u32) -> Result<()> {
        let mut marked = BitSet::default();
        marked.insert_range(0..used);
        let (blocks, words) = (self.geometry.blocks, self.geometry.block_size.len() / 8);
        let last_leaf = plan.leaves.clone().next_back();
        for (leaf, first) in plan.leaves.clone().zip((0..).step_by(words)) {
            if marked.word(first) != 0 || Some(leaf) == last_leaf {
                self.write(BlockNumber(leaf), 0, |bytes| {
                    let (raw_words, _) = bytes.as_chunks_mut();
                    for (raw, index) in raw_words.iter_mut().zip(first..) {
                        *raw =
                            (marked.word(index) | BitSet::bits_from(blocks, index)).to_le_bytes();
                    }
                })?;
            }
        }
        Ok(())
    }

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
        self.write(block, 0, |bytes| prefix_mut(bytes, start.len() as u64).copy_from_slice(start))
    }
}

/// Zeroes a range without writing where it is zero already, so that sparse files stay sparse.
pub(crate) fn wipe(device: &dyn WritableDevice, bytes: Span) -> Result<()> {
    let mut buf = vec![0; 256 << 10];
    let mut rest = bytes.after(device.next_data(bytes.start()));
    while !rest.is_empty() {
        let place = rest.take(buf.len() as u64);
        let piece = prefix_mut(&mut buf, place.len());
        if device.read_exact_at(piece, place.start()).is_err() || !is_all(piece, 0) {
            piece.fill(0);
            slots::write(device, piece, place.start())?;
        }
        rest = rest.after(device.next_data(rest.start()));
    }
    Ok(())
}
