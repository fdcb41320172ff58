//! A volume's blocks: the device, a small cache, and the blocks that a writer has staged.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};

use crate::bytes::{lock, put, slice, split_mut, to_u32, to_usize};
use crate::device::Device;
use crate::format::{BlockNumber, BlockSize, Geometry};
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
        let bytes = device.size().saturating_sub(geometry.address(BlockNumber(0)));
        let present = to_u32(geometry.block_size.blocks_for(bytes)).min(geometry.blocks);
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
        self.device.origin().saturating_add(self.geometry.address(block))
    }

    /// Reads from `skip` bytes into `block`, running on into the blocks after it.
    pub fn read(&self, mut block: BlockNumber, mut skip: usize, mut buf: &mut [u8]) -> Result<()> {
        if self.staged.is_empty() {
            return self.read_device(block, skip, buf);
        }
        while !buf.is_empty() {
            let (piece, rest) = split_mut(buf, self.size().len().saturating_sub(skip) as u64);
            match self.staged.get(&block).and_then(|bytes| slice(bytes, skip, piece.len())) {
                Some(bytes) => piece.copy_from_slice(bytes),
                None => self.read_device(block, skip, piece)?,
            }
            (block, skip, buf) = (block.plus(1), 0, rest);
        }
        Ok(())
    }

    fn read_device(&self, block: BlockNumber, skip: usize, buf: &mut [u8]) -> Result<()> {
        let address = self.geometry.address(block).saturating_add(skip as u64);
        self.device.read_exact_at(buf, address).map_err(|error| Self::unreadable(block, error))
    }

    pub fn unreadable(block: BlockNumber, error: io::Error) -> Error {
        Error::caused(ErrorKind::Unreadable, format_args!("cannot read block {block}"), error)
    }

    fn slot(&self, block: BlockNumber) -> Option<&CacheSlot> {
        self.cache.get(to_usize(block.0).checked_rem(self.cache.len())?)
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
        let Ok(bytes) = self.cached(block) else { return self.read(block, skip, record) };
        put(record, 0, bytes.get(skip..).unwrap_or_default());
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
        if !self.staged.contains_key(&block) {
            let bytes = self.cached(block)?;
            self.stage(block, bytes);
        }
        Ok(self.staged.get_mut(&block).map(Arc::make_mut).unwrap_or_default())
    }

    /// Drops what memory holds of a block.
    pub fn forget(&mut self, block: BlockNumber) {
        self.staged.remove(&block);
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
