//! Reads through ranges of a disk, and reports each valid superblock, at any byte offset.
//!
//! Every byte that it is given ends up as blank, filled, unreadable or unsearched, unless the caller
//! says that a volume explains it. It ends on any device, however many reads fail.

use std::io;

use super::marks;

use super::region::Medium;
use crate::Error;
use crate::bytes::{is_all, prefix_mut, to_usize};
use crate::count::{Budget, Tally};
use crate::device::{read_around_errors, read_array};
use crate::format::{Layout, Superblock};
use crate::span::Span;

/// Small enough to stay in the processor's cache between being read and being searched.
const PIECE: u64 = 256 << 10;
const SECTOR: u64 = 512;
const PAGE: usize = 4096;
/// So many bytes of a magic number can lie in the next piece.
const OVERLAP: u64 = 3;
const MOST_MAGIC_NUMBERS: u32 = 1 << 18;
/// After this many failed reads the device is taken for dead.
const MOST_FAILURES: u32 = 1 << 20;
/// Past this many filled ranges, blanks shorter than a 256th of the disk are no longer told apart.
const MOST_EXACT_RANGES: usize = 1 << 16;

/// Takes a superblock and its offset. It may return where the volume that it belongs to ends.
pub(super) type OnSuperblock<'a> = dyn FnMut(u64, Superblock) -> Option<u64> + 'a;

/// What became of the bytes that were given to a sweep. All others are blank or explained.
#[derive(Clone, Debug, Default)]
pub(super) struct Coverage {
    /// Neither zeros nor erased flash.
    pub filled: Vec<Span>,
    pub unreadable: Vec<Span>,
    pub unsearched: Vec<Span>,
}

pub(super) struct Sweep<'a> {
    medium: &'a Medium,
    progress: &'a mut dyn FnMut(u64),

    storage: Vec<u8>,
    coverage: Coverage,
    bytes_read: Tally,
    magic_numbers: Budget,
    failures: Budget,
    first_failure: Option<io::Error>,
    stopped_at: Option<u64>,
}

impl<'a> Sweep<'a> {
    /// `progress` gets the offset that has been reached.
    pub fn new(medium: &'a Medium, progress: &'a mut dyn FnMut(u64)) -> Self {
        Self {
            medium,
            progress,

            storage: Vec::new(),
            coverage: Coverage::default(),
            bytes_read: Tally::default(),
            magic_numbers: Budget::new(MOST_MAGIC_NUMBERS),
            failures: Budget::new(MOST_FAILURES),
            first_failure: None,
            stopped_at: None,
        }
    }

    pub fn bytes_read(&self) -> u64 {
        self.bytes_read.get()
    }

    /// Sweeps a span from its start, reading about `allowance` bytes at most.
    pub fn run(&mut self, span: Span, allowance: u64, found: &mut OnSuperblock<'_>) {
        let limit = Tally::of([self.bytes_read(), allowance]);
        let mut rest = span.intersection(self.medium.whole());
        // The unreadable stretch that ends where `rest` starts.
        let mut gap = Span::default();
        let mut may_be_hole = true;
        while !rest.is_empty() && self.stopped_at.is_none() {
            if may_be_hole {
                rest = rest.after(self.medium.device.next_data(rest.start()));
            }
            if rest.is_empty() || self.bytes_read >= limit {
                break;
            }
            let stride = self.stride_through(gap, rest);
            let piece = rest.take(stride.unwrap_or(PIECE));
            let outcome = match stride {
                Some(_) => self.give_up(piece),
                None => self.examine(piece, found),
            };
            self.bytes_read.add(piece.len().min(PIECE));
            gap = match outcome {
                Outcome::Unreadable if gap.is_empty() => piece,
                Outcome::Unreadable => Span::between(gap.start(), piece.end()),
                _ => Span::default(),
            };
            may_be_hole = outcome != Outcome::Filled;
            if let Outcome::Explained { end } = outcome {
                rest = rest.after(end);
            }
            (self.progress)(rest.start());
            if self.failures.is_overdrawn() || self.magic_numbers.is_overdrawn() {
                self.stopped_at = Some(rest.start());
            }
        }
        self.coverage.unsearched.extend(Some(rest).filter(|rest| !rest.is_empty()));
    }

    /// Inside a gap, such as a missing segment, one sector speaks for a piece, and far inside for a
    /// 64th of the way so far. `None` if the next piece is worth reading.
    fn stride_through(&self, gap: Span, rest: Span) -> Option<u64> {
        if gap.is_empty() {
            return None;
        }
        let longest = rest.first(gap.len() >> 6).len();
        let halves = (0..u64::BITS).map(|shift| (longest >> shift) & !(SECTOR - 1));
        let mut strides = halves.take_while(|&stride| stride > PIECE).chain([PIECE]);
        let fails = |offset| read_array::<1>(&self.medium.device, offset).is_err();
        strides.find(|&stride| rest.first(stride).last().is_some_and(fails))
    }

    fn give_up(&mut self, piece: Span) -> Outcome {
        let _ = self.failures.spend(1);
        extend(&mut self.coverage.unreadable, piece, 0);
        Outcome::Unreadable
    }

