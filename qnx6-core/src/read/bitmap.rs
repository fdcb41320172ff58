//! Reads the allocation bitmap, 64 blocks at a time.

use std::sync::Arc;

use crate::Result;
use crate::bytes::{slice, to_u32};
use crate::format::{Root, Superblock};
use crate::tree::{BitSet, Blocks, Claims, Tree};

#[derive(Debug)]
pub(crate) struct Bitmap {
    root: Root,
    /// The blocks that have a bit. A size that was rounded down can leave up to seven without.
    pub covered: u32,
    current: Option<(u64, Arc<[u8]>)>,
}

impl Bitmap {
    pub fn new(blocks: &Blocks, superblock: &Superblock) -> Self {
        let size = blocks.size();
        let bits = size.bytes(size.blocks_for(superblock.bitmap_size(size))).saturating_mul(8);
        Self {
            root: superblock.bitmap,
            covered: to_u32(bits).min(superblock.blocks),
            current: None,
        }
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
        let leaf = blocks.size().index(offset);
        let bytes = match &mut self.current {
            Some((held, bytes)) if *held == leaf => bytes,
            current => {
                let read = || blocks.cached(Tree::new(blocks, &self.root, 0)?.block_at(offset)?);
                &mut current.insert((leaf, read().map_err(|it| it.within("the bitmap"))?)).1
            }
        };
        let raw = slice(bytes, blocks.size().within(offset), 8).and_then(|it| it.try_into().ok());
        Ok(raw.map_or(u64::MAX, u64::from_le_bytes))
    }

    /// The blocks that are marked as in use, among those that the image holds.
    pub fn load(&mut self, blocks: &Blocks) -> Result<BitSet> {
        let claimed =
            Tree::new(blocks, &self.root, 0).and_then(|it| Claims::new(blocks).claim(&it));
        claimed.map_err(|error| error.within("the bitmap"))?;
        let mut used = BitSet::default();
        for index in 0..self.words().min(blocks.present.div_ceil(64)) {
            used.set_word(index, self.word(blocks, index)? & !self.padding(index));
        }
        Ok(used)
    }
}
