//! The snapshot that is being built, and what happens when an operation on it fails.
//!
//! No operation can be taken back on its own. So one that might run out of space halfway starts
//! with a commit, and if it then fails, the editor returns to that commit. Anywhere else there is
//! room for the worst case, and only damage or the device can fail it.

use std::ops::Range;

use super::orphans::Orphans;
use super::store::{CommitMode, Store};
use crate::device::FailedReads;
use crate::format::{Root, Timestamp};
use crate::read::View;
use crate::tree::BitSet;
use crate::{Error, ErrorKind, Remedy, Result};

/// Removing an entry copies a directory block and up to three pointer blocks above it.
const BLOCKS_TO_REMOVE: u64 = 4;

/// More blocks than any operation takes besides a file's content. The largest is a rename, which
/// copies up to ten paths through trees of up to five levels.
pub(super) const MOST_OVERHEAD: u64 = 64;

/// A volume that stays open for writing, and is changed by inode number, as a mount needs it.
///
/// An operation that is refused, or finds no space, changes nothing and leaves the editor usable.
/// Changes become durable at [`commit`](Self::commit), and on a nearly full volume the editor also
/// commits by itself, to get back the blocks that earlier changes freed. Every commit replaces the
/// previous snapshot. Dropping the editor discards what was not committed.
///
/// ```
/// # use qnx6_core::{InodeNumber, device::MemoryDevice};
/// use qnx6_core::write::{Attributes, Editor, New};
///
/// # let image = MemoryDevice::from(std::fs::read("../fixtures/demo.img")?);
/// let mut editor = Editor::from_device(image).into_inode_editor()?;
/// let log = editor.create(InodeNumber::ROOT, "log", New::File, Attributes::new())?.inode();
/// editor.write_at(log, b"started\n", 0)?;
/// editor.commit()?;
/// editor.write_at(log, b"stopped\n", 8)?;
/// assert_eq!(editor.lookup(InodeNumber::ROOT, "log")?.len(), 16);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
///
/// The operations fail as those of a [`Transaction`](super::Transaction) do. After a failure of the
/// device, or damage that stops an operation halfway, nothing more is written: see
/// [`Self::failure`].
#[derive(Debug)]
pub struct InodeEditor {
    pub(crate) store: Store,
    /// The active snapshot.
    pub(super) base: View,
    /// The time of the current operation.
    pub(crate) time: Timestamp,
    /// Stands in for the clock.
    pub(super) fixed_time: Option<Timestamp>,
    /// The search for a free inode goes on after this one.
    pub(super) last_taken_inode: u32,
    pub(super) freed_inodes: BitSet,
    /// The inodes that differ from the active snapshot.
    pub(super) changed_inodes: BitSet,
    /// The inodes that are already known to be safe to change.
    pub(crate) checked_inodes: BitSet,
    pub(crate) free_names: Option<Vec<Range<u64>>>,
    pub(super) may_use_reserve: bool,
    pub(super) orphans: Orphans,
    /// The store's count of changes when there was nothing to commit.
    committed_changes: u64,
    pub(super) failed_reads: FailedReads,
    pub(super) failure: Option<Error>,
}

/// The state before an operation.
pub(super) struct OperationStart {
    changes: u64,
    free_blocks: u64,
}

/// The most that an operation can take.
#[derive(Clone, Copy)]
pub(super) struct Cost {
    /// New blocks, including those that replace others.
    pub blocks: u64,
    /// Whether more blocks can be in use afterwards.
    pub may_grow: bool,
}

impl InodeEditor {
    pub(crate) fn new(store: Store, time: Timestamp) -> Result<Self> {
        let superblock = store.view.superblock.clone();
        Ok(Self {
            // If inodes were allocated in order, the first free one comes right after those in use.
            last_taken_inode: superblock.counted_inodes(),
            base: View::new(std::sync::Arc::clone(&store.view.blocks.device), superblock)?,
            store,
            time,
            fixed_time: None,
            freed_inodes: BitSet::default(),
            changed_inodes: BitSet::default(),
            checked_inodes: BitSet::default(),
            free_names: None,
            may_use_reserve: false,
            orphans: Orphans::default(),
            committed_changes: 0,
            failed_reads: FailedReads::default(),
            failure: None,
        })
    }

    pub(crate) fn view(&self) -> &View {
        &self.store.view
    }

    /// The blocks that growth must leave free, so that files can always be removed.
    pub(super) fn reserve(&self) -> u64 {
        let superblock = &self.view().superblock;
        let names = &superblock.long_names;
        let share = superblock.reserved_blocks();
        let name_pointers =
            Root::pointer_blocks(self.view().block_size(), names.size, names.levels);
        share.max(name_pointers.saturating_add(BLOCKS_TO_REMOVE))
    }

