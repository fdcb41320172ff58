//! Writes an empty volume, as QNX's formatter lays it out.

use std::ops::Range;
use std::sync::Arc;

use super::behind::WriteBehind;
use super::editor::open_store;
use super::slots::{self, Slots};
use super::store::Opening;
use super::{FormatOptions, Transaction};
use crate::Result;
use crate::bytes::{is_all, put, split_mut, to_u32};
use crate::device::WritableDevice;
use crate::format::{
    BlockNumber, FileType, Geometry, Inode, InodeNumber, Layout, Root, Superblock, boot, entry,
};
use crate::read::system::TreePlan;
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
        let device: Arc<dyn WritableDevice> = Arc::new(device);
        let behind = WriteBehind::new(Arc::clone(&device));
        let mut store = open_store(behind.clone().map_or(device, |it| it), slots, superblock)?;
        store.behind = behind;
        store.opening = Opening::Unborn;
        Transaction::new(store, time)
    }

    /// Writes everything but the superblocks.
    fn write_structures(&self, device: &dyn WritableDevice) -> Result<(Superblock, Slots)> {
        let mut superblock = self.plan(device.size())?;
        let block_size = crate::BlockSize::new(superblock.block_size)?;
        let Superblock { layout, byte_order: order, blocks, .. } = superblock;
        let geometry = Geometry { layout, order, block_size, blocks };
        let root_block = BlockNumber(superblock.system_half(block_size).saturating_mul(2));

        let end = device.size();
        wipe(device, 0..geometry.address(root_block).max(SIGNATURE_AREA).min(end))?;
        wipe(device, geometry.data_end()..geometry.size())?;
        wipe(device, end.saturating_sub(SIGNATURE_AREA)..end)?;
        // The old superblocks must be gone before their blocks are.
        slots::flush(device)?;

        // Linux looks just after the last block, and QNX 6.5 at the end of the partition.
        let mut seconds = vec![geometry.data_end()];
        let last = Geometry::last_area(end);
        seconds
            .extend(Some(last).filter(|&it| block_size.get() <= 4096 && it > geometry.data_end()));
        if layout == Layout::Standard {
            let second = seconds.last().copied().unwrap_or(last);
            slots::write(device, &boot::encode(device.origin(), second), 0)?;
        }

        let writer = BlockWriter { device, geometry };
        let bitmap = TreePlan::new(block_size, superblock.bitmap.size, 0);
        let table = TreePlan::new(block_size, superblock.inode_table.size, bitmap.leaves.end);
        superblock.bitmap = writer.pointer_blocks(&bitmap)?;
        superblock.inode_table = writer.pointer_blocks(&table)?;
        writer.bitmap_leaves(&bitmap, root_block.plus(2).0)?;
        writer.directories(&superblock, BlockNumber(table.leaves.start), root_block)?;
        superblock.seal();
        Ok((superblock, Slots { first: layout.first_superblock(), seconds }))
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
        let (blocks, words) = (self.geometry.blocks, to_u32(self.geometry.block_size.len() / 8));
        for (leaf, first) in plan.leaves.clone().zip((0..).step_by(crate::bytes::to_usize(words))) {
            if marked.word(first) != 0 || leaf.saturating_add(1) == plan.leaves.end {
                self.write(BlockNumber(leaf), 0, |bytes| {
                    for (raw, index) in bytes.as_chunks_mut().0.iter_mut().zip(first..) {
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
            (*pointer, inode.root.size) = (block.0, superblock.block_size.into());
            inode.encode(order)
        };
        let inodes = [inode(0o775, 3, first), inode(0o700, 2, first.plus(1))];
        self.write(table, 0, |bytes| put(bytes, 0, inodes.as_flattened()))?;
        let [dot, dot_dot] = entry::dots(root, root, order);
        let entries = [dot, dot_dot, entry::short(boot, b".boot", order)];
        self.write(first, 0, |bytes| put(bytes, 0, entries.as_flattened()))?;
        self.write(first.plus(1), 0, |bytes| {
            put(bytes, 0, entry::dots(boot, root, order).as_flattened())
        })
    }
}

/// Zeroes a range without writing where it is zero already, so that sparse files stay sparse.
fn wipe(device: &dyn WritableDevice, range: Range<u64>) -> Result<()> {
    let mut buf = vec![0; 256 << 10];
    let mut at = device.next_data(range.start);
    while at < range.end {
        let piece = split_mut(&mut buf, range.end.saturating_sub(at)).0;
        if device.read_exact_at(piece, at).is_err() || !is_all(piece, 0) {
            piece.fill(0);
            slots::write(device, piece, at)?;
        }
        at = device.next_data(at.saturating_add(piece.len() as u64));
    }
    Ok(())
}
