//! Microsoft's VHDX: fixed, dynamic and differencing.
//!
//! A log that was left by a crash is replayed in memory. The file is never changed.

mod header;
mod log;
mod metadata;

use std::io;
use std::sync::Arc;

use header::{Header, Regions};
use metadata::Metadata;
use zerocopy::little_endian::U64;

use super::blocks::{Bitmap, Block, BlockTable, Blocks, SectorSize};
use super::chain::{self, Chain};
use super::folder::Location;
use super::format::{Context, Layer};
use super::links::{Links, stored_uuid};
use super::stored::{Tables, damaged};
use crate::device::{Device, past_the_end};
use crate::{Error, Result};

const MIB: u64 = 1 << 20;
/// One sector bitmap covers a chunk of this many sectors.
const CHUNK_SECTORS: u64 = 1 << 23;

// The states of an entry in the block allocation table.
const STATE: u64 = 7;
const NOT_PRESENT: u64 = 0;
const UNDEFINED: u64 = 1;
const ZERO: u64 = 2;
const UNMAPPED: u64 = 3;
const FULLY_PRESENT: u64 = 6;
const PARTIALLY_PRESENT: u64 = 7;

/// A file whose log has been replayed, and whose headers have been read.
struct Image {
    file: Arc<dyn Device>,
    header: Header,
    regions: Regions,
    metadata: Metadata,
    warnings: Vec<Error>,
}

/// The block allocation table. The entries of each chunk's blocks are followed by one for its bitmap.
struct Table {
    offset: u64,
    /// From 16 to 32768, because a block has from 1 to 256 MiB.
    blocks_per_chunk: u64,
    sectors: SectorSize,
    has_parent: bool,
}

pub(super) fn open(file: Arc<dyn Device>, location: &Location, context: &Context) -> Result<Layer> {
    let open = || {
        let mut chain = Chain::new(location.clone(), context);
        let image = Image::read(file)?;
        let sector_size = Some(image.metadata.sectors as u32);
        let device = image.into_device(&mut chain)?;
        Ok(Layer { sector_size, ..Layer::new("vhdx", device, chain.warnings) })
    };
    open().map_err(|error: Error| error.within("the VHDX image"))
}

pub(super) fn open_in_chain(chain: &mut Chain, file: Arc<dyn Device>) -> Result<Arc<dyn Device>> {
    Image::read(file)?.into_device(chain)
}

pub(super) fn links(file: Arc<dyn Device>) -> Result<Links> {
    let Image { header, metadata, .. } = Image::read(file)?;
    let parent = metadata.parent.unwrap_or_default();
    Ok(Links { uuid: stored_uuid(header.data_write_guid), parent, ..Links::default() })
}

impl Image {
    fn read(file: Arc<dyn Device>) -> Result<Self> {
        let mut warnings = Vec::new();
        let header = Header::current(&file, &mut warnings)?;
        let file = log::replay(file, &header, &mut warnings)?;
        let regions = Regions::read(&file)?;
        let metadata = Metadata::read(&file, regions.metadata)?;
        Ok(Self { file, header, regions, metadata, warnings })
    }

    fn into_device(self, chain: &mut Chain) -> Result<Arc<dyn Device>> {
        let Metadata { size, block_size, sectors, parent } = self.metadata;
        self.warnings.into_iter().for_each(|warning| chain.warn(warning));
        let table = Table::new(self.regions.table.start(), block_size, sectors, parent.is_some())?;
        let entries = table.blocks_in(self.regions.table.len() / 8);
        let below =
            parent.map(|link| chain.descend("parent", &link, chain::open_any)).transpose()?;
        let blocks = Blocks::new(chain.tables(self.file), table, size, block_size)?;
        blocks.into_device(entries, chain, below)
    }
}

#[expect(
    clippy::arithmetic_side_effects,
    reason = "`blocks_per_chunk` is from 16 to 32768, and a disk has fewer than 2^36 blocks"
)]
impl Table {
    fn new(offset: u64, block_size: u64, sectors: SectorSize, has_parent: bool) -> Result<Self> {
        if !(MIB..=256 * MIB).contains(&block_size) {
            fail!(Corrupt, "it claims blocks of {block_size} bytes");
        }
        let blocks_per_chunk = CHUNK_SECTORS * sectors as u64 / block_size;
        Ok(Self { offset, blocks_per_chunk, sectors, has_parent })
    }

    /// How many of so many entries are those of blocks.
    fn blocks_in(&self, entries: u64) -> u64 {
        entries - entries / (self.blocks_per_chunk + 1)
    }

    fn block_slot(&self, index: u64) -> u64 {
        index + index / self.blocks_per_chunk
    }

    fn bitmap(&self, tables: &Tables, index: u64) -> io::Result<Bitmap> {
        let chunk = index / self.blocks_per_chunk;
        let slot = chunk * (self.blocks_per_chunk + 1) + self.blocks_per_chunk;
        let entry = tables.entry::<U64>(self.offset, slot)?.get();
        if entry & STATE != FULLY_PRESENT {
            return Err(bad_table());
        }
        let skipped = index % self.blocks_per_chunk * (MIB / self.blocks_per_chunk);
        let offset = file_offset(entry)?.checked_add(skipped).ok_or_else(past_the_end)?;
        Ok(Bitmap { offset, sectors: self.sectors, is_high_bit_first: false })
    }
}

fn bad_table() -> io::Error {
    damaged("the VHDX's block allocation table is damaged")
}

/// The first MiB of the file holds the headers, so no block lies there.
fn file_offset(entry: u64) -> io::Result<u64> {
    Some(entry & !(MIB - 1)).filter(|&offset| offset != 0).ok_or_else(bad_table)
}

impl BlockTable for Table {
    fn block(&self, tables: &Tables, index: u64) -> io::Result<Block> {
        let entry = tables.entry::<U64>(self.offset, self.block_slot(index))?.get();
        match entry & STATE {
            NOT_PRESENT => Ok(Block::Below),
            UNDEFINED | ZERO | UNMAPPED => Ok(Block::Zeros),
            FULLY_PRESENT => Ok(Block::Whole(file_offset(entry)?)),
            PARTIALLY_PRESENT if self.has_parent => {
                Ok(Block::Partial(file_offset(entry)?, self.bitmap(tables, index)?))
            }
            _ => Err(bad_table()),
        }
    }
}
