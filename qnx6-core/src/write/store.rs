//! A transaction's blocks: copy on write, buffering, and the order of the commit.
//!
//! [`Store::copy_on_write`] is the only way to get a block that may be changed, and it never
//! returns one of the active snapshot. So a staged block, which is one that was changed in memory,
//! may be written to the device at any time and in any order.

use std::io::Read;
use std::ops::Range;
use std::sync::Arc;

use super::allocator::Allocator;
use super::behind::WriteBehind;
use super::run::RunBuffer;
use super::slots::{SlotWrite, Slots};
use super::trees::layout::{LeafContent, Placement, write_system_tree};
use crate::bytes::split_mut;

use crate::device::WritableDevice;
use crate::format::{BlockNumber, Geometry, Root, Superblock, Timestamp};
use crate::read::View;
use crate::read::system::{SystemArea, SystemPlan};
use crate::span::Span;
use crate::tree::{BitSet, Blocks};
use crate::{Error, Result, Volume, passes};

const STAGED_BYTES: u64 = 8 << 20;

/// Where a changed block goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Zone {
    /// To a free block.
    Data,
    /// To its twin.
    System,
}

/// What a commit must preserve, which decides where system blocks go and how it is published.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CommitMode {
    /// The previous snapshot is discarded before the first block is written.
    Ordinary,
    /// The previous snapshot holds the only other copy of something, and must last until the
    /// commit. The allocator avoids its blocks, and system blocks go to free blocks, not to twins.
    KeepPrevious,
    /// The volume has no superblock until the commit, which writes all of them.
    NewVolume,
}

#[derive(Debug)]
pub(crate) struct Store {
    /// The snapshot that is being built.
    pub view: View,
    pub(super) space: Allocator,
    system: SystemArea,
    /// The system blocks that this transaction wrote.
    written_system_blocks: BitSet,
    /// Counts changes, so that a failed operation can tell whether it made any.
    changes: u64,
    mode: CommitMode,
    /// Whether the active superblock has yet to be copied to every slot.
    must_mirror: bool,
    skips_content: bool,
    /// The device again, if it takes full buffers in the background.
    behind: Option<Arc<WriteBehind>>,
    device: Arc<dyn WritableDevice>,
    slots: Slots,
    /// The superblock on the device.
    active: Superblock,
    run: RunBuffer,
}

impl Store {
    /// Opens a sound snapshot, whose bitmap says which blocks are free.
    pub fn open(
        device: Arc<dyn WritableDevice>,
        slots: Slots,
        active: Superblock,
        mode: CommitMode,
    ) -> Result<Self> {
        let (view, system) = passes::survey(Arc::<dyn WritableDevice>::clone(&device), &active)?;
        if let Some(breach) = system.breaches.first() {
            return Err(breach.error());
        }
        let space = Allocator::new(&view)?;
        Ok(Self::new(device, slots, active, view, system, space, mode))
    }

    /// Opens a volume that was just formatted and has no superblock yet. Full buffers are written
    /// on a second thread.
    pub fn for_new_volume(
        device: Arc<dyn WritableDevice>,
        slots: Slots,
        empty: Superblock,
    ) -> Result<Self> {
        let behind = WriteBehind::new(Arc::clone(&device));
        let device = behind.clone().map_or(device, |behind| behind);
        Ok(Self { behind, ..Self::open(device, slots, empty, CommitMode::NewVolume)? })
    }

    /// Opens a damaged volume as `view` shows it. Its bitmap is not trusted: every block that is
    /// not `busy` counts as free.
    pub fn for_repair(
        device: Arc<dyn WritableDevice>,
        volume: &Volume,
        view: View,
        system: SystemArea,
        busy: BitSet,
        mode: CommitMode,
    ) -> Self {
        let (slots, space) = (Slots::of(volume.superblocks()), Allocator::avoiding(&view, busy));
        Self::new(device, slots, volume.superblock().clone(), view, system, space, mode)
    }

    fn new(
        device: Arc<dyn WritableDevice>,
        slots: Slots,
        active: Superblock,
        view: View,
        system: SystemArea,
        space: Allocator,
        mode: CommitMode,
    ) -> Self {
        Self {
            run: RunBuffer::new(view.block_size()),
            view,
            space,
            system,
            written_system_blocks: BitSet::default(),
            changes: 0,
            mode,
            must_mirror: mode == CommitMode::Ordinary,
            skips_content: false,
            behind: None,
            device,
            slots,
            active,
        }
    }

    pub fn mode(&self) -> CommitMode {
        self.mode
    }

    pub fn changes(&self) -> u64 {
        self.changes
    }

    pub(super) fn count_change(&mut self) {
        self.changes = self.changes.saturating_add(1);
    }

