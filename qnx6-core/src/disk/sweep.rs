//! Reads through ranges of a disk, and reports each valid superblock, at any byte offset.
//!
//! Every byte that it is given ends up as blank, filled, unreadable or unsearched, unless the caller
//! says that a volume explains it. It ends on any device, however many reads fail.

use std::collections::VecDeque;
use std::io;

use super::piece::{PIECE, Piece, SECTOR};

use super::region::Medium;
use crate::count::{Budget, Tally};
use crate::device::read_array;
use crate::format::{Layout, Superblock};
use crate::span::Span;
use crate::{Error, threads};

/// Less is not worth starting a thread for, and more would make the progress jump.
const LEAST_AHEAD: u64 = 4 << 20;
const MOST_AHEAD: u64 = 64 << 20;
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
    /// The parts of `filled` that look like an inode table, or the first of very many.
    pub inodes: Vec<Span>,
    pub unreadable: Vec<Span>,
    pub unsearched: Vec<Span>,
}

pub(super) struct Sweep<'a> {
    medium: &'a Medium,
    progress: &'a mut dyn FnMut(u64),

    storage: Vec<u8>,
    /// The pieces that were read last, one after another, and those that follow them.
    streak: Span,
    ahead: VecDeque<Piece>,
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
            streak: Span::default(),
            ahead: VecDeque::new(),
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
            let outcome = match stride {
                Some(stride) => self.give_up(rest.first(stride)),
                None => {
                    let allowance = Span::between(self.bytes_read(), limit.get()).first(MOST_AHEAD);
                    let piece = self.next_piece(rest, allowance.len());
                    self.examine(piece, found)
                }
            };
            let piece = rest.take(stride.unwrap_or(PIECE));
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

    /// The next piece of `rest`. A search that has come a long way in a row reads as far ahead.
    fn next_piece(&mut self, rest: Span, allowance: u64) -> Piece {
        let device = &self.medium.device;
        if self.streak.end() != rest.start() {
            self.streak = rest.first(0);
            self.ahead.clear();
        }
        if self.ahead.is_empty() && self.streak.len() >= LEAST_AHEAD && !threads::are_busy() {
            let reach = self.streak.len().min(MOST_AHEAD).min(allowance.next_multiple_of(PIECE));
            self.ahead.extend(Piece::read_ahead(device, rest.first(reach)));
        }
        let span = rest.first(PIECE);
        let ready = self.ahead.pop_front().filter(|piece| piece.span == span);
        // After a piece that is not plain, the streak starts again.
        let is_broken = ready.is_none() && self.streak.len() >= LEAST_AHEAD;
        self.streak =
            Span::between(if is_broken { span.end() } else { self.streak.start() }, span.end());
        ready.unwrap_or_else(|| Piece::read(device, span, &mut self.storage))
    }

    fn examine(&mut self, piece: Piece, found: &mut OnSuperblock<'_>) -> Outcome {
        let _ = self.failures.spend(piece.lost.len() as u64);
        self.first_failure = self.first_failure.take().or(piece.first_error);
        piece.lost.iter().for_each(|&sector| extend(&mut self.coverage.unreadable, sector, 0));
        for &run in &piece.filled {
            let is_exact = self.coverage.filled.len() < MOST_EXACT_RANGES;
            let reach = if is_exact { 0 } else { self.medium.device.size() >> 8 };
            extend(&mut self.coverage.filled, run, reach);
        }
        if self.coverage.inodes.len() < MOST_EXACT_RANGES {
            piece.inodes.iter().for_each(|&run| extend(&mut self.coverage.inodes, run, 0));
        }
        let mut end = None;
        for offset in piece.marks {
            if end.is_none_or(|end| offset >= end)
                && self.magic_numbers.spend(1)
                && let Some(superblock) = valid_at(self.medium, offset)
            {
                end = end.max(found(offset, superblock));
            }
        }
        match end {
            Some(end) => Outcome::Explained { end },
            None if !piece.filled.is_empty() => Outcome::Filled,
            None if piece.span.without(piece.lost).is_empty() => Outcome::Unreadable,
            None => Outcome::Blank,
        }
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
                "the search could not read {lost} bytes, the first at offset {}: {error}",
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

/// Adds a span, joining it to the last one if it follows within `reach` bytes.
fn extend(spans: &mut Vec<Span>, span: Span, reach: u64) {
    match spans.last_mut() {
        Some(last) if span.start().checked_sub(last.end()).is_some_and(|apart| apart <= reach) => {
            *last = Span::between(last.start(), span.end());
        }
        _ => spans.push(span),
    }
}
