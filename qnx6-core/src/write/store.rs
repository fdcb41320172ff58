//! A transaction's blocks: copy on write, buffering, and the order of the commit.

use std::io::Read;
use std::ops::Range;
use std::sync::Arc;

use super::allocator::Allocator;
use super::behind::WriteBehind;
use super::slots::{self, Slots};
use crate::bytes::{put, slice_mut, split_mut, to_u32, to_usize};
use crate::device::WritableDevice;
use crate::format::{BlockNumber, Root, Superblock, Timestamp};
use crate::read::View;
use crate::read::system::SystemArea;
use crate::tree::BitSet;
use crate::{Error, Result};

const STAGED_BYTES: u64 = 8 << 20;
const RUN_BYTES: usize = 512 << 10;

/// Where a changed block goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Zone {
    /// To a free block.
    Data,
    /// To its twin.
    System,
}

/// What must happen to the superblocks before the first block is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Opening {
    Due,
    Done,
    /// A new volume gets no superblock until it is complete.
    Unborn,
}

#[derive(Debug)]
pub(crate) struct Store {
    /// The volume as this transaction sees it.
    pub view: View,
    pub space: Allocator,
    pub system: SystemArea,
    /// System blocks that this transaction wrote.
    pub rehomed: BitSet,
    /// Counts changes, so that a failed operation can tell whether it made any.
    pub changes: u64,
    pub opening: Opening,
    /// In a rehearsal the content of files is neither read nor written.
    pub skip_content: bool,
    /// The device again, if it takes full buffers in the background.
    pub behind: Option<Arc<WriteBehind>>,
    device: Arc<dyn WritableDevice>,
    slots: Slots,
    active: Superblock,
    /// Consecutive blocks, from `run_start`, waiting to be written as one.
    run: Vec<u8>,
    run_len: usize,
    run_start: BlockNumber,
}

impl Store {
    pub fn new(
        device: Arc<dyn WritableDevice>,
        slots: Slots,
        view: View,
        system: SystemArea,
        space: Allocator,
    ) -> Self {
        Self {
            active: view.superblock.clone(),
            view,
            space,
            system,
            rehomed: BitSet::default(),
            changes: 0,
            opening: Opening::Due,
            skip_content: false,
            behind: None,
            device,
            slots,
            run: Vec::new(),
            run_len: 0,
            run_start: BlockNumber(0),
        }
    }

    pub fn take(&mut self, wanted: u64) -> Result<(BlockNumber, u64)> {
        self.changes = self.changes.wrapping_add(1);
        self.space.take(&self.view.blocks, wanted)
    }

    /// Takes one block and stages it, full of one byte.
    pub fn new_block(&mut self, byte: u8) -> Result<BlockNumber> {
        self.make_room()?;
        let (block, _) = self.take(1)?;
        self.view.blocks.stage(block, self.view.blocks.filled(byte));
        Ok(block)
    }

    pub fn release(&mut self, span: Range<u32>) -> Result<()> {
        self.changes = self.changes.wrapping_add(1);
        let mut reusable = Vec::new();
        self.space.release(&self.view.blocks, span, &mut reusable)?;
        reusable.into_iter().flatten().for_each(|it| self.view.blocks.forget(BlockNumber(it)));
        Ok(())
    }

    /// A block with this one's content that may be changed: itself, if this transaction made it.
    pub fn own(&mut self, block: BlockNumber, zone: Zone) -> Result<BlockNumber> {
        let mine = if zone == Zone::Data { &self.space.fresh } else { &self.rehomed };
        if mine.contains(block.0) {
            return Ok(block);
        }
        self.make_room()?;
        let bytes = self.view.blocks.cached(block)?;
        let home = if zone == Zone::Data {
            let (home, _) = self.take(1)?;
            self.release(block.span(1))?;
            home
        } else {
            let twin = self.system.twin(block);
            if block.0 >= self.system.end() || self.system.table.contains(twin.0) {
                fail!(Corrupt, "system block {block} has no free twin");
            }
            self.rehomed.insert(twin.0);
            twin
        };
        self.view.blocks.stage(home, bytes);
        Ok(home)
    }

    /// The bytes of a block that [`Self::own`] returned.
    pub fn edit(&mut self, block: BlockNumber) -> Result<&mut [u8]> {
        self.changes = self.changes.wrapping_add(1);
        self.make_room()?;
        if (self.run_start..self.run_end()).contains(&block) && !self.view.blocks.is_staged(block) {
            self.write_run()?;
        }
        self.view.blocks.edit(block)
    }

    fn run_end(&self) -> BlockNumber {
        self.run_start.plus(self.view.block_size().index(self.run_len as u64))
    }

