//! Expert Witness (E01) images, in one segment or several.
//!
//! Every checksum on the way to a byte is verified. The disk is as long as what was acquired, also
//! where that was no whole number of sectors.

mod case;
mod checksum;
mod hashes;
mod segment;
mod set;

use std::io;
use std::sync::Arc;

use checksum::{CHECKSUM_BYTES, read_checksummed};
use segment::Media;
use set::{LocatedTable, Set};

use super::cache::Cache;
use super::folder::Location;
use super::format::{Acquisition, Context, Layer};
use super::grid::{Grid, Unit};
use super::stored::{self, damaged};
use super::units::{Run, Source, UnitDevice, Units};
use super::unpack::{Codec, unpack};
use crate::Result;
use crate::bytes::to_usize;
use crate::device::{Device, Withheld};
use crate::span::Span;

const COMPRESSED: u32 = 1 << 31;

struct Chunks {
    media: Media,
    grid: Grid,
    tables: Vec<LocatedTable>,
    /// The verified entries of each table, by its first chunk.
    entries: Cache,
}

/// Where a chunk is stored.
struct Stored<'a> {
    file: &'a dyn Device,
    /// It ends where the next chunk starts.
    span: Span,
    is_compressed: bool,
}

pub(super) fn open(
    given: Arc<dyn Device>,
    location: &Location,
    context: &Context,
) -> Result<Layer> {
    open_set(given, location, context).map_err(|error| error.within("the E01 image"))
}

fn open_set(given: Arc<dyn Device>, location: &Location, context: &Context) -> Result<Layer> {
    let mut set = Set::gather(given, location)?;
    let grid = Grid::new(set.media.size, set.media.chunk_size)?;
    let (unacquired, hashes) = (set.bad_ranges(), set.hashes());
    let case = set.segments.values().next().and_then(|first| first.case()).unwrap_or_default();
    // Part of a sector can be a chunk of its own, which only the stated count includes.
    let stated = u64::from(set.media.chunks);
    let total = if stated.checked_sub(grid.count()) == Some(1) { stated } else { grid.count() };
    let tables = set.place(total);
    let entries = context.tables.share();
    let mut chunks = Chunks { media: set.media, grid, tables, entries };
    if let Some(size) = chunks.size_with_part_of_a_sector() {
        chunks.grid = Grid::new(size, grid.unit_size())?;
    }
    let sector_size = Some(chunks.media.sector_size);
    let stored: Arc<dyn Device> = Arc::new(UnitDevice::new(chunks, context.chunks.share(), None));
    let device = Arc::new(Withheld {
        device: Arc::clone(&stored),
        ranges: unacquired.as_slice().into(),
        cause: "the acquisition could not read this sector",
    });
    let acquisition = Some(Acquisition { case, hashes, stored, unacquired });
    Ok(Layer { sector_size, acquisition, ..Layer::new("ewf", device, set.warnings) })
}

impl Chunks {
    /// The header counts whole sectors, but the last chunk holds all that was acquired.
    fn size_with_part_of_a_sector(&self) -> Option<u64> {
        let last = self.grid.unit_at(self.grid.size());
        // If it is damaged, that is reported when it is read.
        let Ok(content) = self.content(last) else { return None };
        let size = last.span.start().checked_add(content.len() as u64)?;
        let extra = size.saturating_sub(self.grid.size());
        // Other tools fill the last chunk up with zeros.
        let is_filled_up = content.len() as u64 == self.grid.unit_size();
        (extra < self.media.sector_size.into() && !is_filled_up).then_some(size)
    }

    fn read_entries(&self, placed: &LocatedTable) -> io::Result<Vec<u8>> {
        let LocatedTable { segment, table, .. } = placed;
        let read = if self.media.is_smart { stored::bytes } else { read_checksummed };
        let is_sound = |raw: &Vec<u8>| {
            let offsets = || raw.as_chunks().0.iter().map(|&entry| offset_of(placed, entry));
            // Chunks that repeat would let a few bytes stand for a huge disk.
            offsets().is_sorted_by(|earlier, later| earlier < later)
                && offsets().all(|offset| offset.is_some_and(|at| table.bounds.contains(at)))
        };
        let len = u64::from(table.count) << 2;
        let mut copies = table.copies.iter().flat_map(|&offset| read(&segment.file, offset, len));
        copies.find(is_sound).ok_or_else(bad_table)
    }

    fn locate(&self, index: u64) -> io::Result<Stored<'_>> {
        let position = self.tables.partition_point(|placed| placed.chunks.end() <= index);
        let placed = self.tables.get(position).filter(|placed| placed.chunks.contains(index));
        let placed = placed.ok_or_else(|| damaged("its segment is missing"))?;
        let raw = self.entries.get(placed.chunks.start(), || self.read_entries(placed))?;
        let slot = to_usize(placed.chunks.offset_of(index));
        let Some([entry, later @ ..]) = raw.as_chunks().0.get(slot..) else {
            return Err(bad_table());
        };
        let start = offset_of(placed, *entry).ok_or_else(bad_table)?;
        let next = later.first().and_then(|&entry| offset_of(placed, entry));
        Ok(Stored {
            file: &placed.segment.file,
            span: Span::between(start, next.unwrap_or(placed.table.bounds.end())),
            is_compressed: u32::from_le_bytes(*entry) & COMPRESSED != 0,
        })
    }

    /// A chunk's bytes. The last chunk may have more than the disk takes.
    fn content(&self, unit: Unit) -> io::Result<Vec<u8>> {
        let Stored { file, span, is_compressed } = self.locate(unit.index)?;
        if is_compressed {
            return unpack(file, span, Codec::Zlib, self.grid, unit);
        }
        let possible = unit.span.len()..=self.grid.unit_size();
        let by_table = span.len().checked_sub(CHECKSUM_BYTES).filter(|len| possible.contains(len));
        let content = read_checksummed(file, span.start(), by_table.unwrap_or(unit.span.len()));
        // A writer may leave room after a chunk.
        content.or_else(|_| read_checksummed(file, span.start(), unit.span.len()))
    }
}

fn bad_table() -> io::Error {
    damaged("the E01 table of chunks is damaged")
}

fn offset_of(placed: &LocatedTable, entry: [u8; 4]) -> Option<u64> {
    placed.table.base.checked_add((u32::from_le_bytes(entry) & !COMPRESSED).into())
}

impl Units for Chunks {
    fn grid(&self) -> Grid {
        self.grid
    }

    fn find(&self, unit: Unit, _offset: u64) -> io::Result<Run<'_>> {
        // Even a chunk that is not compressed has a checksum to verify.
        Ok(Run { source: Source::Packed(Span::default()), end: unit.span.end() })
    }

    fn unpack(&self, unit: Unit, _stored: Span) -> io::Result<Vec<u8>> {
        self.content(unit)
    }
}