    /// Whether the content of files is neither read nor written, as in a rehearsal.
    pub fn skips_content(&self) -> bool {
        self.skips_content
    }

    pub fn set_skips_content(&mut self, skips_content: bool) {
        self.skips_content = skips_content;
    }

    /// Allocates a run of from 1 to `wanted` blocks.
    pub fn take(&mut self, wanted: u64) -> Result<(BlockNumber, u64)> {
        self.count_change();
        self.space.take(&self.view.blocks, wanted)
    }

    /// Allocates one block and stages it, filled with `byte`.
    pub fn new_block(&mut self, byte: u8) -> Result<BlockNumber> {
        self.limit_staged_memory()?;
        let (block, _) = self.take(1)?;
        self.view.blocks.stage(block, self.view.blocks.filled(byte));
        Ok(block)
    }

    pub fn release(&mut self, span: Range<u32>) -> Result<()> {
        self.count_change();
        let mut reusable = Vec::new();
        self.space.release(&self.view.blocks, span, &mut reusable)?;
        reusable
            .into_iter()
            .flatten()
            .for_each(|block| self.view.blocks.forget(BlockNumber(block)));
        Ok(())
    }

    /// Returns a block with the same content that may be changed. That is the block itself if this
    /// transaction wrote it, and otherwise a copy.
    pub fn copy_on_write(&mut self, block: BlockNumber, zone: Zone) -> Result<BlockNumber> {
        let writable =
            if zone == Zone::Data { &self.space.fresh } else { &self.written_system_blocks };
        if writable.contains(block.get()) {
            return Ok(block);
        }
        self.limit_staged_memory()?;
        let bytes = self.view.blocks.cached(block)?;
        let home = if zone == Zone::Data {
            let (home, _) = self.take(1)?;
            self.release(block.span(1))?;
            home
        } else if self.mode == CommitMode::KeepPrevious {
            self.take_for_system_block()?
        } else {
            let twin = self.system.twin(block);
            if block.get() >= self.system.end() || self.system.table.contains(twin.get()) {
                fail!(Corrupt, "system block {block} has no free twin");
            }
            self.written_system_blocks.insert(twin.get());
            twin
        };
        self.view.blocks.stage(home, bytes);
        Ok(home)
    }

    /// Allocates a free block that holds a system block until the next commit.
    fn take_for_system_block(&mut self) -> Result<BlockNumber> {
        let (home, _) = self.take(1)?;
        self.written_system_blocks.insert(home.get());
        Ok(home)
    }

    /// The bytes of a block that [`Self::copy_on_write`] returned.
    pub fn edit(&mut self, block: BlockNumber) -> Result<&mut [u8]> {
        self.count_change();
        self.limit_staged_memory()?;
        if self.run.holds(block) && !self.view.blocks.is_staged(block) {
            self.write_run()?;
        }
        self.view.blocks.edit(block)
    }

    /// Reserves space in the write buffer for 1 to `count` blocks, starting at `block`.
    fn run_space(&mut self, block: BlockNumber, count: u64) -> Result<&mut [u8]> {
        // Staged blocks lie between the files' data. Write zeros in their place for now, so that
        // the run stays one write.
        while self.behind.is_some()
            && self.mode == CommitMode::NewVolume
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
        while !rest.is_empty() && !self.skips_content {
            let space = self.run_space(block, size.blocks_for(rest.len()))?;
            block = block.plus(size.index(space.len() as u64));
            let (content, padding) = split_mut(space, rest.take(space.len() as u64).len());
            read_source(source, content)?;
            padding.fill(0);
        }
        Ok(())
    }

    /// The first step of an ordinary commit, which waits until a block is about to be written.
    fn discard_previous_snapshot(&mut self) -> Result<()> {
        if self.must_mirror {
            self.slots.mirror(&self.device, &self.active)?;
            self.must_mirror = false;
        }
        Ok(())
    }

    /// Empties the write buffer, whose blocks a read would not see.
    pub(super) fn write_run(&mut self) -> Result<()> {
        let Some(first) = self.run.first_block() else { return Ok(()) };
        self.discard_previous_snapshot()?;
        self.run.write(
            &*self.device,
            self.behind.as_deref(),
            self.view.blocks.geometry.address(first),
        )
    }

