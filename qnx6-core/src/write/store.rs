//! A transaction's blocks: copy on write, buffering, and the order of the commit.
//!
//! [`Store::own`] is the only way to a block that may be changed, and it never gives one of the
//! active snapshot. So whatever is staged may go to the device at any time, in any order.

use std::io::Read;
use std::ops::Range;
use std::sync::Arc;

use super::allocator::Allocator;
use super::behind::WriteBehind;
use super::run::RunBuffer;
use super::slots::{self, Slots};
use crate::bytes::split_mut;
use crate::count::Tally;
use crate::device::WritableDevice;
use crate::format::{BlockNumber, Root, Superblock, Timestamp};
use crate::read::View;
use crate::read::system::SystemArea;
use crate::span::Span;
use crate::tree::{BitSet, Blocks};
use crate::{Error, Result};

const STAGED_BYTES: u64 = 8 << 20;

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
    /// The previous snapshot is the only other copy of something, and must last until the commit.
    /// The allocator keeps off its blocks, and system blocks go to free ones instead of their twins.
    Sparing,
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
    pub changes: Tally,
    pub opening: Opening,
    /// In a rehearsal the content of files is neither read nor written.
    pub skip_content: bool,
    /// The device again, if it takes full buffers in the background.
    pub behind: Option<Arc<WriteBehind>>,
    device: Arc<dyn WritableDevice>,
    slots: Slots,
    /// The superblock on the device.
    pub active: Superblock,
    run: RunBuffer,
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
            run: RunBuffer::new(view.block_size()),
            view,
            space,
            system,
            rehomed: BitSet::default(),
            changes: Tally::default(),
            opening: Opening::Due,
            skip_content: false,
            behind: None,
            device,
            slots,
        }
    }

    pub fn take(&mut self, wanted: u64) -> Result<(BlockNumber, u64)> {
        self.changes.add(1);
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
        self.changes.add(1);
        let mut reusable = Vec::new();
        self.space.release(&self.view.blocks, span, &mut reusable)?;
        reusable
            .into_iter()
            .flatten()
            .for_each(|block| self.view.blocks.forget(BlockNumber(block)));
        Ok(())
    }

    /// A block with this one's content that may be changed: itself, if this transaction made it.
    pub fn own(&mut self, block: BlockNumber, zone: Zone) -> Result<BlockNumber> {
        let mine = if zone == Zone::Data { &self.space.fresh } else { &self.rehomed };
        if mine.contains(block.get()) {
            return Ok(block);
        }
        self.make_room()?;
        let bytes = self.view.blocks.cached(block)?;
        let home = if zone == Zone::Data {
            let (home, _) = self.take(1)?;
            self.release(block.span(1))?;
            home
        } else if self.opening == Opening::Sparing {
            self.spill()?
        } else {
            let twin = self.system.twin(block);
            if block.get() >= self.system.end() || self.system.table.contains(twin.get()) {
                fail!(Corrupt, "system block {block} has no free twin");
            }
            self.rehomed.insert(twin.get());
            twin
        };
        self.view.blocks.stage(home, bytes);
        Ok(home)
    }

    /// A free block for a system block to stay in until the next commit.
    pub fn spill(&mut self) -> Result<BlockNumber> {
        let (home, _) = self.take(1)?;
        self.rehomed.insert(home.get());
        Ok(home)
    }

    /// The bytes of a block that [`Self::own`] returned.
    pub fn edit(&mut self, block: BlockNumber) -> Result<&mut [u8]> {
        self.changes.add(1);
        self.make_room()?;
        if self.run.holds(block) && !self.view.blocks.is_staged(block) {
            self.write_run()?;
        }
        self.view.blocks.edit(block)
    }

    /// Room in the buffer for from 1 to `count` blocks from `block`.
    fn run_space(&mut self, block: BlockNumber, count: u64) -> Result<&mut [u8]> {
        // Staged blocks lie between files. Zeros stand in for them, to keep the run in one piece.
        while self.behind.is_some()
            && let Some(next) = self.run.next_block()
            && next < block
            && self.view.blocks.is_staged(next)
        {
            self.run.extend(next, 1).fill(0);
        }
        if self.run.next_block() != Some(block) {
            self.write_run()?;
        }
        Ok(self.run.extend(block, count))
    }

    /// Fills freshly taken blocks with `len` bytes from `source`, and zeros after them.
    pub fn stream(
        &mut self,
        mut block: BlockNumber,
        len: u64,
        source: &mut dyn Read,
    ) -> Result<()> {
        let size = self.view.block_size();
        let mut rest = Span::between(0, len);
        while !rest.is_empty() && !self.skip_content {
            let space = self.run_space(block, size.blocks_for(rest.len()))?;
            block = block.plus(size.index(space.len() as u64));
            let (content, padding) = split_mut(space, rest.take(space.len() as u64).len());
            read_source(source, content)?;
            padding.fill(0);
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
        let Some(first) = self.run.first_block() else { return Ok(()) };
        self.open()?;
        self.run.write(
            &*self.device,
            self.behind.as_deref(),
            self.view.blocks.geometry.address(first),
        )
    }

    /// Keeps memory bounded. No staged block belongs to the active snapshot, so any may go out early.
    pub fn make_room(&mut self) -> Result<()> {
        if self.view.blocks.staged_bytes() < STAGED_BYTES { Ok(()) } else { self.write_staged() }
    }

    pub fn write_staged(&mut self) -> Result<()> {
        // The buffer goes first: it may hold an earlier use of a block that is staged now.
        self.write_run()?;
        for (block, bytes) in self.view.blocks.take_staged() {
            self.run_space(block, 1)?.copy_from_slice(&bytes);
        }
        self.write_run()
    }

    /// Changes the bitmap's word for the blocks from `64 * index`.
    pub fn edit_bitmap(&mut self, index: u32, change: impl FnOnce(u64) -> u64) -> Result<()> {
        let (size, offset) = (self.view.block_size(), u64::from(index) << 3);
        let mut root: Root = self.view.superblock.bitmap;
        let leaf = self.edit_leaf(&mut root, size.index(offset), Zone::System)?;
        let word = Blocks::record_mut(leaf, size.within(offset))?;
        *word = change(u64::from_le_bytes(*word)).to_le_bytes();
        self.view.superblock.bitmap = root;
        Ok(())
    }

    /// Enters what was taken and given up in the bitmap and the counter.
    pub fn settle_bitmap(&mut self) -> Result<()> {
        let (free, superblock) = (self.space.free_after(), &mut self.view.superblock);
        superblock.free_blocks = match u32::try_from(free) {
            Ok(free) if free <= superblock.blocks => free,
            _ => fail!(Corrupt, "{free} blocks would be free, which is more than the volume has"),
        };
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
        if self.opening == Opening::Sparing {
            return slots::replace(&self.device, self.slots.first, &new);
        }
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
