//! Reads the allocation bitmap, 64 blocks at a time. A part that cannot be reached is an error, and
//! never reads as free or as used.

use std::sync::Arc;

use super::View;
use super::system::Half;
use crate::Result;
use crate::format::{Root, Superblock};
use crate::tree::{BitSet, Blocks, Claims, Tree};

#[derive(Debug)]
pub(crate) struct Bitmap {
    root: Root,
    /// The blocks that have a bit. A size that was rounded down can leave up to seven without.
    pub covered: u32,
    current: Option<Leaf>,
}

#[derive(Debug)]
struct Leaf {
    index: u64,
    bytes: Arc<[u8]>,
}

impl Bitmap {
    pub fn new(blocks: &Blocks, superblock: &Superblock) -> Self {
        let size = blocks.size();
        let stored_bytes = size.bytes(size.blocks_for(superblock.bitmap_size(size)));
        let bits = u32::try_from(stored_bytes << 3);
        let covered = bits.map_or(superblock.blocks, |bits| bits.min(superblock.blocks));
        Self { root: superblock.bitmap, covered, current: None }
    }

    /// The number of words that hold a block's bit.
    pub fn words(&self) -> u32 {
        self.covered.div_ceil(64)
    }

    /// The bits of a word that stand for no block.
    pub fn padding(&self, index: u32) -> u64 {
        BitSet::bits_from(self.covered, index)
    }

    /// The bits of the blocks from `64 * index`, as they are stored.
    pub fn word(&mut self, blocks: &Blocks, index: u32) -> Result<u64> {
        let offset = u64::from(index) << 3;
        let index = blocks.size().index(offset);
        let leaf = match &mut self.current {
            Some(leaf) if leaf.index == index => leaf,
            current => {
                let read = || blocks.cached(Tree::new(blocks, &self.root, 0)?.block_at(offset)?);
                let bytes = read().map_err(|error| error.within("the bitmap"))?;
                current.insert(Leaf { index, bytes })
            }
        };
        match leaf.bytes.get(blocks.size().within(offset)..).and_then(<[u8]>::first_chunk) {
            Some(raw) => Ok(u64::from_le_bytes(*raw)),
            None => fail!(Corrupt, "the bitmap has no word at byte {offset}"),
        }
    }

    /// Fails unless the superblock's count of free blocks is one that this bitmap can have.
    pub fn check_count(&mut self, blocks: &Blocks, superblock: &Superblock) -> Result<()> {
        let mut free = 0u64;
        for index in 0..self.words() {
            let bits = self.word(blocks, index)? | self.padding(index);
            free = free.saturating_add(bits.count_zeros().into());
        }
        let stated = superblock.free_blocks;
        let uncovered = (self.covered..superblock.blocks).len() as u64;
        // Holes count against free space, and the count may include them.
        let least = if superblock.allows_holes() { 0 } else { free };
        if !(least..=free.saturating_add(uncovered)).contains(&stated.into()) {
            fail!(Corrupt, "the bitmap has {free} free blocks, and the superblock says {stated}");
        }
        Ok(())
    }

    /// The block after the last one that is marked as in use.
    pub fn used_end(&mut self, blocks: &Blocks) -> Result<u32> {
        Claims::new(blocks).claim(&Tree::new(blocks, &self.root, 0)?)?;
        for index in (0..self.words()).rev() {
            let used = self.word(blocks, index)? & !self.padding(index);
            if let Some(last) = BitSet::runs_of_word(index, used).last() {
                return Ok(last.end);
            }
        }
        Ok(0)
    }

    /// The blocks in use, if the bitmap marks the system area and has the count that the superblock
    /// states. That count is under a checksum, so a bitmap of zeros, ones or noise fails here.
    pub fn load_verified(view: &View, half: Half) -> Option<BitSet> {
        let (mut bitmap, superblock) =
            (Self::new(&view.blocks, &view.superblock), &view.superblock);
        let marked = bitmap.load(&view.blocks).ok()?;
        let unexplained = u64::from(superblock.counted_blocks()).checked_sub(marked.len())?;
        // The count may include holes, and the last few blocks, which may have no bit.
        let uncovered = (bitmap.covered..superblock.blocks).len() as u64;
        let holes = if superblock.allows_holes() { superblock.sparse_blocks } else { 0 };
        let explains = |holes: u32| {
            unexplained.checked_sub(holes.into()).is_some_and(|rest| rest <= uncovered)
        };
        (marked.covers(0..half.end()) && (explains(0) || explains(holes))).then_some(marked)
    }

    /// The blocks that are marked as in use, among those that the image holds.
    pub fn load(&mut self, blocks: &Blocks) -> Result<BitSet> {
        let claimed =
            Tree::new(blocks, &self.root, 0).and_then(|tree| Claims::new(blocks).claim(&tree));
        claimed.map_err(|error| error.within("the bitmap"))?;
        let mut used = BitSet::default();
        for index in 0..self.words().min(blocks.present.div_ceil(64)) {
            used.set_word(index, self.word(blocks, index)? & !self.padding(index));
        }
        Ok(used)
    }
}
