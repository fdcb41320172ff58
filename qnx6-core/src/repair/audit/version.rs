//! One version of a file: its inode, and the block at each index of its content.

use std::ops::Range;

use crate::format::{BlockNumber, Inode};
use crate::span::Span;
use crate::tree::BitSet;

/// Consecutive blocks of a file's content.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Run {
    pub indexes: Span,
    pub first: BlockNumber,
}

impl Run {
    pub fn blocks(self) -> Range<u32> {
        self.first.span(self.indexes.len())
    }

    /// Each of its indexes with its block.
    pub fn each_block(self) -> impl Iterator<Item = (u64, BlockNumber)> {
        self.indexes.range().zip(self.blocks().map(BlockNumber))
    }

    /// Its part at these indexes.
    fn at(self, indexes: Span) -> Self {
        let indexes = self.indexes.intersection(indexes);
        Self { indexes, first: self.first.plus(self.indexes.offset_of(indexes.start())) }
    }

    /// Cuts it into parts that lie wholly inside or wholly outside a set, and says which.
    pub fn split(self, set: &BitSet) -> impl Iterator<Item = (Self, bool)> {
        let mut rest = self.indexes;
        set.split(self.blocks()).map(move |(blocks, is_inside)| {
            let indexes = rest.take(blocks.len() as u64);
            (Self { indexes, first: BlockNumber(blocks.start) }, is_inside)
        })
    }
}

/// The parts of `runs` for which `others` does not have the same block at the same index. Both are
/// in the order of their indexes.
pub(super) fn without(runs: &[Run], others: &[Run]) -> Vec<Run> {
    let remainder = |&run: &Run| {
        let start = others.partition_point(|other| other.indexes.end() <= run.indexes.start());
        let overlapping =
            others.iter().skip(start).take_while(|other| other.indexes.overlaps(run.indexes));
        let same = overlapping.filter(|other| other.at(run.indexes) == run.at(other.indexes));
        let parts = run.indexes.without(same.map(|other| other.indexes));
        parts.into_iter().map(move |indexes| run.at(indexes))
    };
    runs.iter().flat_map(remainder).collect()
}

#[derive(Clone, Debug)]
pub(super) struct Version {
    pub record: Inode,
    /// The blocks that its pointers name.
    pub runs: Vec<Run>,
    /// The part of `runs` that its snapshot shows to be this file's own.
    pub own: Vec<Run>,
    /// Whether no part of the content is missing.
    pub is_whole: bool,
}

impl Version {
    /// Whether its snapshot can give the file: it is whole, and every block is its own.
    pub fn is_sound(&self) -> bool {
        self.is_whole && without(&self.runs, &self.own).is_empty()
    }

    /// Whether it has all the content of another version, in the same places.
    pub fn includes(&self, other: &Self) -> bool {
        self.record.root.size >= other.record.root.size
            && without(&other.runs, &self.runs).is_empty()
    }

    pub fn has_content_of(&self, other: &Self) -> bool {
        self.record.file_type() == other.record.file_type()
            && self.includes(other)
            && other.includes(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(indexes: Range<u64>, first: u32) -> Run {
        Run { indexes: indexes.into(), first: BlockNumber(first) }
    }

    #[test]
    fn only_the_same_block_at_the_same_index_is_taken_away() {
        let others = [run(1..3, 101), run(3..5, 102), run(7..20, 107)];
        assert_eq!(without(&[run(0..10, 100)], &others), [run(0..1, 100), run(3..7, 103)]);
    }
}