    fn examine(&mut self, piece: Span, found: &mut OnSuperblock<'_>) -> Outcome {
        let wanted = self.medium.whole().after(piece.start());
        let wanted = wanted.before(wanted.after(piece.end()).first(OVERLAP).end());
        let mut storage = std::mem::take(&mut self.storage);
        let bytes = page_aligned(&mut storage, wanted.len());
        let mut lost = Tally::default();
        read_around_errors(&self.medium.device, bytes, piece.start(), &mut |start, len, error| {
            let failed = piece.skip(start as u64).first(len as u64);
            if !failed.is_empty() {
                let _ = self.failures.spend(1);
                self.first_failure.get_or_insert(error);
                extend(&mut self.coverage.unreadable, failed, 0);
                lost.add(failed.len());
            }
        });
        let mut is_blank = true;
        for run in filled_runs(piece, bytes) {
            let is_exact = self.coverage.filled.len() < MOST_EXACT_RANGES;
            let reach = if is_exact { 0 } else { self.medium.device.size() >> 8 };
            extend(&mut self.coverage.filled, run, reach);
            is_blank = false;
        }
        let outcome = if lost.get() == piece.len() {
            Outcome::Unreadable
        } else if is_blank {
            Outcome::Blank
        } else {
            self.report_superblocks(wanted, bytes, found)
        };
        self.storage = storage;
        outcome
    }

    fn report_superblocks(
        &mut self,
        place: Span,
        bytes: &[u8],
        found: &mut OnSuperblock<'_>,
    ) -> Outcome {
        let offsets = marks::positions(bytes).map(|position| place.skip(position as u64).start());
        let mut end = None;
        for offset in offsets {
            if end.is_none_or(|end| offset >= end)
                && self.magic_numbers.spend(1)
                && let Some(superblock) = valid_at(self.medium, offset)
            {
                end = end.max(found(offset, superblock));
            }
        }
        end.map_or(Outcome::Filled, |end| Outcome::Explained { end })
    }

    /// What was covered, and why superblocks may have been missed there.
    pub fn finish(self) -> (Coverage, Vec<Error>) {
        let mut warnings = Vec::new();
        if let Some(offset) = self.stopped_at {
            let cause = if self.failures.is_overdrawn() {
                format!("{MOST_FAILURES} failed reads")
            } else {
                format!("{MOST_MAGIC_NUMBERS} magic numbers")
            };
            warnings.push(error!(
                LimitExceeded,
                "the search stopped at offset {offset}, after {cause}"
            ));
        }
        let unreadable = &self.coverage.unreadable;
        if let (Some(error), Some(first)) = (self.first_failure, unreadable.first()) {
            let lost = Tally::of(unreadable.iter().map(|span| span.len())).get();
            warnings.push(error!(
                Unreadable,
                "the search could not read {lost} bytes, from offset {}: {error}",
                first.start()
            ));
        }
        (self.coverage, warnings)
    }
}

/// What a piece held.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Blank,
    Filled,
    Unreadable,
    /// The start of a volume.
    Explained {
        end: u64,
    },
}

/// The valid superblock at an offset. Bytes that cannot be read are none; a sweep reports those.
pub(super) fn valid_at(medium: &Medium, offset: u64) -> Option<Superblock> {
    let Ok(raw) = read_array(&medium.device, offset) else { return None };
    let order = Superblock::order_of(&raw)?;
    let layouts: &[Layout] =
        if medium.only_mmi { &[Layout::Mmi] } else { &[Layout::Standard, Layout::Mmi] };
    let mut readings = layouts.iter().map(|&layout| Superblock::decode(&raw, layout, order));
    readings.find(|superblock| superblock.verify().is_ok())
}

/// The kernel copies faster to the start of a page.
#[expect(clippy::arithmetic_side_effects, reason = "`len` is about a piece at most")]
fn page_aligned(storage: &mut Vec<u8>, len: u64) -> &mut [u8] {
    storage.resize(storage.len().max(to_usize(len) + PAGE), 0);
    let padding = storage.as_ptr().align_offset(PAGE).min(PAGE);
    let (_padding, aligned) = storage.split_at_mut(padding);
    prefix_mut(aligned, len)
}

/// The runs of sectors in a piece that are neither zeros nor erased flash.
fn filled_runs(piece: Span, bytes: &[u8]) -> impl Iterator<Item = Span> {
    let is_blank =
        |sector: &[u8]| matches!(sector, [fill @ (0 | 0xFF), ..] if is_all(sector, *fill));
    let mut sectors = (0u64..).step_by(to_usize(SECTOR)).zip(bytes.chunks(to_usize(SECTOR)));
    let runs = std::iter::from_fn(move || {
        let (start, _) = sectors.find(|(_, sector)| !is_blank(sector))?;
        let end = sectors.find(|(_, sector)| is_blank(sector)).map_or(piece.len(), |(end, _)| end);
        Some(piece.part(Span::between(start, end)))
    });
    runs.filter(|run| !run.is_empty())
}

/// Adds a span, joining it to the last one if it follows within `reach` bytes.
fn extend(spans: &mut Vec<Span>, span: Span, reach: u64) {
    match spans.last_mut() {
        Some(last) if span.start().checked_sub(last.end()).is_some_and(|apart| apart <= reach) => {
            *last = Span::between(last.start(), span.end());
        }
        _ => spans.push(span),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeros_and_erased_flash_are_blank() {
        let bytes = [[0; 512], [0xFF; 512], [1; 512], [0; 512], [2; 512], [0xFF; 512]].concat();
        let filled: Vec<Span> = filled_runs(Span::between(10, 3082), &bytes).collect();
        assert_eq!(filled, [1034..1546, 2058..2570].map(Span::from));
    }
}
