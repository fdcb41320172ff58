//! Hands out blocks that the active snapshot does not use.

use std::ops::Range;

use crate::Result;
use crate::bytes::to_u32;
use crate::format::BlockNumber;
use crate::read::{Bitmap, View};
use crate::tree::{BitSet, Blocks};

/// Bitmaps up to this many words are counted against the superblock before they are believed.
const COUNTED_WORDS: u32 = 1 << 17;
/// Free runs shorter than this are left to small files for as long as there are longer ones.
const GOOD_RUN_BYTES: u64 = 16 << 20;

/// What the active snapshot uses.
#[derive(Debug)]
enum Base {
    Bitmap(Bitmap),
    /// For a repair, which believes nothing, and recounts everything at its end.
    Known(BitSet),
}

#[derive(Debug)]
pub(crate) struct Allocator {
    base: Base,
    base_free: u64,
    /// Taken by this transaction, so they can be changed in place.
    pub fresh: BitSet,
    /// Given up by this transaction. The active snapshot needs them until the commit.
    pub freed: BitSet,
    range: Range<u32>,
    cursor: u32,
    good_run: u64,
}

impl Allocator {
    pub fn new(view: &View) -> Result<Self> {
        let mut bitmap = Bitmap::new(&view.blocks, &view.superblock);
        let (covered, words) = (bitmap.covered, bitmap.words());
        let stated = u64::from(view.superblock.free_blocks);
        if words <= COUNTED_WORDS {
            let mut free = 0u64;
            for index in 0..words {
                let word = bitmap.word(&view.blocks, index)? | bitmap.padding(index);
                free = free.saturating_add(word.count_zeros().into());
            }
            let uncovered = view.superblock.blocks.saturating_sub(covered);
            if !(free..=free.saturating_add(uncovered.into())).contains(&stated) {
                fail!(
                    Corrupt,
                    "the bitmap has {free} free blocks, and the superblock says {stated}"
                );
            }
        }
        let mut this = Self::with(Base::Bitmap(bitmap), stated, view, covered);
        if let Some(block) = this.find(&view.blocks, 0..view.floor, false)? {
            fail!(Corrupt, "the bitmap calls block {block} of the system area free");
        }
        Ok(this)
    }

    /// An allocator that avoids exactly these blocks.
    pub fn avoiding(view: &View, mut busy: BitSet) -> Self {
        let covered = Bitmap::new(&view.blocks, &view.superblock).covered;
        busy.insert_range(0..view.floor);
        let free = u64::from(covered).saturating_sub(busy.len());
        Self::with(Base::Known(busy), free, view, covered)
    }

    fn with(base: Base, base_free: u64, view: &View, covered: u32) -> Self {
        // On a volume that was filled from the front, the free space starts about here.
        let cursor = covered.saturating_sub(to_u32(base_free)).max(view.floor);
        let good_run = view.block_size().index(GOOD_RUN_BYTES);
        let (fresh, freed) = Default::default();
        Self { base, base_free, fresh, freed, range: view.floor..covered, cursor, good_run }
    }

    /// How many more blocks this transaction can take.
    pub fn available(&self) -> u64 {
        self.base_free.saturating_sub(self.fresh.len())
    }

    /// How many blocks will be free after the commit.
    pub fn free_after(&self) -> u64 {
        self.available().saturating_add(self.freed.len())
    }

    /// The first block of a range that is taken, or that is not.
    fn find(&mut self, blocks: &Blocks, range: Range<u32>, taken: bool) -> Result<Option<u32>> {
        let mut mask = u64::MAX << (range.start % 64);
        for index in range.start / 64..range.end.div_ceil(64) {
            let word = self.fresh.word(index)
                | match &mut self.base {
                    Base::Bitmap(bitmap) => bitmap.word(blocks, index)?,
                    Base::Known(busy) => busy.word(index),
                };
            let matches = mask & if taken { word } else { !word };
            if matches != 0 {
                return Ok(
                    Some(index << 6 | matches.trailing_zeros()).filter(|it| range.contains(it))
                );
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
            while let Some(first) = self.find(blocks, rest.clone(), false)? {
                let most = first.saturating_add(to_u32(wanted)).min(end);
                let run = first..self.find(blocks, first..most, true)?.unwrap_or(most);
                if run.len() as u64 >= wanted.min(self.good_run) {
                    return Ok(Some(run));
                }
                rest.start = run.end;
                best = best.into_iter().chain([run]).max_by_key(ExactSizeIterator::len);
            }
        }
        // Ask for less from now on, so that only a few searches cover the whole volume.
        self.good_run = (best.as_ref().map_or(0, |run| run.len() as u64) / 2).max(1);
        Ok(best)
    }

    pub fn shortage(&self, wanted: u64) -> crate::Error {
        let (available, freed) = (self.available(), self.freed.len());
        let mut message =
            format!("no space: {wanted} more blocks are needed, and {available} are free");
        if freed > 0 {
            message = format!(
                "{message}; the {freed} that this change frees can be used only after its commit, \
                 so remove files in a commit of their own first"
            );
        }
        error!(NoSpace, "{message}")
    }

    /// Gives blocks up, and lists in `reusable` those that this transaction had taken.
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
                if outside || self.find(blocks, part.clone(), false)?.is_some() {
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
