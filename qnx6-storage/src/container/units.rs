//! A disk that is stored in units of one size (clusters, grains or chunks), perhaps as the changes
//! to a parent disk below it.
//!
//! A container says where each run of bytes is. This turns that into a device, which gives zeros
//! only where the container says zeros, or has nothing below.

use std::collections::HashSet;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use super::cache::{Cache, MIN_BYTES};
use super::grid::{Grid, Unit};
use super::stored::damaged;
use super::transfer::Transfer;
use crate::bytes::{lock, slice, to_usize};
use crate::device::{Device, past_the_end};
use crate::span::Span;
use crate::{Result, threads};

/// How far ahead of a sequential reader units are unpacked.
const AHEAD_BYTES: u64 = 4 << 20;
/// Reading ahead by less is not worth starting a thread for.
const MIN_AHEAD: u64 = 1 << 20;
/// Files up to this size have all their tables checked when they are opened.
pub(super) const MAX_CHECKED_FILE_SIZE: u64 = 64 << 20;

#[derive(Clone, Copy)]
pub(super) enum Source<'a> {
    Zeros,
    /// Never written: the disk below shows through.
    Below,
    /// Uncompressed, in a unit that starts at this offset of the file.
    Plain(&'a dyn Device, u64),
    /// In a form that [`Units::unpack`] must decode, at the start of this span of the file.
    Packed(Span),
}

/// Bytes of the disk that have one source.
pub(super) struct Run<'a> {
    pub source: Source<'a>,
    /// Past the offset that was asked for. Stored bytes end with their unit at the latest.
    pub end: u64,
}

pub(super) trait Units: Send + Sync {
    fn grid(&self) -> Grid;

    /// The run from `offset`, which lies in `unit`.
    fn find(&self, unit: Unit, offset: u64) -> io::Result<Run<'_>>;

    fn unpack(&self, unit: Unit, stored: Span) -> io::Result<Vec<u8>>;
}

/// Refuses a small file that poses as a huge disk by referring to the same tables or units many
/// times. Each unit takes `entry_size` bytes of a table.
pub(super) fn check_no_repeats(units: &impl Units, file_size: u64, entry_size: u64) -> Result<()> {
    if file_size > MAX_CHECKED_FILE_SIZE {
        return Ok(());
    }
    let grid = units.grid();
    // Where the file was cut, its last unit counts in full.
    let mut bytes_left = file_size.checked_add(grid.unit_size());
    let mut table_bytes_left = Some(file_size);
    let mut streams = HashSet::new();
    let mut offset = 0;
    while offset < grid.size() {
        let unit = grid.unit_at(offset);
        // The file is damaged or cut short here, and says so when it is read.
        let Ok(run) = units.find(unit, offset) else { break };
        let mut is_repeat = false;
        match run.source {
            Source::Plain(_, start) if start < file_size => {
                let len = run.end.saturating_sub(offset);
                bytes_left = bytes_left.and_then(|left| left.checked_sub(len));
            }
            Source::Packed(stored) if stored.start() < file_size => {
                is_repeat = !streams.insert(stored.start());
            }
            _ => {}
        }
        if run.end >= unit.span.end() {
            table_bytes_left = table_bytes_left.and_then(|left| left.checked_sub(entry_size));
        }
        if is_repeat || bytes_left.is_none() || table_bytes_left.is_none() {
            fail!(Corrupt, "its tables name the same bytes more than once");
        }
        offset = run.end;
    }
    Ok(())
}

pub(super) struct UnitDevice<U> {
    units: U,
    unpacked: Cache,
    below: Option<Arc<dyn Device>>,
    /// The last range that was found to be blank. An overlay asks about it once for each of its
    /// runs.
    blank: Mutex<Span>,
    /// The units that were unpacked last, one after another.
    streak: Mutex<Span>,
}

impl<U: Units> UnitDevice<U> {
    pub fn new(units: U, unpacked: Cache, below: Option<Arc<dyn Device>>) -> Self {
        Self { units, unpacked, below, blank: Mutex::default(), streak: Mutex::default() }
    }

