//! A disk that one table divides into uncompressed blocks, as in VHD, VHDX and VDI.

use std::io;
use std::sync::Arc;

use super::chain::Chain;
use super::grid::{Grid, Unit};
use super::stored::{Tables, damaged};
use super::units::{MAX_CHECKED_FILE_SIZE, Run, Source, Units};
use crate::Result;
use crate::bytes::to_usize;
use crate::device::{Device, past_the_end};
use crate::span::Span;

const MAX_BLOCK_BYTES: u64 = 256 << 20;
/// Larger blocks are read as several units of this size.
const MAX_UNIT_BYTES: u64 = 16 << 20;
/// A sector bitmap is read in pieces of this many bits. The smallest bitmap has no fewer.
const PIECE_BITS: u64 = 256;

/// Where a block is. Offsets count from the start of the file.
pub(super) enum Block {
    Zeros,
    Below,
    Whole(u64),
    /// Only the sectors whose bit is set are stored. For the others the parent shows through.
    Partial(u64, Bitmap),
}

pub(super) struct Bitmap {
    pub offset: u64,
    pub sectors: SectorSize,
    pub is_high_bit_first: bool,
}

#[derive(Clone, Copy)]
pub(super) enum SectorSize {
    Small = 512,
    Large = 4096,
}

pub(super) trait BlockTable: Send + Sync + 'static {
    fn block(&self, tables: &Tables, index: u64) -> io::Result<Block>;
}

pub(super) struct Blocks<T> {
    tables: Tables,
    table: T,
    grid: Grid,
    /// A power of two from 512 to [`MAX_BLOCK_BYTES`].
    block_size: u64,
}

impl<T: BlockTable> Blocks<T> {
    pub fn new(tables: Tables, table: T, size: u64, block_size: u64) -> Result<Self> {
        if !block_size.is_power_of_two() || !(512..=MAX_BLOCK_BYTES).contains(&block_size) {
            fail!(Corrupt, "it claims blocks of {block_size} bytes");
        }
        let grid = Grid::new(size, block_size.min(MAX_UNIT_BYTES))?;
        Ok(Self { tables, table, grid, block_size })
    }

    /// `entries` is the number of blocks that the table has room for.
    pub fn into_device(
        self,
        entries: u64,
        chain: &Chain,
        below: Option<Arc<dyn Device>>,
    ) -> Result<Arc<dyn Device>> {
        if self.count() > entries {
            fail!(Corrupt, "its table is too small for its {} bytes", self.grid.size());
        }
        self.check_no_repeats()?;
        Ok(chain.device(self, below))
    }

    fn count(&self) -> u64 {
        self.grid.size().div_ceil(self.block_size)
    }

    /// Refuses a small file that poses as a huge disk by listing the same block many times.
    fn check_no_repeats(&self) -> Result<()> {
        let file_size = self.tables.file.size();
        if file_size > MAX_CHECKED_FILE_SIZE {
            return Ok(());
        }
        // An entry has at least four bytes, so the file cannot hold more entries than this.
        let listed = 0..self.count().min(file_size / 4);
        let is_stored = |index: &u64| {
            matches!(self.table.block(&self.tables, *index),
                Ok(Block::Whole(start) | Block::Partial(start, _)) if start < file_size)
        };
        if listed.filter(is_stored).count() as u64 > file_size.div_ceil(self.block_size) {
            fail!(Corrupt, "its table names the same bytes more than once");
        }
        Ok(())
    }
}

#[expect(
    clippy::arithmetic_side_effects,
    reason = "a disk is below 2^56 bytes, and a block has 2^9 to 2^28"
)]
impl<T: BlockTable> Units for Blocks<T> {
    fn grid(&self) -> Grid {
        self.grid
    }

    fn find(&self, unit: Unit, offset: u64) -> io::Result<Run<'_>> {
        let index = offset / self.block_size;
        let block_start = index * self.block_size;
        let block_end = (block_start + self.block_size).min(self.grid.size());
        let (start, bitmap) = match self.table.block(&self.tables, index)? {
            Block::Zeros => return Ok(Run { source: Source::Zeros, end: block_end }),
            Block::Below => return Ok(Run { source: Source::Below, end: block_end }),
            Block::Whole(start) => (start, None),
            Block::Partial(start, bitmap) => (start, Some(bitmap)),
        };
        if start >= self.tables.file.size() {
            return Err(past_the_end());
        }
        let unit_start = start.checked_add(unit.span.start() - block_start);
        let stored = Source::Plain(&self.tables.file, unit_start.ok_or_else(past_the_end)?);
        let Some(bitmap) = bitmap else { return Ok(Run { source: stored, end: unit.span.end() }) };
        let (is_stored, end) = bitmap.run(&self.tables, offset - block_start)?;
        let source = if is_stored { stored } else { Source::Below };
        Ok(Run { source, end: (block_start + end).min(unit.span.end()) })
    }

    fn unpack(&self, _unit: Unit, _stored: Span) -> io::Result<Vec<u8>> {
        Err(damaged("this format has no compressed blocks"))
    }
}

#[expect(
    clippy::arithmetic_side_effects,
    reason = "a position is below 2^28, and a sector has 512 or 4096 bytes"
)]
impl Bitmap {
    /// Whether the sector at a position in the block is stored, and the position up to which the
    /// same is known to hold.
    fn run(&self, tables: &Tables, position: u64) -> io::Result<(bool, u64)> {
        let sector_size = self.sectors as u64;
        let sector = position / sector_size;
        let piece: [u8; 32] = tables.entry(self.offset, sector / PIECE_BITS)?;
        let ordered =
            piece.map(|byte| if self.is_high_bit_first { byte.reverse_bits() } else { byte });
        let bits = ordered.into_iter().flat_map(|byte| (0..8).map(move |bit| byte >> bit & 1 == 1));
        let mut following = bits.skip(to_usize(sector % PIECE_BITS));
        let is_stored = following.next() == Some(true);
        let alike = following.take_while(|&bit| bit == is_stored).count() as u64;
        Ok((is_stored, (sector + 1 + alike) * sector_size))
    }
}
