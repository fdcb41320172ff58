//! Writes the system trees of a new snapshot around the blocks that the active one uses.
//!
//! Each block goes to its lower home if that is free, or else to its upper home, or else to a free
//! block. So a few commits in a row bring every block to where the formatter would put it.

use std::sync::Arc;

use crate::Result;
use crate::bytes::{is_all, prefix_mut};
use crate::device::WritableDevice;
use crate::format::{BlockNumber, Geometry, Root, Superblock};
use crate::read::View;
use crate::read::system::{Half, SystemPlan, TreePlan};
use crate::tree::BitSet;
use crate::write::device_io;
use crate::write::trees::Mover;
use crate::write::trees::layout::{LeafContent, Placement, bitmap_leaf, write_system_tree};

pub(super) struct ResizePlacement<'a> {
    device: &'a dyn WritableDevice,
    /// The active snapshot.
    old: &'a View,
    geometry: Geometry,
    half: Half,
    /// The blocks that the active snapshot needs.
    occupied: &'a BitSet,
    /// Moves the files whose inodes are in each block of the table, and allocates free blocks.
    pub mover: Option<Mover<'a>>,
    /// Whether every block so far is in its lower home.
    pub is_in_order: bool,
}

impl<'a> ResizePlacement<'a> {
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

    /// Writes an inode table of the planned size, with the records of the old one.
    pub fn table(&mut self, plan: &TreePlan) -> Result<Root> {
        let (old, size) = (self.old, self.geometry.block_size);
        let table = old.system_tree(&old.superblock.inode_table)?;
        write_system_tree(self, plan, |this, index, _| {
            let (mut bytes, offset) = (old.blocks.filled(0), size.bytes(index));
            // Past the end of the old table there is nothing to copy.
            let remaining = old.superblock.inode_table.size.saturating_sub(offset);
            if remaining > 0 {
                let home = table.block_at(offset)?;
                if !this.is_blank(home) {
                    let records = prefix_mut(Arc::make_mut(&mut bytes), remaining);
                    old.blocks.read(home, 0, records)?;
                    this.mover.iter_mut().try_for_each(|mover| mover.records(records))?;
                }
            }
            Ok(LeafContent::New(bytes))
        })
    }

    /// Writes a bitmap that marks these blocks.
    pub fn bitmap(&mut self, plan: &TreePlan, used: &BitSet) -> Result<Root> {
        write_system_tree(self, plan, |this, index, _| {
            Ok(LeafContent::New(bitmap_leaf(this.geometry, used, index)))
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

    fn write(&self, block: BlockNumber, bytes: &[u8]) -> Result<BlockNumber> {
        device_io::write(self.device, bytes, self.geometry.address(block)).map(|()| block)
    }
}

impl Placement for ResizePlacement<'_> {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn place(&mut self, lower: BlockNumber, bytes: Arc<[u8]>) -> Result<BlockNumber> {
        for home in [lower, self.half.twin(lower)] {
            if self.holds(home, &bytes) {
                return Ok(home);
            } else if !self.occupied.contains(home.get()) {
                return self.write(home, &bytes);
            }
            self.is_in_order = false;
        }
        let Some(destination) = self.mover.as_mut().and_then(|mover| mover.destination.as_mut())
        else {
            fail!(Corrupt, "both homes of system block {lower} are in use");
        };
        let (free, _) = destination.space.take(&self.old.blocks, 1)?;
        self.write(free, &bytes)
    }
}
