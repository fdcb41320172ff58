//! The one pointer tree, for files, the inode table, the bitmap and long names alike.
//!
//! A root has 16 pointers, and each level puts a block of pointers between them and the content.
//! Every pointer is checked as it is followed, so a stored run always lies within the image, and a
//! bad pointer costs only the content below it.

mod blocks;
mod claims;
mod set;
mod visit;

pub(crate) use blocks::Blocks;
pub(crate) use claims::Claims;
pub(crate) use set::BitSet;
pub(crate) use visit::{Flow, Node};

use crate::bytes::{split_mut, to_usize};
use crate::format::{BlockNumber, Pointer, Root};
use crate::span::Span;
use crate::{Error, Result};

/// The pointers in one sector, which is the unit in which a medium fails.
const SECTOR_POINTERS: usize = 128;

/// Why a part of a tree cannot be followed. It is cheap to create, since an image can have
/// millions.
#[derive(Clone, Debug)]
pub(crate) enum Fault {
    OutOfRange(BlockNumber),
    InSystemArea(BlockNumber),
    CutOff(BlockNumber),
    Unreadable(Error),
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::OutOfRange(block) => error!(Corrupt, "block {block} is outside the volume"),
            Fault::InSystemArea(block) => error!(Corrupt, "block {block} is in the system area"),
            Fault::CutOff(block) => error!(Unreadable, "the image ends before block {block}"),
            Fault::Unreadable(error) => error,
        }
    }
}

/// Where a run of a tree's blocks is.
#[derive(Clone, Debug)]
pub(crate) enum RunLocation {
    /// In consecutive blocks, from this one.
    Stored(BlockNumber),
    Hole,
    Lost(Fault),
}

/// Consecutive blocks of a tree's content.
#[derive(Clone, Debug)]
pub(crate) struct Run {
    pub count: u64,
    pub place: RunLocation,
}

/// A pointer tree whose level fits its size.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tree<'a> {
    blocks: &'a Blocks,
    root: &'a Root,
    /// The lowest block that this tree may name.
    floor: u32,
}

impl<'a> Tree<'a> {
    pub fn new(blocks: &'a Blocks, root: &'a Root, floor: u32) -> Result<Self> {
        root.check(blocks.size())?;
        Ok(Self { blocks, root, floor })
    }

    /// The number of blocks of content.
    pub fn len(&self) -> u64 {
        self.blocks.size().blocks_for(self.root.size)
    }

    /// The indexes of the blocks of content.
    pub fn indexes(&self) -> Span {
        Span::between(0, self.len())
    }

    fn classify(&self, pointer: u32) -> RunLocation {
        let Pointer::Block(block) = Pointer::from(pointer) else { return RunLocation::Hole };
        if pointer >= self.blocks.geometry.blocks {
            RunLocation::Lost(Fault::OutOfRange(block))
        } else if pointer >= self.blocks.present {
            RunLocation::Lost(Fault::CutOff(block))
        } else if pointer < self.floor {
            RunLocation::Lost(Fault::InSystemArea(block))
        } else {
            RunLocation::Stored(block)
        }
    }

    /// The run that starts at block `index` of the content. It has from 1 to `most` blocks, and
    /// ends where its pointer block does.
    pub fn run_at(&self, index: u64, most: u64) -> Run {
        let (size, order) = (self.blocks.size(), self.blocks.geometry.order);
        let wanted = Span::between(index, index.saturating_add(most.max(1)));
        let mut level = self.root.levels;
        let slot = to_usize(index >> size.reach_shift(level));
        let mut run = self.step(self.root.pointers.iter().copied().skip(slot), level, wanted);
        while let (RunLocation::Stored(block), Some(below)) = (&run.place, level.checked_sub(1)) {
            level = below;
            let slot = size.slot(index, level);
            run = match self.blocks.cached(*block) {
                Ok(bytes) => self.step(order.pointers(&bytes, slot), level, wanted),
                Err(_) => self.step_in_sector(*block, slot, level, wanted),
            };
        }
        run
    }

    /// Falls back on the one sector that holds the pointer, when its block cannot be read whole.
    fn step_in_sector(&self, block: BlockNumber, slot: usize, level: u8, wanted: Span) -> Run {
        let order = self.blocks.geometry.order;
        let (sector_start, slot_in_sector) =
            ((slot / SECTOR_POINTERS) << 9, slot % SECTOR_POINTERS);
        let mut sector = [0; 512];
        match self.blocks.read(block, sector_start, &mut sector) {
            Ok(()) => self.step(order.pointers(&sector, slot_in_sector), level, wanted),
            Err(error) => {
                let covered =
                    self.step(order.pointers(&[0xFF; 512], slot_in_sector), level, wanted);
                Run { count: covered.count, place: RunLocation::Lost(Fault::Unreadable(error)) }
            }
        }
    }