    /// When a single thread reads sequentially, unpacks the next units on all cores. It goes no
    /// further ahead than the reader has come, so at most half of the work is wasted.
    fn unpack_ahead(&self, missed: Unit) {
        if threads::are_busy() {
            return;
        }
        let grid = self.units.grid();
        let ahead = {
            let mut streak = lock(&self.streak);
            if streak.contains(missed.span.start()) {
                return;
            }
            let continues = streak.end() == missed.span.start();
            let behind = if continues { *streak } else { missed.span.first(0) };
            let reach = Some(behind.len().min(AHEAD_BYTES).min(self.unpacked.budget() / 2))
                .filter(|&reach| reach >= MIN_AHEAD);
            let ahead = Span::between(missed.span.end(), grid.size())
                .first(reach.filter(|_| grid.unit_size() <= MIN_AHEAD).unwrap_or(0));
            *streak = Span::between(behind.start(), ahead.end());
            ahead
        };
        self.unpack_in_parallel([ahead]);
    }

    /// Brings the compressed units of these spans into the cache. It stops at half the cache's
    /// size, so that the first units are not evicted before they are read.
    fn unpack_in_parallel(&self, spans: impl IntoIterator<Item = Span>) {
        let grid = self.units.grid();
        let most = (self.unpacked.budget() / 2).checked_div(grid.unit_size().max(MIN_BYTES));
        let mut seen = HashSet::new();
        let units = spans.into_iter().flat_map(|span| grid.units_in(span));
        let units = units.filter(|unit| seen.insert(unit.index)).take(to_usize(most.unwrap_or(0)));
        let missing: Vec<(Unit, Span)> = units
            .filter_map(|unit| match self.units.find(unit, unit.span.start()).ok()?.source {
                Source::Packed(stored) if !self.unpacked.contains(unit.index) => {
                    Some((unit, stored))
                }
                _ => None,
            })
            .collect();
        threads::for_each(missing, |(unit, stored)| {
            // A failure is cached, and the reader gets it from there.
            let _ = self.unpacked.get(unit.index, || self.units.unpack(unit, stored));
        });
    }

    /// A disk may be larger than the one below it. The rest starts as zeros.
    fn read_below(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let mut transfer = Transfer::new(self.size(), offset, buf)?;
        if let Some(below) = self.below.as_ref().filter(|below| offset < below.size()) {
            below.read_exact_at(transfer.target_before(below.size()), offset)?;
        }
        transfer.target_before(self.size()).fill(0);
        Ok(())
    }

    fn next_data_below(&self, offset: u64) -> Option<u64> {
        let below = self.below.as_ref().filter(|below| offset < below.size())?;
        Some(below.next_data(offset)).filter(|&found| found < below.size())
    }
}

impl<U: Units> Device for UnitDevice<U> {
    fn size(&self) -> u64 {
        self.units.grid().size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let mut transfer = Transfer::new(self.size(), offset, buf)?;
        while let Some(offset) = transfer.next_offset() {
            let unit = self.units.grid().unit_at(offset);
            let skipped = unit.span.offset_of(offset);
            let run = self.units.find(unit, offset)?;
            let piece = transfer.target_before(run.end);
            match run.source {
                Source::Zeros => piece.fill(0),
                Source::Below => self.read_below(piece, offset)?,
                Source::Plain(file, start) => {
                    let stored_at = start.checked_add(skipped).ok_or_else(past_the_end)?;
                    file.read_exact_at(piece, stored_at)?;
                }
                Source::Packed(stored) => {
                    let whole = self.unpacked.get(unit.index, || {
                        self.unpack_ahead(unit);
                        self.units.unpack(unit, stored)
                    })?;
                    let wanted = slice(&whole, to_usize(skipped), piece.len());
                    let wanted =
                        wanted.ok_or_else(|| damaged("the container's chunk is too short"));
                    piece.copy_from_slice(wanted?);
                }
            }
        }
        Ok(())
    }

    fn prefetch(&self, ranges: &[Range<u64>]) {
        if threads::are_busy() {
            return;
        }
        self.unpack_in_parallel(ranges.iter().cloned().map(Span::from));
    }

    fn next_data(&self, start: u64) -> u64 {
        let known = *lock(&self.blank);
        if known.contains(start) {
            return known.end();
        }
        let mut offset = start;
        while offset < self.size() {
            // Where a table cannot be read there may be data, and reading it gives the error.
            let Ok(run) = self.units.find(self.units.grid().unit_at(offset), offset) else { break };
            let data = match run.source {
                Source::Zeros => None,
                Source::Below => self.next_data_below(offset).filter(|&found| found < run.end),
                Source::Plain(..) | Source::Packed(_) => Some(offset),
            };
            offset = data.unwrap_or(run.end);
            if data.is_some() {
                break;
            }
        }
        if offset > start {
            *lock(&self.blank) = Span::between(start, offset);
        }
        offset
    }
}
