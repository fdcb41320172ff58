//! The one pointer tree, for files, the inode table, the bitmap and long names alike.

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
use crate::{Error, Result};

/// Why a part of a tree cannot be followed. It is cheap, because an image can hold millions.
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
pub(crate) enum Place {
    /// In consecutive blocks, from this one.
    Stored(BlockNumber),
    Hole,
    Lost(Fault),
}

/// Consecutive blocks of a tree's content.
#[derive(Clone, Debug)]
pub(crate) struct Run {
    pub count: u64,
    pub place: Place,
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

    fn classify(&self, pointer: u32) -> Place {
        match Pointer::from(pointer) {
            Pointer::Hole => Place::Hole,
            Pointer::Block(it) if it.0 >= self.blocks.geometry.blocks => {
                Place::Lost(Fault::OutOfRange(it))
            }
            Pointer::Block(it) if it.0 >= self.blocks.present => Place::Lost(Fault::CutOff(it)),
            Pointer::Block(it) if it.0 < self.floor => Place::Lost(Fault::InSystemArea(it)),
            Pointer::Block(it) => Place::Stored(it),
        }
    }

    /// The run that starts at block `index` of the content. It has from 1 to `most` blocks, and
    /// ends where its pointer block does.
    pub fn run_at(&self, index: u64, most: u64) -> Run {
        let (size, order) = (self.blocks.size(), self.blocks.geometry.order);
        let mut level = self.root.levels;
        let slot = to_usize(index >> size.reach_shift(level));
        let mut step = self.step(self.root.pointers.iter().copied().skip(slot), level, index, most);
        while let (Place::Stored(block), Some(below)) = (&step.place, level.checked_sub(1)) {
            level = below;
            let slot = size.within((index >> size.reach_shift(level)) << 2) / 4;
            step = match self.blocks.cached(*block) {
                Ok(bytes) => self.step(order.pointers(&bytes, slot), level, index, most),
                Err(_) => self.step_in_sector(*block, slot, level, index, most),
            };
        }
        step
    }

    /// Falls back on the one sector that holds the pointer, when its block cannot be read whole.
    fn step_in_sector(
        &self,
        block: BlockNumber,
        slot: usize,
        level: u8,
        index: u64,
        most: u64,
    ) -> Run {
        let mut sector = [0xFF; 512];
        let (order, first) = (self.blocks.geometry.order, slot % 128);
        let read = self.blocks.read(block, (slot & !127) << 2, &mut sector);
        match read {
            Ok(()) => self.step(order.pointers(&sector, first), level, index, most),
            Err(error) => {
                let covered = self.step(order.pointers(&[0xFF; 512], first), level, index, most);
                Run { count: covered.count, place: Place::Lost(Fault::Unreadable(error)) }
            }
        }
    }

    /// Follows the first of `pointers`, and takes in the ones after it that continue its run.
    fn step(
        &self,
        mut pointers: impl Iterator<Item = u32>,
        level: u8,
        index: u64,
        most: u64,
    ) -> Run {
        let shift = self.blocks.size().reach_shift(level);
        let place = pointers.next().map_or(Place::Hole, |pointer| self.classify(pointer));
        let pointers = pointers.take(to_usize(most.saturating_sub(1) >> shift));
        let more = match &place {
            Place::Stored(first) if level == 0 => {
                let following = first.plus(1).0..self.blocks.present;
                pointers.zip(following).take_while(|(found, wanted)| found == wanted).count()
            }
            Place::Stored(_) => 0,
            Place::Hole => pointers.take_while(|&it| Pointer::from(it) == Pointer::Hole).count(),
            Place::Lost(_) => {
                pointers.take_while(|&it| matches!(self.classify(it), Place::Lost(_))).count()
            }
        };
        let covered = (more as u64).saturating_add(1).saturating_mul(1 << shift);
        let count = covered.saturating_sub(index & !(u64::MAX << shift));
        Run { count: count.min(most).max(1), place }
    }

    /// As [`Self::run_at`], but merged across pointer blocks.
    pub fn extent_at(&self, index: u64, most: u64) -> Run {
        let mut run = self.run_at(index, most);
        let per_block = self.blocks.size().reach(1);
        while run.count < most {
            let next_index = index.saturating_add(run.count);
            if !next_index.is_multiple_of(per_block) {
                break;
            }
            let next = self.run_at(next_index, most.saturating_sub(run.count));
            match (&run.place, &next.place) {
                (Place::Stored(a), Place::Stored(b)) if a.plus(run.count) == *b => {}
                (Place::Hole, Place::Hole) => {}
                _ => break,
            }
            run.count = run.count.saturating_add(next.count);
        }
        run
    }

    /// The block that holds a byte, in a tree that must not have a hole there.
    pub fn block_at(&self, offset: u64) -> Result<BlockNumber> {
        let index = self.blocks.size().index(offset);
        if index >= self.len() {
            fail!(Corrupt, "it has no block {index}");
        }
        match self.run_at(index, 1).place {
            Place::Stored(block) => Ok(block),
            Place::Hole => fail!(Corrupt, "its block {index} is missing"),
            Place::Lost(fault) => Err(fault.into()),
        }
    }

    /// Fills `buf` from `offset`, with one read for each extent. Holes are zeros.
    pub fn read(&self, mut buf: &mut [u8], mut offset: u64) -> Result<()> {
        let size = self.blocks.size();
        while !buf.is_empty() {
            let skip = size.within(offset);
            let wanted = size.blocks_for(skip.saturating_add(buf.len()) as u64);
            let run = self.extent_at(size.index(offset), wanted);
            let (piece, rest) = split_mut(buf, size.bytes(run.count).saturating_sub(skip as u64));
            match run.place {
                Place::Stored(block) => self.blocks.read(block, skip, piece)?,
                Place::Hole => piece.fill(0),
                Place::Lost(fault) => return Err(fault.into()),
            }
            offset = offset.saturating_add(piece.len() as u64);
            buf = rest;
        }
        Ok(())
    }
}