    /// Follows the first of `pointers`, and includes the ones after it that continue its run.
    fn step(&self, mut pointers: impl Iterator<Item = u32>, level: u8, wanted: Span) -> Run {
        let place = pointers.next().map_or(RunLocation::Hole, |pointer| self.classify(pointer));
        let mut blocks_after = match place {
            RunLocation::Stored(first) if level == 0 => first.plus(1).get()..self.blocks.present,
            _ => 0..0,
        };
        let mut continues = |pointer: u32| match place {
            RunLocation::Stored(_) => blocks_after.next() == Some(pointer),
            RunLocation::Hole => Pointer::from(pointer) == Pointer::Hole,
            RunLocation::Lost(_) => matches!(self.classify(pointer), RunLocation::Lost(_)),
        };
        // One piece of the content for each pointer.
        let mut pieces = wanted.pieces(self.blocks.size().reach_shift(level));
        let first = pieces.next();
        let further = pieces.take_while(|_| pointers.next().is_some_and(&mut continues));
        let end = further.last().or(first).map_or(wanted.end(), Span::end);
        Run { count: wanted.before(end).len(), place }
    }

    /// As [`Self::run_at`], but merged across pointer blocks.
    pub fn extent_at(&self, index: u64, most: u64) -> Run {
        let wanted = Span::between(index, index.saturating_add(most));
        let per_pointer_block = self.blocks.size().reach(1);
        let mut run = self.run_at(index, most);
        let mut rest = wanted.skip(run.count);
        while !rest.is_empty() && rest.start().is_multiple_of(per_pointer_block) {
            let next = self.run_at(rest.start(), rest.len());
            match (&run.place, &next.place) {
                (RunLocation::Stored(first), RunLocation::Stored(next))
                    if first.plus(run.count) == *next => {}
                (RunLocation::Hole, RunLocation::Hole) => {}
                _ => break,
            }
            rest = rest.skip(next.count);
            run.count = wanted.before(rest.start()).len();
        }
        run
    }

    /// The extents that cover a range of indexes, in order, each with its own indexes.
    pub fn extents(self, mut indexes: Span) -> impl Iterator<Item = (Span, RunLocation)> {
        std::iter::from_fn(move || {
            let run =
                (!indexes.is_empty()).then(|| self.extent_at(indexes.start(), indexes.len()))?;
            Some((indexes.take(run.count), run.place))
        })
    }

    /// The block that holds a byte, in a tree that must not have a hole there.
    pub fn block_at(&self, offset: u64) -> Result<BlockNumber> {
        let index = self.blocks.size().index(offset);
        if index >= self.len() {
            fail!(Corrupt, "it has no block {index}");
        }
        match self.run_at(index, 1).place {
            RunLocation::Stored(block) => Ok(block),
            RunLocation::Hole => fail!(Corrupt, "its block {index} is missing"),
            RunLocation::Lost(fault) => Err(fault.into()),
        }
    }

    /// Fills `buf` from `offset`, with one read for each extent. Holes are zeros.
    pub fn read(&self, buf: &mut [u8], offset: u64) -> Result<()> {
        self.read_checking_holes(buf, offset, || Ok(()))
    }

    /// As [`Self::read`], but a hole is zeros only if `on_hole` allows it.
    pub fn read_checking_holes(
        &self,
        mut buf: &mut [u8],
        offset: u64,
        on_hole: impl Fn() -> Result<()>,
    ) -> Result<()> {
        let size = self.blocks.size();
        if buf.is_empty() {
            return Ok(());
        }
        let Some(wanted) = Span::new(offset, buf.len() as u64) else {
            fail!(InvalidInput, "no content reaches offset {offset}");
        };
        for (indexes, place) in self.extents(size.covering(wanted)) {
            let bytes = size.bytes_of(indexes).intersection(wanted);
            let (piece, rest) = split_mut(buf, bytes.len());
            match place {
                RunLocation::Stored(block) => {
                    self.blocks.read(block, size.within(bytes.start()), piece)?
                }
                RunLocation::Hole => on_hole().map(|()| piece.fill(0))?,
                RunLocation::Lost(fault) => return Err(fault.into()),
            }
            buf = rest;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
