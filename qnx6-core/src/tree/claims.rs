//! Bounds the work on trees that name the same blocks again and again.

use super::{BitSet, Blocks, Flow, Tree};
use crate::Result;
use crate::count::Budget;

/// The blocks that the trees seen so far own.
///
/// In a sound volume no block is claimed twice. A damaged one may repeat as many blocks as it has,
/// so that cross-linked files can be read. Past that, only trees with repeats are refused.
#[derive(Debug)]
pub(crate) struct Claims {
    pub claimed: BitSet,
    allowed_repeats: Budget,
}

impl Claims {
    pub fn new(blocks: &Blocks) -> Self {
        Self::allowing(blocks.present.into())
    }

    pub fn allowing(repeats: u64) -> Self {
        Self { claimed: BitSet::default(), allowed_repeats: Budget::new(repeats) }
    }

    /// Claims a tree's blocks, and returns how many of them were claimed before.
    pub fn claim(&mut self, tree: &Tree<'_>) -> Result<u64> {
        let mut repeats = Ok(0u64);
        tree.visit(&mut |node| {
            let repeated = self.claim_blocks(node.stored().unwrap_or(0..0));
            repeats = repeats.clone().and_then(|so_far| Ok(so_far.saturating_add(repeated?)));
            if repeats.is_ok() { Flow::Continue } else { Flow::Stop }
        });
        repeats
    }

    /// As [`Self::claim`], for one run of blocks.
    pub fn claim_blocks(&mut self, blocks: std::ops::Range<u32>) -> Result<u64> {
        let repeated = self.claimed.insert_range(blocks);
        if !self.allowed_repeats.spend(repeated) {
            fail!(Corrupt, "it names the same blocks again, more than the volume could hold");
        }
        Ok(repeated)
    }
}
