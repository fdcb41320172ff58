//! Reads through ranges of a disk, and reports each valid superblock, at any byte offset.
//!
//! Every byte in the ranges is classified as blank, filled, unreadable or unsearched, unless the
//! caller says that it belongs to a volume. The sweep terminates however many reads fail.

use std::collections::VecDeque;
use std::io;

use super::piece::{PIECE, Piece, SECTOR};
use super::region::DiskBytes;
use crate::count::Budget;
use crate::device::read_array;
use crate::format::{Layout, Superblock};
use crate::span::Span;
use crate::{Error, threads};

/// The bounds of one parallel read-ahead. Less is not worth starting a thread for, and more would
/// make the progress display jump.
const MIN_AHEAD: u64 = 4 << 20;
const MAX_AHEAD: u64 = 64 << 20;
const MAX_MAGIC_NUMBERS: u32 = 1 << 18;
/// After this many failed reads the search gives up on the device.
const MAX_FAILURES: u32 = 1 << 20;
/// To bound memory, once there are this many filled ranges, blank gaps shorter than 1/256 of the
/// disk are counted as filled.
const MAX_EXACT_RANGES: usize = 1 << 16;

/// Takes a superblock and its offset. It may return where the volume that it belongs to ends.
pub(super) type OnSuperblock<'a> = dyn FnMut(u64, Superblock) -> Option<u64> + 'a;

/// What a sweep found. Swept bytes that are in none of these lists are blank or belong to a volume.
#[derive(Clone, Debug, Default)]
pub(super) struct Coverage {
    /// Neither zeros nor erased flash.
    pub filled: Vec<Span>,
    /// The parts of `filled` that look like an inode table. The list stops growing at a limit.
    pub inodes: Vec<Span>,
    /// Where the search for boot images need not read again. The list stops growing at a limit.
    pub headerless: Vec<Span>,
    pub unreadable: Vec<Span>,
    pub unsearched: Vec<Span>,
}

pub(super) struct Sweep<'a> {
    disk_bytes: &'a DiskBytes,
    progress: &'a mut dyn FnMut(u64),
    /// Whether to go on through a volume that was found, rather than to skip it.
    is_deep: bool,
    /// In a deep sweep, the offset from which the headers of other filesystems are looked for.
    headers_from: u64,
    storage: Vec<u8>,
    /// The range that has been read sequentially so far. `ahead` holds the pieces that follow it.
    sequential: Span,
    ahead: VecDeque<Piece>,
    coverage: Coverage,
    bytes_read: u64,
    magic_numbers: Budget,
    failures: Budget,
    first_failure: Option<io::Error>,
    stopped_at: Option<u64>,
}

impl<'a> Sweep<'a> {
    /// `progress` gets the offset that has been reached.
    pub fn new(disk_bytes: &'a DiskBytes, progress: &'a mut dyn FnMut(u64)) -> Self {
        Self {
            disk_bytes,
            progress,
            is_deep: false,
            headers_from: u64::MAX,
            storage: Vec::new(),
            sequential: Span::default(),
            ahead: VecDeque::new(),
            coverage: Coverage::default(),
            bytes_read: 0,
            magic_numbers: Budget::new(MAX_MAGIC_NUMBERS),
            failures: Budget::new(MAX_FAILURES),
            first_failure: None,
            stopped_at: None,
        }
    }

    pub fn bytes_read(&self) -> u64 {
        self.bytes_read
    }

    /// Sweeps all of a span, volumes included. From `headers_from` on, and outside the volumes that
    /// it finds, it also notes which pieces hold no header.
    pub fn run_deep(&mut self, span: Span, headers_from: u64, found: &mut OnSuperblock<'_>) {
        (self.is_deep, self.headers_from) = (true, headers_from);
        self.run(span, u64::MAX, found);
    }

