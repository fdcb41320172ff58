//! The totals that `df` shows. No more blocks are free than exist, whatever a superblock claims.

use qnx6_core::Volume;

/// Stands in for a block size when a mount has no volume at all.
const SECTOR: u32 = 512;

/// Each volume adds less than 2^40 to a count, so no sum overflows.
#[derive(Default)]
pub(crate) struct Usage {
    /// The bytes in each counted block: the smallest block size among the volumes.
    pub unit: u32,
    pub blocks: u64,
    pub free_blocks: u64,
    /// Free, and not reserved for root.
    pub available_blocks: u64,
    pub inodes: u64,
    pub free_inodes: u64,
}

impl Usage {
    pub fn of(volumes: &[&Volume]) -> Self {
        let block_sizes = volumes.iter().map(|volume| volume.block_size().get());
        let mut usage = Self { unit: block_sizes.min().unwrap_or(SECTOR), ..Self::default() };
        for volume in volumes {
            usage.add(volume);
        }
        usage
    }

    fn add(&mut self, volume: &Volume) {
        let superblock = volume.superblock();
        let units_per_block = u64::from(superblock.block_size() / self.unit);
        let blocks = u64::from(superblock.blocks()) * units_per_block;
        let free = blocks.min(u64::from(superblock.free_blocks()) * units_per_block);
        let reserved = blocks * u64::from(superblock.reserved_percent()) / 100;
        self.blocks += blocks;
        self.free_blocks += free;
        // Once root has used some of the reserve, nothing is available.
        self.available_blocks += free.saturating_sub(reserved);
        self.inodes += u64::from(superblock.inodes());
        self.free_inodes += u64::from(superblock.free_inodes());
    }
}
