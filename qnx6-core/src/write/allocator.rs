//! Hands out blocks that the active snapshot does not use.
//!
//! A block that a transaction frees is not handed out again before the commit, because a power cut
//! would bring back the snapshot that needs it. The exception is a block that the same transaction
//! allocated.

use std::ops::Range;

use crate::Result;
use crate::format::BlockNumber;
use crate::read::{Bitmap, View};
use crate::tree::{BitSet, Blocks};

/// Free runs shorter than this are left to small files for as long as there are longer ones.
const GOOD_RUN_BYTES: u64 = 16 << 20;

/// What the active snapshot uses.
#[derive(Debug)]
enum Base {
    Bitmap(Bitmap),
    /// An explicit set of blocks, for a repair or a resize. Both write a new bitmap at the end.
    Known(BitSet),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Taken,
    Free,
}

#[derive(Debug)]
pub(crate) struct Allocator {
    base: Base,
    base_free: u32,
    /// Allocated by this transaction, so they can be changed in place.
    pub fresh: BitSet,
    /// Freed by this transaction. The active snapshot needs them until the commit.
    pub freed: BitSet,
    range: Range<u32>,
    cursor: u32,
    good_run: u64,
}

impl Allocator {
    /// An allocator that trusts the bitmap and the count of free blocks.
    pub fn new(view: &View) -> Result<Self> {
        let bitmap = Bitmap::new(&view.blocks, &view.superblock);
        let covered = bitmap.covered;
        let mut this = Self::with(Base::Bitmap(bitmap), view.superblock.free_blocks, view, covered);
        if let Some(block) = this.find(&view.blocks, 0..view.floor, State::Free)? {
            fail!(Corrupt, "the bitmap calls block {block} of the system area free");
        }
        Ok(this)
    }

    /// An allocator that avoids exactly these blocks.
    pub fn avoiding(view: &View, mut busy: BitSet) -> Self {
        let covered = Bitmap::new(&view.blocks, &view.superblock).covered;
        busy.insert_range(0..view.floor);
        let free = covered.saturating_sub(busy.count(0..covered));
        Self::with(Base::Known(busy), free, view, covered)
    }

    /// An allocator that hands out the blocks of a range that are not busy, lowest first.
    pub fn within(range: Range<u32>, busy: BitSet, size: crate::BlockSize) -> Self {
        let base_free =
            range.end.saturating_sub(range.start).saturating_sub(busy.count(range.clone()));
        let (fresh, freed) = Default::default();
        Self {
            base: Base::Known(busy),
            base_free,
            fresh,
            freed,
            cursor: range.start,
            range,
            good_run: size.index(GOOD_RUN_BYTES),
        }
    }

    fn with(base: Base, base_free: u32, view: &View, covered: u32) -> Self {
        // On a volume that was filled from the front, the free space starts about here.
        let cursor = covered.saturating_sub(base_free).max(view.floor);
        let good_run = view.block_size().index(GOOD_RUN_BYTES);
        let (fresh, freed) = Default::default();
        Self { base, base_free, fresh, freed, range: view.floor..covered, cursor, good_run }
    }

    /// Goes on where the allocator of the commit before has stopped.
    pub fn continue_from(&mut self, before: &Self) {
        self.cursor = before.cursor;
    }

    /// How many more blocks this transaction can take.
    pub fn available(&self) -> u64 {
        u64::from(self.base_free).saturating_sub(self.fresh.len())
    }

    /// How many blocks will be free after the commit.
    pub fn free_after(&self) -> u64 {
        self.available().saturating_add(self.freed.len())
    }

    /// The first block of a range that is in this state.
    fn find(&mut self, blocks: &Blocks, range: Range<u32>, wanted: State) -> Result<Option<u32>> {
        let mut mask = u64::MAX << (range.start % 64);
        for index in range.start / 64..range.end.div_ceil(64) {
            let word = self.fresh.word(index)
                | match &mut self.base {
                    Base::Bitmap(bitmap) => bitmap.word(blocks, index)?,
                    Base::Known(busy) => busy.word(index),
                };
            let matches = mask & if wanted == State::Taken { word } else { !word };
            if matches != 0 {
                let block = index << 6 | matches.trailing_zeros();
                return Ok(range.contains(&block).then_some(block));
            }
            mask = u64::MAX;
        }
        Ok(None)
    }

    /// Takes a run of from 1 to `wanted` blocks.
    pub fn take(&mut self, blocks: &Blocks, wanted: u64) -> Result<(BlockNumber, u64)> {
        let run = self.search(blocks, wanted)?.filter(|run| run.len() as u64 <= self.available());
        let Some(run) = run else { return Err(self.shortage(wanted)) };
        self.cursor = run.end;
        self.fresh.insert_range(run.clone());
        Ok((BlockNumber(run.start), run.len() as u64))
    }