    /// Sweeps a span from its start, reading about `allowance` bytes at most.
    pub fn run(&mut self, span: Span, allowance: u64, found: &mut OnSuperblock<'_>) {
        let limit = self.bytes_read.saturating_add(allowance);
        let mut rest = span.intersection(self.disk_bytes.whole());
        // The unreadable stretch that ends where `rest` starts.
        let mut gap = Span::default();
        let mut may_be_hole = true;
        while !rest.is_empty() && self.stopped_at.is_none() {
            if may_be_hole {
                rest = rest.after(self.disk_bytes.device.next_data(rest.start()));
            }
            if rest.is_empty() || self.bytes_read >= limit {
                break;
            }
            let stride = self.unreadable_stride(gap, rest);
            let outcome = match stride {
                Some(stride) => self.mark_unreadable(rest.first(stride)),
                None => {
                    let allowance = limit.saturating_sub(self.bytes_read).min(MAX_AHEAD);
                    let piece = self.next_piece(rest, allowance);
                    self.examine(piece, found)
                }
            };
            let piece = rest.take(stride.unwrap_or(PIECE));
            self.bytes_read = self.bytes_read.saturating_add(piece.len().min(PIECE));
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

    /// In an unreadable gap, such as a missing segment, probe one sector and skip ahead if it fails
    /// too. The step grows to 1/64 of the gap's length so far. Returns `None` if the next piece
    /// should be read.
    fn unreadable_stride(&self, gap: Span, rest: Span) -> Option<u64> {
        if gap.is_empty() {
            return None;
        }
        let longest = rest.first(gap.len() >> 6).len();
        let halves = (0..u64::BITS).map(|shift| (longest >> shift) & !(SECTOR - 1));
        let mut strides = halves.take_while(|&stride| stride > PIECE).chain([PIECE]);
        let fails = |offset| read_array::<1>(&self.disk_bytes.device, offset).is_err();
        strides.find(|&stride| rest.first(stride).last().is_some_and(fails))
    }

    fn mark_unreadable(&mut self, piece: Span) -> Outcome {
        let _ = self.failures.spend(1);
        piece.append_to(&mut self.coverage.unreadable, 0);
        Outcome::Unreadable
    }

    /// The next piece of `rest`. After a long sequential run, it reads ahead by as much on all
    /// cores.
    fn next_piece(&mut self, rest: Span, allowance: u64) -> Piece {
        let device = &self.disk_bytes.device;
        if self.sequential.end() != rest.start() {
            self.sequential = rest.first(0);
            self.ahead.clear();
        }
        if self.ahead.is_empty() && self.sequential.len() >= MIN_AHEAD && !threads::are_busy() {
            let distance =
                self.sequential.len().min(MAX_AHEAD).min(allowance.next_multiple_of(PIECE));
            self.ahead.extend(Piece::read_ahead(device, rest.first(distance), self.headers_from));
        }
        let span = rest.first(PIECE);
        let ready = self.ahead.pop_front().filter(|piece| piece.span == span);
        // Read-ahead stops at a piece with errors or many magic numbers, and a new run starts
        // there.
        let is_broken = ready.is_none() && self.sequential.len() >= MIN_AHEAD;
        self.sequential =
            Span::between(if is_broken { span.end() } else { self.sequential.start() }, span.end());
        ready.unwrap_or_else(|| Piece::read(device, span, self.headers_from, &mut self.storage))
    }

    fn examine(&mut self, piece: Piece, found: &mut OnSuperblock<'_>) -> Outcome {
        let _ = self.failures.spend(piece.lost.len() as u64);
        self.first_failure = self.first_failure.take().or(piece.first_error);
        piece.lost.iter().for_each(|&sector| sector.append_to(&mut self.coverage.unreadable, 0));
        for &run in &piece.filled {
            let is_exact = self.coverage.filled.len() < MAX_EXACT_RANGES;
            let distance = if is_exact { 0 } else { self.disk_bytes.device.size() >> 8 };
            run.append_to(&mut self.coverage.filled, distance);
        }
        if self.coverage.inodes.len() < MAX_EXACT_RANGES {
            piece.inodes.iter().for_each(|&run| run.append_to(&mut self.coverage.inodes, 0));
        }
        if piece.is_headerless && self.coverage.headerless.len() < MAX_EXACT_RANGES {
            piece.span.append_to(&mut self.coverage.headerless, 0);
        }
        let mut end = None;
        for offset in piece.marks {
            if (self.is_deep || end.is_none_or(|end| offset >= end))
                && self.magic_numbers.spend(1)
                && let Some(superblock) = valid_at(self.disk_bytes, offset)
            {
                end = end.max(found(offset, superblock));
            }
        }
        if self.is_deep {
            // The sweep goes on through the volume, and no boot image is looked for in it.
            self.headers_from = self.headers_from.max(end.take().unwrap_or(0));
        }
        match end {
            Some(end) => Outcome::Explained { end },
            None if !piece.filled.is_empty() => Outcome::Filled,
            None if piece.span.without(piece.lost).is_empty() => Outcome::Unreadable,
            None => Outcome::Blank,
        }
    }

    /// The coverage, and warnings about ranges in which superblocks may have been missed.
    pub fn finish(self) -> (Coverage, Vec<Error>) {
        let mut warnings = Vec::new();
        if let Some(offset) = self.stopped_at {
            let cause = if self.failures.is_overdrawn() {
                format!("{MAX_FAILURES} failed reads")
            } else {
                format!("{MAX_MAGIC_NUMBERS} magic numbers")
            };
            warnings.push(error!(
                LimitExceeded,
                "the search stopped at offset {offset}, after {cause}"
            ));
        }
        let unreadable = &self.coverage.unreadable;
        if let (Some(error), Some(first)) = (self.first_failure, unreadable.first()) {
            let lost = Span::total_len(unreadable);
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

/// The valid superblock at an offset. A read error gives `None`; the sweep itself reports it.
pub(super) fn valid_at(disk_bytes: &DiskBytes, offset: u64) -> Option<Superblock> {
    let Ok(raw) = read_array(&disk_bytes.device, offset) else { return None };
    let order = Superblock::order_of(&raw)?;
    let layouts: &[Layout] =
        if disk_bytes.only_mmi { &[Layout::Mmi] } else { &[Layout::Standard, Layout::Mmi] };
    let mut readings = layouts.iter().map(|&layout| Superblock::decode(&raw, layout, order));
    readings.find(|superblock| superblock.verify().is_ok())
}
