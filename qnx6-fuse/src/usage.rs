//! The totals that `df` shows. No more blocks are free than exist, whatever a superblock claims.

use qnx6_core::Files;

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
    pub fn of(volumes: &[&Files]) -> Self {
        let block_sizes = volumes.iter().map(|files| files.usage().block_size());
        let mut usage = Self { unit: block_sizes.min().unwrap_or(SECTOR), ..Self::default() };
        for files in volumes {
            usage.add(files.usage());
        }
        usage
    }

    fn add(&mut self, stated: qnx6_core::Usage) {
        let units_per_block = u64::from(stated.block_size() / self.unit);
        self.blocks += stated.blocks() * units_per_block;
        self.free_blocks += stated.free_blocks() * units_per_block;
        // Once root has used some of the reserve, nothing is available.
        self.available_blocks +=
            stated.free_blocks().saturating_sub(stated.reserved_blocks()) * units_per_block;
        self.inodes += stated.inodes();
        self.free_inodes += stated.free_inodes();
    }
}
