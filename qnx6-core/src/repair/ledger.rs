//! What a repair's commit did that cannot be read back from a rehearsal.
//!
//! A rehearsal does not write the content of files, and an inode does not show that the repair
//! created it. The ledger records these facts for the audit, which judges them.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::format::{BlockNumber, InodeNumber};
use crate::tree::BitSet;

/// New blocks of a file, and where their content is from.
#[derive(Clone, Debug)]
pub(super) struct Fill {
    pub blocks: Range<u32>,
    /// The first block that was copied, or `None` for zeros.
    pub source: Option<BlockNumber>,
}

#[derive(Debug, Default)]
pub(super) struct Ledger {
    /// By their first block.
    fills: BTreeMap<u32, Fill>,
    /// The blocks of all fills.
    pub filled: BitSet,
    /// Inodes that the repair took from the free ones.
    pub created: BitSet,
    /// The paths that were given to inodes without a name.
    pub reconnected: BTreeMap<InodeNumber, Vec<u8>>,
    /// The inodes that were to be marked as doubtful if they lost their names.
    pub doubtful: BitSet,
}

impl Ledger {
    pub fn add_fill(&mut self, fill: Fill) {
        self.filled.insert_range(fill.blocks.clone());
        self.fills.insert(fill.blocks.start, fill);
    }

    /// The block that held a block's content before the repair, or `None` if it is zeros.
    pub fn origin_of(&self, mut block: BlockNumber) -> Option<BlockNumber> {
        // A copy can be copied again, but a chain has no more links than there are fills.
        for _ in 0..self.fills.len() {
            let before = self.fills.range(..=block.get()).next_back();
            let Some((&first, fill)) =
                before.filter(|(_, fill)| fill.blocks.contains(&block.get()))
            else {
                break;
            };
            block = fill.source?.plus(block.get().checked_sub(first)?.into());
        }
        Some(block)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_is_traced_through_copies_to_its_origin() {
        let mut ledger = Ledger::default();
        for (blocks, source) in [(10..14, Some(3)), (20..22, Some(12)), (30..31, None)] {
            ledger.add_fill(Fill { blocks, source: source.map(BlockNumber) });
        }
        let origins = [9, 13, 14, 21, 30].map(|block| ledger.origin_of(BlockNumber(block)));
        assert_eq!(
            origins,
            [Some(9), Some(6), Some(14), Some(6), None].map(|o| o.map(BlockNumber))
        );
    }
}
