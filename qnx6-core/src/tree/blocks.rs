//! A volume's blocks: the device, a small cache, and the blocks that a writer has staged.
//!
//! Every read sees the staged blocks, so a transaction reads its own changes with the reader's code.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};

use crate::bytes::{lock, slice, split_mut, to_usize};
use crate::device::{Device, read_around_errors};
use crate::format::{BlockNumber, BlockSize, Geometry};
use crate::span::Span;
use crate::{Error, ErrorKind, Result};

const CACHE_BYTES: u64 = 1 << 20;

type CacheSlot = Mutex<Option<(BlockNumber, Arc<[u8]>)>>;

#[derive(Debug)]
pub(crate) struct Blocks {
    pub device: Arc<dyn Device>,
    pub geometry: Geometry,
    /// How many of the volume's blocks the device holds, in whole or in part.
    pub present: u32,
    /// Pointer and table blocks, each in the one slot that its number selects.
    cache: Vec<CacheSlot>,
    /// Changed blocks that are not on the device yet. A reader has none.
    staged: HashMap<BlockNumber, Arc<[u8]>>,
}

impl Blocks {
    pub fn new(device: Arc<dyn Device>, geometry: Geometry) -> Self {
        // An odd count keeps pointer blocks at regular distances out of one another's slots.
        let slots = geometry.block_size.index(CACHE_BYTES).min(256) | 1;
        let cache = (0..slots).map(|_| Mutex::new(None)).collect();
        let held = device.size().saturating_sub(geometry.address(BlockNumber(0)));
        let held_blocks = u32::try_from(geometry.block_size.blocks_for(held));
        let present = held_blocks.map_or(geometry.blocks, |held| held.min(geometry.blocks));
        Self { device, geometry, present, cache, staged: HashMap::new() }
    }

    pub fn size(&self) -> BlockSize {
        self.geometry.block_size
    }

    pub fn present_bytes(&self) -> u64 {
        self.size().bytes(self.present)
    }

    /// The offset of a block in the whole image.
    pub fn image_offset(&self, block: BlockNumber) -> u64 {
        crate::device::image_offset(&*self.device, self.geometry.address(block))
    }

    /// Reads from `skip` bytes into `block`, running on into the blocks after it.
    pub fn read(&self, mut block: BlockNumber, mut skip: usize, mut buf: &mut [u8]) -> Result<()> {
        if self.staged.is_empty() {
            return self.read_device(block, skip, buf);
        }
        while !buf.is_empty() {
            let rest_of_block = self.size().len().saturating_sub(skip);
            let (piece, rest) = split_mut(buf, rest_of_block as u64);
            match self.staged.get(&block).and_then(|bytes| slice(bytes, skip, piece.len())) {
                Some(bytes) => piece.copy_from_slice(bytes),
                None => self.read_device(block, skip, piece)?,
            }
            (block, skip, buf) = (block.plus(1), 0, rest);
        }
        Ok(())
    }

    /// Reads from the start of `block` on. Sectors that fail become zeros, and `lost` gets the place
    /// in `buf` and the cause of each.
    pub fn read_around_errors(
        &self,
        block: BlockNumber,
        buf: &mut [u8],
        lost: &mut dyn FnMut(Span, Error),
    ) {
        if !self.staged.is_empty() && self.read(block, 0, buf).is_ok() {
            return;
        }
        read_around_errors(
            &self.device,
            buf,
            self.geometry.address(block),
            &mut |start, len, error| {
                let place = Span::between(start as u64, start.saturating_add(len) as u64);
                lost(place, Self::unreadable(block.plus(self.size().index(place.start())), error));
            },
        );
    }

    /// A block's part at `skip` that a record of `N` bytes takes up. Blocks hold whole records.
    pub fn record_mut<const N: usize>(block: &mut [u8], skip: usize) -> Result<&mut [u8; N]> {
        let record = block.get_mut(skip..).and_then(<[u8]>::first_chunk_mut);
        record.ok_or_else(|| {
            error!(Corrupt, "no record of {N} bytes starts {skip} bytes into a block")
        })
    }

    fn read_device(&self, block: BlockNumber, skip: usize, buf: &mut [u8]) -> Result<()> {
        let address = self.geometry.address_in(block, skip);
        self.device.read_exact_at(buf, address).map_err(|error| Self::unreadable(block, error))
    }

    pub fn unreadable(block: BlockNumber, error: io::Error) -> Error {
        Error::caused(ErrorKind::Unreadable, format_args!("cannot read block {block}"), error)
    }

    fn slot(&self, block: BlockNumber) -> Option<&CacheSlot> {
        self.cache.get(to_usize(block.get()).checked_rem(self.cache.len())?)
    }

    /// A whole block, kept for the next call.
    pub fn cached(&self, block: BlockNumber) -> Result<Arc<[u8]>> {
        if let Some(bytes) = self.staged.get(&block) {
            return Ok(Arc::clone(bytes));
        }
        let slot = self.slot(block);
        if let Some((held, bytes)) = slot.and_then(|slot| lock(slot).clone())
            && held == block
        {
            return Ok(bytes);
        }
        let mut bytes = self.filled(0);
        self.read_device(block, 0, Arc::make_mut(&mut bytes))?;
        if let Some(slot) = slot {
            *lock(slot) = Some((block, Arc::clone(&bytes)));
        }
        Ok(bytes)
    }

    /// Reads a record through the cache, or alone if the rest of its block is unreadable.
    pub fn read_record(&self, block: BlockNumber, skip: usize, record: &mut [u8]) -> Result<()> {
        let whole = self.cached(block);
        match whole.iter().find_map(|bytes| slice(bytes, skip, record.len())) {
            Some(bytes) => record.copy_from_slice(bytes),
            None => self.read(block, skip, record)?,
        }
        Ok(())
    }

    pub fn filled(&self, byte: u8) -> Arc<[u8]> {
        std::iter::repeat_n(byte, self.size().len()).collect()
    }

    /// Gives a block new content in memory.
    pub fn stage(&mut self, block: BlockNumber, bytes: Arc<[u8]>) {
        self.forget(block);
        self.staged.insert(block, bytes);
    }

    /// Stages a block as it is, for changing.
    pub fn edit(&mut self, block: BlockNumber) -> Result<&mut [u8]> {
        let bytes = self.cached(block)?;
        // With no other holder, the bytes are changed in place.
        self.uncache(block);
        Ok(Arc::make_mut(self.staged.entry(block).or_insert(bytes)))
    }

    /// Drops what memory holds of a block.
    pub fn forget(&mut self, block: BlockNumber) {
        self.staged.remove(&block);
        self.uncache(block);
    }

    fn uncache(&self, block: BlockNumber) {
        if let Some(slot) = self.slot(block) {
            lock(slot).take_if(|(held, _)| *held == block);
        }
    }

    pub fn is_staged(&self, block: BlockNumber) -> bool {
        self.staged.contains_key(&block)
    }

    pub fn staged_bytes(&self) -> u64 {
        self.size().bytes(self.staged.len() as u64)
    }

    /// Hands over the staged blocks, in order, to be written.
    pub fn take_staged(&mut self) -> Vec<(BlockNumber, Arc<[u8]>)> {
        let mut staged: Vec<_> = self.staged.drain().collect();
        staged.sort_unstable_by_key(|(block, _)| *block);
        staged
    }
}
