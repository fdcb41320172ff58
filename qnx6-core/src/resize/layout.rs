//! Writes the system trees of a new snapshot around the blocks that the active one uses.
//!
//! Each block goes to its lower home if it can, then to its upper one, and else to a free block. So
//! a few commits in a row bring every block to the place that the formatter gives it.

use super::mover::Mover;
use crate::Result;
use crate::bytes::{is_all, split_mut};
use crate::device::WritableDevice;
use crate::format::{BlockNumber, Geometry, Root, Superblock};
use crate::read::View;
use crate::read::system::{Half, SystemPlan, TreePlan};
use crate::span::Span;
use crate::tree::BitSet;
use crate::write::slots;

pub(super) struct Layout<'a> {
    device: &'a dyn WritableDevice,
    /// The active snapshot.
    old: &'a View,
    geometry: Geometry,
    half: Half,
    /// The blocks that the active snapshot needs.
    occupied: &'a BitSet,
    /// It moves the files of each block of the table, and has the free blocks.
    pub mover: Option<Mover<'a>>,
    /// Whether every block so far is in its lower home.
    pub is_in_order: bool,
}

impl<'a> Layout<'a> {
    pub fn new(
        device: &'a dyn WritableDevice,
        old: &'a View,
        new: &Superblock,
        occupied: &'a BitSet,
    ) -> Result<Self> {
        let geometry = Geometry { blocks: new.blocks, ..old.blocks.geometry };
        let half = SystemPlan::new(new, geometry.block_size)?.half(new.blocks)?;
        Ok(Self { device, old, geometry, half, occupied, mover: None, is_in_order: true })
    }

    /// The old table's records in a table of another size.
    pub fn table(&mut self, plan: &TreePlan) -> Result<Root> {
        let (old, size) = (self.old, self.geometry.block_size);
        let table = old.system_tree(&old.superblock.inode_table)?;
        self.tree(plan, |this, index, bytes| {
            let records = size
                .bytes_of(Span::between(index, u64::MAX).first(1))
                .before(old.superblock.inode_table.size);
            if records.is_empty() {
                return Ok(());
            }
            let home = table.block_at(records.start())?;
            if !this.is_blank(home) {
                let (held, _) = split_mut(bytes, records.len());
                old.blocks.read(home, 0, held)?;
                this.mover.iter_mut().try_for_each(|mover| mover.records(held))?;
            }
            Ok(())
        })
    }

    /// A bitmap of these blocks.
    pub fn bitmap(&mut self, plan: &TreePlan, used: &BitSet) -> Result<Root> {
        let (blocks, mut indexes) = (self.geometry.blocks, 0..);
        self.tree(plan, |_, _, bytes| {
            let (words, _) = bytes.as_chunks_mut();
            for (raw, index) in words.iter_mut().zip(&mut indexes) {
                *raw = (used.word(index) | BitSet::bits_from(blocks, index)).to_le_bytes();
            }
            Ok(())
        })
    }

    fn tree(
        &mut self,
        plan: &TreePlan,
        mut fill: impl FnMut(&mut Self, u64, &mut [u8]) -> Result<()>,
    ) -> Result<Root> {
        let mut bytes = vec![0; self.geometry.block_size.len()];
        let mut homes = Vec::new();
        for (index, position) in (0..).zip(plan.leaves.clone()) {
            bytes.fill(0);
            fill(self, index, &mut bytes)?;
            homes.push(self.settle(BlockNumber(position), &bytes)?.get());
        }
        plan.build(homes.into_iter(), &mut |position, pointers| {
            bytes.fill(0xFF);
            self.geometry.order.set_pointers(&mut bytes, 0, pointers.iter().copied());
            self.settle(BlockNumber(position), &bytes)
        })
    }

    /// Whether the device knows a block to be zeros, as in most of a large sparse image.
    fn is_blank(&self, block: BlockNumber) -> bool {
        self.device.next_data(self.geometry.address(block)) >= self.geometry.address(block.plus(1))
    }

    fn holds(&self, block: BlockNumber, bytes: &[u8]) -> bool {
        if self.is_blank(block) {
            return is_all(bytes, 0);
        }
        let mut held = vec![0; bytes.len()];
        self.device.read_exact_at(&mut held, self.geometry.address(block)).is_ok() && held == bytes
    }

    fn settle(&mut self, lower: BlockNumber, bytes: &[u8]) -> Result<BlockNumber> {
        for home in [lower, self.half.twin(lower)] {
            if self.holds(home, bytes) {
                return Ok(home);
            } else if !self.occupied.contains(home.get()) {
                return self.write(home, bytes);
            }
            self.is_in_order = false;
        }
        let Some(destination) = self.mover.as_mut().and_then(|mover| mover.destination.as_mut())
        else {
            fail!(Corrupt, "both homes of system block {lower} are in use");
        };
        let (free, _) = destination.space.take(&self.old.blocks, 1)?;
        self.write(free, bytes)
    }

    fn write(&self, block: BlockNumber, bytes: &[u8]) -> Result<BlockNumber> {
        slots::write(self.device, bytes, self.geometry.address(block)).map(|()| block)
    }
}
