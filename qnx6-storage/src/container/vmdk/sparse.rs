//! A sparse extent: grains, plain or compressed, behind two levels of tables.
//!
//! A grain that was never written is told apart from one that was zeroed, since only the first
//! shows the parent.

use std::io;
use std::num::NonZeroU32;

use zerocopy::FromBytes;
use zerocopy::little_endian::{U32, U64};

use super::super::grid::{Grid, Unit};
use super::super::stored::{self, Tables, damaged};
use super::super::units::{self, Run, Source, Units};
use super::super::unpack::{Codec, unpack};
use super::descriptor::{Descriptor, bytes};
use crate::Result;
use crate::device::Device;
use crate::span::Span;

const COMPRESSED: u32 = 1 << 16;
/// In place of the directory's sector: the real header is near the end of the file.
const AT_END: u64 = u64::MAX;
const FOOTER_FROM_END: u64 = 1024;

// In place of a sector, in both levels of tables.
const UNWRITTEN: u32 = 0;
const ZEROED: u32 = 1;

#[derive(FromBytes)]
#[repr(C)]
struct Header {
    magic: [u8; 4],
    _version: U32,
    flags: U32,
    sectors: U64,
    grain_sectors: U64,
    descriptor_sector: U64,
    descriptor_sectors: U64,
    table_entries: U32,
    _spare_directory_sector: U64,
    directory_sector: U64,
}

/// What precedes a compressed grain.
#[derive(FromBytes)]
#[repr(C)]
struct Marker {
    disk_sector: U64,
    _stored_len: U32,
}

pub(super) struct Grains {
    tables: Tables,
    grid: Grid,
    directory: u64,
    per_table: NonZeroU32,
    is_compressed: bool,
}

/// The descriptor inside a sparse file. It is empty where the file is one extent of a larger image.
pub(super) fn embedded_descriptor(file: &dyn Device) -> Result<Descriptor> {
    let header: Header = stored::header(file, 0)?;
    Descriptor::read(file, bytes(header.descriptor_sector)?, bytes(header.descriptor_sectors)?)
}

impl Grains {
    pub fn new(tables: Tables) -> Result<Self> {
        let bad_header = || error!(Corrupt, "its header is damaged, or its end is missing");
        let file_size = tables.file.size();
        let mut header: Header = stored::header(&tables.file, 0)?;
        if header.directory_sector.get() == AT_END {
            let footer = file_size.checked_sub(FOOTER_FROM_END).ok_or_else(bad_header)?;
            header = stored::header(&tables.file, footer)?;
        }
        let per_table = NonZeroU32::new(header.table_entries.get()).ok_or_else(bad_header)?;
        let is_sound = &header.magic == b"KDMV"
            && per_table.is_power_of_two()
            && header.grain_sectors.get().is_power_of_two()
            && header.directory_sector.get() != 0;
        if !is_sound {
            return Err(bad_header());
        }
        let grains = Self {
            tables,
            grid: Grid::new(bytes(header.sectors)?, bytes(header.grain_sectors)?)?,
            directory: bytes(header.directory_sector)?,
            per_table,
            is_compressed: header.flags.get() & COMPRESSED != 0,
        };
        units::check_no_repeats(&grains, file_size, size_of::<U32>() as u64)?;
        Ok(grains)
    }

    fn sector(&self, table: u64, slot: u64) -> io::Result<u32> {
        self.tables.entry(table, slot).map(U32::get)
    }
}

fn offset_of(sector: u32) -> u64 {
    u64::from(sector) << 9
}

impl Units for Grains {
    fn grid(&self) -> Grid {
        self.grid
    }

    fn find(&self, unit: Unit, _offset: u64) -> io::Result<Run<'_>> {
        let listing = self.grid.listing(unit, self.per_table);
        let table = match self.sector(self.directory, listing.table)? {
            UNWRITTEN => return Ok(Run { source: Source::Below, end: listing.table_end }),
            ZEROED => return Ok(Run { source: Source::Zeros, end: listing.table_end }),
            sector => offset_of(sector),
        };
        let file = &self.tables.file;
        let source = match self.sector(table, listing.slot)? {
            UNWRITTEN => Source::Below,
            ZEROED => Source::Zeros,
            sector if self.is_compressed => {
                Source::Packed(Span::between(offset_of(sector), file.size()))
            }
            sector => Source::Plain(file, offset_of(sector)),
        };
        Ok(Run { source, end: unit.span.end() })
    }

    fn unpack(&self, unit: Unit, stored: Span) -> io::Result<Vec<u8>> {
        let file = &self.tables.file;
        let marker: Marker = stored::record(file, stored.start())?;
        if marker.disk_sector.get() != unit.span.start() / 512 {
            return Err(damaged("a VMDK table names the wrong grain"));
        }
        unpack(file, stored.skip(size_of::<Marker>() as u64), Codec::Zlib, self.grid, unit)
    }
}