    pub(super) fn check_reserve(&self, free: u64, needed: u64) -> Result<()> {
        let (reserve, size) = (self.reserve(), self.view().block_size());
        if needed > 0 && !self.may_use_reserve && needed.saturating_add(reserve) > free {
            let counts = format!("{needed} more blocks of {size} bytes are needed");
            let error = error!(
                NoSpace,
                "no space: {counts}; {free} are free, and {reserve} are kept in reserve"
            );
            return Err(error.with_remedy(Remedy::MakeRoom));
        }
        Ok(())
    }

    pub(super) fn start_operation(&self) -> OperationStart {
        OperationStart { changes: self.store.changes(), free_blocks: self.store.space.free_after() }
    }

    /// Holds an operation to the reserve. If it fails after it has changed something, the snapshot
    /// that is being built must never be committed.
    pub(super) fn end_operation<T>(
        &mut self,
        start: OperationStart,
        result: Result<T>,
    ) -> Result<T> {
        let used_up = start.free_blocks.saturating_sub(self.store.space.free_after());
        let result =
            result.and_then(|value| self.check_reserve(start.free_blocks, used_up).map(|()| value));
        result.map_err(|mut error| {
            if error.kind() == ErrorKind::NoSpace && self.store.mode() == CommitMode::NewVolume {
                error = error.with_remedy(Remedy::LargerFormat);
            }
            if self.store.changes() != start.changes
                || matches!(error.kind(), ErrorKind::Io | ErrorKind::Unreadable)
            {
                self.failure = Some(error.clone());
            }
            error
        })
    }

    /// Runs one operation of the public interface. A lack of space leaves no trace of it.
    pub(super) fn operate<T>(
        &mut self,
        cost: Cost,
        operation: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.start_writing()?;
        let space = &self.store.space;
        let may_run_out = space.available() < cost.blocks
            || (cost.may_grow && space.free_after() < cost.blocks.saturating_add(self.reserve()));
        if may_run_out {
            self.commit()?;
        }
        let start = self.start_operation();
        let result = operation(self);
        let result = self.end_operation(start, result);
        let has_run_out =
            self.failure.as_ref().is_some_and(|error| error.kind() == ErrorKind::NoSpace);
        if may_run_out && has_run_out {
            self.return_to_last_commit()?;
        }
        result
    }

    /// Drops half an operation. Nothing else has changed since the commit, so the orphans that it
    /// set aside are still the right ones.
    fn return_to_last_commit(&mut self) -> Result<()> {
        (self.failure, self.free_names) = (None, None);
        self.stop_on_error(Self::restart)
    }

    fn start_writing(&mut self) -> Result<()> {
        self.time = self.fixed_time.unwrap_or_else(Timestamp::now);
        self.failure = self.failure();
        self.failure.clone().map_or(Ok(()), |cause| Err(cause.within("writing has stopped")))
    }

    /// Runs a step after whose failure nothing more may be written.
    pub(super) fn stop_on_error(
        &mut self,
        step: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        step(self).inspect_err(|error| self.failure = Some(error.clone()))
    }

    /// Why nothing more is written, if that is so. The changes since the last commit are then lost.
    /// Reads show that commit, and fail for a file that had changed since.
    pub fn failure(&self) -> Option<Error> {
        self.failure.clone().or_else(|| self.failed_reads.check().err())
    }

    /// Whether anything has changed since the last commit.
    pub fn has_changes(&self) -> bool {
        self.store.changes() != self.committed_changes
    }

    /// Makes the changes so far the active snapshot. Without any, it writes nothing.
    pub fn commit(&mut self) -> Result<()> {
        self.start_writing()?;
        if !self.has_changes() {
            return Ok(());
        }
        self.stop_on_error(|this| {
            // Trimming copies one path of the tree. It can wait, and the commit must not fail.
            if this.store.space.available() >= this.view().superblock.long_names.levels.into() {
                this.trim_long_names()?;
            }
            this.set_orphans_aside()?;
            this.publish()?;
            let listings = std::mem::take(&mut this.store.view.listings);
            this.restart()?;
            this.store.view.listings = listings;
            Ok(())
        })
    }

    /// Commits, and from then on writes large files on a second thread. The process must not fork
    /// afterwards. A write that fails there is reported by a later operation, or by the commit.
    pub fn start_writing_behind(&mut self) -> Result<()> {
        self.commit()?;
        self.store.start_writing_behind();
        self.stop_on_error(Self::restart)
    }

    pub(super) fn publish(&mut self) -> Result<()> {
        self.store.update_bitmap()?;
        self.store.commit(self.time)
    }

    /// Starts the next snapshot from the active one.
    fn restart(&mut self) -> Result<()> {
        self.base = self.store.active_view()?;
        (self.freed_inodes, self.changed_inodes) = Default::default();
        self.store = self.store.reopen()?;
        self.bring_orphans_back()?;
        self.committed_changes = self.store.changes();
        Ok(())
    }
}