    /// Room in the buffer for up to `count` blocks from `block`.
    fn run_space(&mut self, block: BlockNumber, count: u64) -> Result<&mut [u8]> {
        // Staged blocks lie between files. Zeros stand in for them, to keep the run in one piece.
        while self.behind.is_some()
            && (1..RUN_BYTES).contains(&self.run_len)
            && self.run_end() < block
            && self.view.blocks.is_staged(self.run_end())
        {
            self.run_space(self.run_end(), 1)?.fill(0);
        }
        if block != self.run_end() || self.run_len == RUN_BYTES {
            self.write_run()?;
            self.run_start = block;
        }
        let start = self.run_len;
        let len =
            to_usize(self.view.block_size().bytes(count)).min(RUN_BYTES.saturating_sub(start));
        self.run_len = start.saturating_add(len);
        self.run.resize(self.run.len().max(self.run_len), 0);
        Ok(slice_mut(&mut self.run, start, len).unwrap_or_default())
    }

    /// Fills freshly taken blocks with `len` bytes from `source`, and zeros after them.
    pub fn stream(
        &mut self,
        mut block: BlockNumber,
        mut len: u64,
        source: &mut dyn Read,
    ) -> Result<()> {
        let size = self.view.block_size();
        while len > 0 && !self.skip_content {
            let space = self.run_space(block, size.blocks_for(len))?;
            block = block.plus(size.index(space.len() as u64));
            let (content, padding) = split_mut(space, len);
            read_source(source, content)?;
            padding.fill(0);
            len = len.saturating_sub(content.len() as u64);
        }
        Ok(())
    }

    fn open(&mut self) -> Result<()> {
        if self.opening == Opening::Due {
            self.slots.level(&self.device, &self.active)?;
            self.opening = Opening::Done;
        }
        Ok(())
    }

    fn write_run(&mut self) -> Result<()> {
        if self.run_len > 0 {
            self.open()?;
            let address = self.view.blocks.geometry.address(self.run_start);
            match self.behind.as_ref().filter(|_| self.run_len == RUN_BYTES) {
                Some(behind) => behind
                    .hand_over(&mut self.run, address)
                    .map_err(|error| Error::io("cannot write to the image", error))?,
                None => slots::write(
                    &self.device,
                    split_mut(&mut self.run, self.run_len as u64).0,
                    address,
                )?,
            }
            self.run_len = 0;
        }
        Ok(())
    }

    /// Keeps memory bounded. No staged block belongs to the active snapshot, so any may go out early.
    pub fn make_room(&mut self) -> Result<()> {
        if self.view.blocks.staged_bytes() < STAGED_BYTES { Ok(()) } else { self.write_staged() }
    }

    pub fn write_staged(&mut self) -> Result<()> {
        // The buffer goes first: it may hold an earlier use of a block that is staged now.
        self.write_run()?;
        for (block, bytes) in self.view.blocks.take_staged() {
            put(self.run_space(block, 1)?, 0, &bytes);
        }
        self.write_run()
    }

    /// Changes the bitmap's word for the blocks from `64 * index`.
    pub fn edit_bitmap(&mut self, index: u32, change: impl FnOnce(u64) -> u64) -> Result<()> {
        let (size, offset) = (self.view.block_size(), u64::from(index) << 3);
        let mut root: Root = self.view.superblock.bitmap;
        let leaf = self.edit_leaf(&mut root, size.index(offset), Zone::System)?;
        if let Some(word) = leaf.get_mut(size.within(offset)..).and_then(|it| it.first_chunk_mut())
        {
            *word = change(u64::from_le_bytes(*word)).to_le_bytes();
        }
        self.view.superblock.bitmap = root;
        Ok(())
    }

    /// Enters what was taken and given up in the bitmap and the counter.
    pub fn settle_bitmap(&mut self) -> Result<()> {
        self.view.superblock.free_blocks = to_u32(self.space.free_after());
        let (fresh, freed) =
            (std::mem::take(&mut self.space.fresh), std::mem::take(&mut self.space.freed));
        fresh.words().try_for_each(|(index, bits)| self.edit_bitmap(index, |word| word | bits))?;
        freed.words().try_for_each(|(index, bits)| self.edit_bitmap(index, |word| word & !bits))
    }

    /// Runs the commit protocol.
    pub fn commit(mut self, time: Timestamp) -> Result<()> {
        let serial = self.active.next_serial()?;
        self.open()?;
        self.write_staged()?;
        slots::flush(&self.device)?;
        let mut new = self.view.superblock;
        (new.serial, new.commit_time) = (serial, time);
        new.seal();
        self.slots.publish(&self.device, &new)?;
        if self.opening == Opening::Unborn {
            // Falling back on an empty volume would be worse than having no previous snapshot.
            self.slots.level(&self.device, &new)?;
        }
        Ok(())
    }
}

pub(super) fn read_source(source: &mut dyn Read, buf: &mut [u8]) -> Result<()> {
    source.read_exact(buf).map_err(|error| match error.kind() {
        std::io::ErrorKind::UnexpectedEof => error!(Io, "the source ended before its stated size"),
        _ => Error::io("cannot read the source", error),
    })
}
