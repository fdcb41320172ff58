//! The totals that `df` shows. No more blocks are free than exist, whatever a superblock claims.

use fuser::ReplyStatfs;

use crate::replies::LONGEST_NAME;

/// Stands in for a block size when a mount has no volume at all.
const SECTOR: u32 = 512;

/// Each volume adds less than 2^40 to a count, so no sum overflows.
#[derive(Default)]
pub(crate) struct Usage {
    /// The bytes in each counted block: the smallest block size among the volumes.
    unit: u32,
    blocks: u64,
    free_blocks: u64,
    /// Free, and not reserved for root.
    available_blocks: u64,
    inodes: u64,
    free_inodes: u64,
}

impl Usage {
    pub fn of(volumes: &[qnx6_core::Usage]) -> Self {
        let block_sizes = volumes.iter().map(qnx6_core::Usage::block_size);
        let mut usage = Self { unit: block_sizes.min().unwrap_or(SECTOR), ..Self::default() };
        volumes.iter().for_each(|&stated| usage.add(stated));
        usage
    }

    pub fn send(self, reply: ReplyStatfs) {
        let Self { unit, blocks, free_blocks, available_blocks, inodes, free_inodes } = self;
        reply.statfs(
            blocks,
            free_blocks,
            available_blocks,
            inodes,
            free_inodes,
            unit,
            LONGEST_NAME,
            unit,
        );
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
