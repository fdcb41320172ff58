//! Divides a disk into stretches, so that every byte is accounted for exactly once.

use std::collections::BTreeMap;
use std::fmt;

use crate::span::Span;

/// What the bytes of a [`Stretch`] are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Use {
    /// Part of a partition table.
    Table,
    /// A QNX6 volume.
    Volume,
    /// Other content that was recognised, by name.
    Other(&'static str),
    /// Zeros, or erased flash.
    Blank,
    /// It was searched, is not blank, and holds no volume.
    Unexplained,
    /// It was not searched.
    Unsearched,
    /// It cannot be read.
    Unreadable,
}

impl fmt::Display for Use {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Table => "table",
            Self::Volume => "QNX6",
            Self::Other(name) => name,
            Self::Blank => "blank",
            Self::Unexplained => "unexplained",
            Self::Unsearched => "not searched",
            Self::Unreadable => "unreadable",
        })
    }
}

record! {
    /// A range of a disk with one use.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Stretch {
        /// Where it starts in the image.
        offset: u64,
        /// Its size in bytes.
        size: u64,
        /// What its bytes are.
        usage: Use,
        /// The [`Region::id`](super::Region::id) of its volume, or else of the partition that it lies in.
        region: Option<String> => as_deref -> Option<&str>,
    }
}

/// Assigns each byte of a disk to the first use that claims it.
pub(super) struct StretchBuilder {
    /// The ranges that are not assigned yet, keyed by their end.
    unassigned: BTreeMap<u64, Span>,
    assigned: Vec<Stretch>,
}

impl StretchBuilder {
    pub fn new(disk: Span) -> Self {
        Self { unassigned: BTreeMap::from([(disk.end(), disk)]), assigned: Vec::new() }
    }

    pub fn assign(&mut self, span: Span, usage: Use, region: Option<&str>) {
        let later = self.unassigned.range(span.start()..).map(|(_, &unassigned)| unassigned);
        let reached = later.take_while(|unassigned| unassigned.start() < span.end());
        for unassigned in reached.filter(|unassigned| unassigned.overlaps(span)).collect::<Vec<_>>()
        {
            self.unassigned.remove(&unassigned.end());
            self.unassigned
                .extend(unassigned.without([span]).into_iter().map(|left| (left.end(), left)));
            let part = unassigned.intersection(span);
            let region = region.map(str::to_owned);
            self.assigned.push(Stretch { offset: part.start(), size: part.len(), usage, region });
        }
    }

    /// The stretches in order, with neighbours of one use joined. A blank that is shorter than
    /// `least_blank` and lies within unexplained bytes counts as part of them.
    #[expect(clippy::arithmetic_side_effects, reason = "the sizes add up to the disk's")]
    pub fn finish(mut self, least_blank: u64) -> Vec<Stretch> {
        self.assigned.sort_by_key(Stretch::offset);
        for middle in 1..self.assigned.len() {
            if let Some([before, blank, after]) = self.assigned.get_mut(middle - 1..=middle + 1)
                && [before.usage, blank.usage, after.usage]
                    == [Use::Unexplained, Use::Blank, Use::Unexplained]
                && blank.size < least_blank
            {
                blank.usage = Use::Unexplained;
            }
        }
        self.assigned.dedup_by(|next, last| {
            let is_same = next.usage == last.usage && next.region == last.region;
            if is_same {
                last.size += next.size;
            }
            is_same
        });
        self.assigned
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_use_wins_and_nothing_lies_outside_the_disk() {
        let mut builder = StretchBuilder::new(Span::between(0, 10));
        builder.assign(Span::between(2, 4), Use::Table, None);
        builder.assign(Span::between(4, 5), Use::Table, None);
        builder.assign(Span::between(0, 99), Use::Blank, None);
        let brief = |stretch: Stretch| (stretch.offset, stretch.size, stretch.usage);
        let stretches: Vec<_> = builder.finish(0).into_iter().map(brief).collect();
        assert_eq!(stretches, [(0, 2, Use::Blank), (2, 3, Use::Table), (5, 5, Use::Blank)]);
    }
}