    /// Writes the staged blocks once they take too much memory. None of them belongs to the active
    /// snapshot, so that is safe before the commit.
    fn limit_staged_memory(&mut self) -> Result<()> {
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

    /// Changes the 64 bits of the bitmap that start at block `64 * index`.
    pub fn edit_bitmap(&mut self, index: u32, change: impl FnOnce(u64) -> u64) -> Result<()> {
        let (size, offset) = (self.view.block_size(), u64::from(index) << 3);
        let mut root: Root = self.view.superblock.bitmap;
        let leaf = self.edit_leaf(&mut root, size.index(offset), Zone::System)?;
        let word = Blocks::record_mut(leaf, size.within(offset))?;
        *word = change(u64::from_le_bytes(*word)).to_le_bytes();
        self.view.superblock.bitmap = root;
        Ok(())
    }

    /// Records the allocated and the freed blocks in the bitmap and in the count of free blocks.
    pub fn update_bitmap(&mut self) -> Result<()> {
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

    /// Writes both system trees anew in the formatter's order, with a blank bitmap. A commit that
    /// keeps the previous snapshot leaves the inode table for the commit after it.
    pub fn rebuild_system_trees(&mut self) -> Result<()> {
        let (size, old_table) = (self.view.block_size(), self.view.superblock.inode_table);
        let SystemPlan { bitmap, table } = SystemPlan::new(&self.view.superblock, size)?;
        self.view.superblock.bitmap = write_system_tree(self, &bitmap, |store, _, _| {
            Ok(LeafContent::New(store.view.blocks.filled(0)))
        })?;
        if self.mode != CommitMode::KeepPrevious {
            self.view.superblock.inode_table =
                write_system_tree(self, &table, |store, index, _| {
                    let old = store.view.system_tree(&old_table)?.block_at(size.bytes(index))?;
                    store.view.blocks.cached(old).map(LeafContent::New)
                })?;
        }
        Ok(())
    }

    /// Writes what is still in memory, and makes it the active snapshot.
    pub fn commit(&mut self, time: Timestamp) -> Result<()> {
        let serial = self.active.next_serial()?;
        self.discard_previous_snapshot()?;
        self.write_staged()?;

        let mut new = self.view.superblock.clone();
        (new.serial, new.commit_time) = (serial, time);
        new.seal();
        let how = match self.mode {
            CommitMode::KeepPrevious => SlotWrite::ViaSpare,
            CommitMode::Ordinary | CommitMode::NewVolume => SlotWrite::Direct,
        };
        self.slots.publish(&self.device, &new, how)?;
        if self.mode == CommitMode::NewVolume {
            // Falling back on an empty volume would be worse than having no previous snapshot.
            self.slots.mirror(&self.device, &new)?;
        }
        self.active = new;
        Ok(())
    }

    /// The snapshot that is active on the device.
    pub fn active_view(&self) -> Result<View> {
        View::new(Arc::clone(&self.view.blocks.device), self.active.clone())
    }

    /// A store for the next commit. It lacks whatever this one has not committed.
    pub fn reopen(&self) -> Result<Self> {
        let (device, slots) = (Arc::clone(&self.device), self.slots.clone());
        let mut next = Self::open(device, slots, self.active.clone(), CommitMode::Ordinary)?;
        next.space.continue_from(&self.space);
        Ok(Self { behind: self.behind.clone(), ..next })
    }

    /// Has the stores after this one write their full buffers on a second thread.
    pub fn start_writing_behind(&mut self) {
        if self.behind.is_none() {
            self.behind = WriteBehind::new(Arc::clone(&self.device));
            self.device = self.behind.clone().map_or(Arc::clone(&self.device), |behind| behind);
        }
    }
}

/// A repair puts a system block in whichever home the active inode table does not use.
impl Placement for Store {
    fn geometry(&self) -> Geometry {
        self.view.blocks.geometry
    }

    fn place(&mut self, lower_home: BlockNumber, bytes: Arc<[u8]>) -> Result<BlockNumber> {
        let home = if self.mode == CommitMode::KeepPrevious {
            self.take_for_system_block()?
        } else {
            let homes = [lower_home, self.system.twin(lower_home)];
            let (taken, free): (Vec<_>, Vec<_>) =
                homes.into_iter().partition(|home| self.system.table.contains(home.get()));
            let holds_bytes =
                |&home: &BlockNumber| self.view.blocks.cached(home).is_ok_and(|old| old == bytes);
            if let Some(home) = taken.into_iter().find(holds_bytes) {
                return Ok(home);
            }
            let Some(home) =
                free.into_iter().min_by_key(|home| self.system.used.contains(home.get()))
            else {
                fail!(
                    Corrupt,
                    "both homes of system block {lower_home} hold parts of the inode table"
                );
            };
            self.written_system_blocks.insert(home.get());
            home
        };
        self.limit_staged_memory()?;
        self.view.blocks.stage(home, bytes);
        Ok(home)
    }
}

pub(super) fn read_source(source: &mut dyn Read, buf: &mut [u8]) -> Result<()> {
    source.read_exact(buf).map_err(|error| match error.kind() {
        std::io::ErrorKind::UnexpectedEof => error!(Io, "the source ended before its stated size"),
        _ => Error::io("cannot read the source", error),
    })
}
