//! Bounds the work on trees that name the same blocks again and again.

use super::{BitSet, Blocks, Flow, Tree};
use crate::Result;

/// The blocks that the trees seen so far own.
///
/// In a sound volume no block is claimed twice. A damaged one may repeat as many blocks as it has,
/// so that cross-linked files can be read. Past that, only trees with repeats are refused.
#[derive(Debug)]
pub(crate) struct Claims {
    pub claimed: BitSet,
    repeats_left: u64,
}

impl Claims {
    pub fn new(blocks: &Blocks) -> Self {
        Self { claimed: BitSet::default(), repeats_left: blocks.present.into() }
    }

    /// Claims a tree's blocks, and returns how many of them were claimed before.
    pub fn claim(&mut self, tree: &Tree<'_>) -> Result<u64> {
        let mut repeats = 0u64;
        tree.visit(&mut |node| {
            if let Some(span) = node.stored() {
                repeats = repeats.saturating_add(self.claimed.insert_range(span));
            }
            if repeats > self.repeats_left { Flow::Stop } else { Flow::Continue }
        });
        let left = self.repeats_left.checked_sub(repeats);
        self.repeats_left = left.unwrap_or(0);
        match left {
            Some(_) => Ok(repeats),
            None => {
                fail!(Corrupt, "it names the same blocks again, more than the volume could hold")
            }
        }
    }
}