    fn search(&mut self, blocks: &Blocks, wanted: u64) -> Result<Option<Range<u32>>> {
        let mut best: Option<Range<u32>> = None;
        let Range { start, end } = self.range;
        for mut rest in [self.cursor..end, start..self.cursor.min(end)] {
            while let Some(first) = self.find(blocks, rest.clone(), State::Free)? {
                let most = first.saturating_add(u32::try_from(wanted).unwrap_or(u32::MAX)).min(end);
                let run = first..self.find(blocks, first..most, State::Taken)?.unwrap_or(most);
                if run.len() as u64 >= wanted.min(self.good_run) {
                    return Ok(Some(run));
                }
                rest.start = run.end;
                best = best.into_iter().chain([run]).max_by_key(ExactSizeIterator::len);
            }
        }
        // Accept shorter runs from now on, so that few searches have to scan the whole volume.
        self.good_run = (best.as_ref().map_or(0, |run| run.len() as u64) / 2).max(1);
        Ok(best)
    }

    pub fn shortage(&self, wanted: u64) -> crate::Error {
        let (available, freed) = (self.available(), self.freed.len());
        let mut message =
            format!("no space: {wanted} more blocks are needed, and {available} are free");
        if freed > 0 {
            message = format!(
                "{message}; the {freed} that this change frees can be used only after its commit"
            );
        }
        error!(NoSpace, "{message}").with_remedy(crate::Remedy::MakeRoom)
    }

    /// Frees blocks. Those that this transaction allocated are free at once, and are added to
    /// `reusable`.
    pub fn release(
        &mut self,
        blocks: &Blocks,
        span: Range<u32>,
        reusable: &mut Vec<Range<u32>>,
    ) -> Result<()> {
        let parts: Vec<_> = self.fresh.split(span).collect();
        for (part, fresh) in parts {
            if fresh {
                self.fresh.remove_range(part.clone());
                reusable.push(part);
            } else if matches!(self.base, Base::Bitmap(_)) {
                let outside = part.start < self.range.start || part.end > self.range.end;
                if outside || self.find(blocks, part.clone(), State::Free)?.is_some() {
                    fail!(
                        Corrupt,
                        "a block from {} on is in use but not in the bitmap",
                        part.start
                    );
                } else if self.freed.insert_range(part.clone()) > 0 {
                    fail!(Corrupt, "a block from {} on has two owners", part.start);
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ErrorKind;
    use crate::write::fixture::fresh_volume;

    /// 240 blocks, of which the system area and the two directories take the first 20.
    fn allocator() -> (crate::Volume, Allocator) {
        let volume = fresh_volume();
        let allocator = Allocator::new(volume.view()).unwrap();
        assert_eq!((volume.view().floor, allocator.available()), (18, 220));
        (volume, allocator)
    }

    #[test]
    fn runs_follow_one_another_until_none_is_left() {
        let (volume, mut space) = allocator();
        let blocks = &volume.view().blocks;
        assert_eq!(space.take(blocks, 100).unwrap(), (BlockNumber(20), 100));
        assert_eq!(space.take(blocks, 500).unwrap(), (BlockNumber(120), 120));
        assert_eq!(space.take(blocks, 1).unwrap_err().kind(), ErrorKind::NoSpace);
    }

    #[test]
    fn only_the_transactions_own_blocks_come_back_before_the_commit() {
        let (volume, mut space) = allocator();
        let (blocks, mut reusable) = (&volume.view().blocks, Vec::new());
        space.take(blocks, 220).unwrap();
        space.release(blocks, 19..22, &mut reusable).unwrap();
        assert_eq!((reusable.pop(), space.available(), space.free_after()), (Some(20..22), 2, 3));
        assert_eq!(space.take(blocks, 3).unwrap(), (BlockNumber(20), 2));
    }

    #[test]
    fn a_block_that_is_free_or_given_up_already_cannot_be_given_up() {
        let (volume, mut space) = allocator();
        let mut release = |span| space.release(&volume.view().blocks, span, &mut Vec::new());
        assert!(release(18..19).is_ok());
        for span in [18..19, 19..21, 17..18, 240..241] {
            assert_eq!(release(span).unwrap_err().kind(), ErrorKind::Corrupt);
        }
    }

    #[test]
    fn a_long_run_is_preferred_to_a_nearer_short_one() {
        let (volume, _) = allocator();
        let mut busy = BitSet::default();
        for span in [18..30, 33..100, 110..240] {
            busy.insert_range(span);
        }
        let mut space = Allocator::avoiding(volume.view(), busy);
        assert_eq!(space.take(&volume.view().blocks, 8).unwrap(), (BlockNumber(100), 8));
        assert_eq!(space.take(&volume.view().blocks, 5).unwrap(), (BlockNumber(30), 3));
    }
}
