//! Opens a volume for writing, and refuses one that could not be kept consistent.

use std::sync::Arc;

use super::guard;
use super::slots::Slots;
use super::store::{CommitMode, Store};
use super::{InodeEditor, Transaction};
use crate::device::{Device, FailedReads, WritableDevice};
use crate::format::{Layout, Superblock, Timestamp, flags};
use crate::overlay::RehearsalDevice;
use crate::progress::{Meter, Progress};
use crate::read::{Snapshot, Superblocks};
use crate::{Error, Remedy, Result, Volume};

/// A volume that is open for writing.
///
/// Its first transaction checks the whole volume, whatever the size, and is refused if the change
/// could spread damage or replace a better previous snapshot. A read that fails twice ends a
/// transaction, a trim, a resize or a rollback: nothing is written after it.
#[derive(Debug)]
pub struct Editor {
    pub(crate) device: Arc<dyn WritableDevice>,
    pub(crate) mmi: bool,
    pub(crate) meter: Meter,
    time: Option<Timestamp>,
    is_checked: bool,
}

impl Editor {
    /// Opens a bare volume in a file or a block device, and locks it until this is dropped.
    ///
    /// # Errors
    ///
    /// Fails if the file cannot be opened and locked for writing, or holds no QNX6 volume.
    #[cfg(any(unix, windows))]
    pub fn open(path: impl AsRef<std::path::Path>) -> Result<Self> {
        let editor = Self::from_device(crate::device::FileDevice::open_writable(path)?);
        editor.superblocks().map(|_| editor)
    }

    /// Takes the volume on any device. Nothing else may write to it meanwhile.
    pub fn from_device(device: impl WritableDevice + 'static) -> Self {
        Self {
            device: Arc::new(device),
            mmi: false,
            meter: Meter::default(),
            time: None,
            is_checked: false,
        }
    }

    /// Opens a volume for a rehearsal. The device is only read: changes and commits stay in memory.
    pub fn for_rehearsal(device: impl Device + 'static) -> Self {
        Self::from_device(RehearsalDevice::new(Arc::new(device)))
    }

    /// Opens a volume whose changes go to a temporary file, which is gone when the editor is. The
    /// device is only read, and unlike in a rehearsal the changes need not fit in memory.
    ///
    /// # Errors
    ///
    /// Fails if the file cannot be created. `TMPDIR` sets its folder.
    #[cfg(all(any(unix, windows), feature = "host"))]
    pub fn for_scratch(device: impl Device + 'static) -> Result<Self> {
        let scratch = qnx6_storage::container::scratch::ScratchDevice::over(Arc::new(device))?;
        Ok(Self::from_device(scratch))
    }

    /// A second editor of this volume, for a rehearsal of several commits. They stay in memory.
    pub fn rehearsal_editor(&self) -> Self {
        Self {
            device: Arc::new(RehearsalDevice::new(self.reader())),
            meter: self.meter.clone(),
            ..*self
        }
    }

    /// The former name of [`Self::for_rehearsal`].
    #[deprecated(note = "renamed to `for_rehearsal`")]
    pub fn in_memory(device: impl Device + 'static) -> Self {
        Self::for_rehearsal(device)
    }

    /// The former name of [`Self::rehearsal_editor`].
    #[deprecated(note = "renamed to `rehearsal_editor`")]
    pub fn trial(&self) -> Self {
        self.rehearsal_editor()
    }

    /// Runs `work` on an editor whose device refuses all writes once a read has failed. The read
    /// error is then the result, even if `work` ignored it.
    pub(crate) fn stop_on_read_error<T>(
        &self,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let failures = FailedReads::default();
        let device = Arc::new(failures.watch_with_retry(Arc::clone(&self.device)));
        let result = work(&mut Self { device, meter: self.meter.clone(), ..*self });
        failures.check().and(result)
    }

    /// Calls `observer` now and then during work that takes long.
    #[must_use]
    pub fn on_progress(self, observer: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { meter: Meter::new(observer), ..self }
    }

    /// Makes the next transaction check the volume again, because something else has changed it.
    pub(crate) fn forget_check(&mut self) {
        self.is_checked = false;
    }

    /// Accepts only the Audi MMI layout, which is otherwise detected.
    #[must_use]
    pub fn mmi(self, mmi: bool) -> Self {
        Self { mmi, ..self }
    }

    /// Dates changes with this time instead of the clock's.
    #[must_use]
    pub fn time(self, time: Timestamp) -> Self {
        Self { time: Some(time), ..self }
    }

    pub(crate) fn now(&self) -> Timestamp {
        self.time.unwrap_or_else(Timestamp::now)
    }

    pub(crate) fn reader(&self) -> Arc<dyn Device> {
        Arc::<dyn WritableDevice>::clone(&self.device)
    }

    pub(crate) fn superblocks(&self) -> Result<Superblocks> {
        Superblocks::find(&self.reader(), self.mmi)
    }

    /// The superblocks, if both are sound and the volume may be written.
    pub(crate) fn sound_superblocks(&self) -> Result<Superblocks> {
        let superblocks = self.superblocks()?;
        check_writable(superblocks.get(Snapshot::Active)?)?;
        if let Some(cut) = superblocks.truncation() {
            return Err(cut.with_remedy(Remedy::Extract));
        }
        let fault = superblocks.faults().next();
        fault.map_or(Ok(superblocks), |fault| Err(needs_repair(fault)))
    }

    /// Opens the active snapshot for reading. It stays valid through the next commit, but the
    /// transaction after that reuses its blocks.
    ///
    /// # Errors
    ///
    /// Fails if the device has no valid superblock, or the volume has a feature that forbids
    /// reading.
    pub fn volume(&self) -> Result<Volume> {
        Volume::new(self.reader(), self.superblocks()?, Snapshot::Active)
    }

    /// Starts a transaction on the active snapshot.
    ///
    /// # Errors
    ///
    /// `Corrupt` if the volume needs a repair first, and `Unsupported` if it has a feature that
    /// this library cannot write. It also fails if the device cannot be read.
    pub fn transaction(&mut self) -> Result<Transaction<'_>> {
        self.begin(Arc::clone(&self.device)).map(Transaction::new)
    }

    /// As [`Self::transaction`], for a caller that cannot keep the editor borrowed.
    ///
    /// # Errors
    ///
    /// Those of [`Self::transaction`].
    pub fn into_transaction(mut self) -> Result<Transaction<'static>> {
        self.begin(Arc::clone(&self.device)).map(Transaction::new)
    }

    /// Checks the volume as [`Self::transaction`] does, and keeps it open for any number of commits.
    ///
    /// # Errors
    ///
    /// Those of [`Self::transaction`].
    pub fn into_inode_editor(mut self) -> Result<InodeEditor> {
        self.begin(Arc::clone(&self.device))
    }

    /// Starts a transaction that writes nothing, not even at its commit, and reads no file's
    /// content. It fails wherever a real one would, short of I/O errors.
    ///
    /// # Errors
    ///
    /// Those of [`Self::transaction`].
    pub fn rehearsal(&mut self) -> Result<Transaction<'_>> {
        let mut editor = self.begin(Arc::new(RehearsalDevice::new(self.reader())))?;
        editor.store.set_skips_content(true);
        Ok(Transaction::new(editor))
    }

    fn begin(&mut self, device: Arc<dyn WritableDevice>) -> Result<InodeEditor> {
        // The store keeps this device, so a failed read stops all writes up to the commit.
        let failed_reads = FailedReads::default();
        let device = Arc::new(failed_reads.watch_with_retry(device));
        let store = Self { device, meter: self.meter.clone(), ..*self }.checked_store();
        let store = failed_reads.check().and(store)?;
        self.is_checked = true;
        let mut editor = InodeEditor::new(store, self.now())?;
        (editor.failed_reads, editor.fixed_time) = (failed_reads, self.time);
        Ok(editor)
    }

    fn checked_store(&self) -> Result<Store> {
        let superblocks = self.sound_superblocks()?;
        let (slots, active) = (Slots::of(&superblocks), superblocks.get(Snapshot::Active)?.clone());
        let store = Store::open(Arc::clone(&self.device), slots, active, CommitMode::Ordinary)
            .map_err(needs_repair)?;
        if !self.is_checked {
            let volume = Volume::new(self.reader(), superblocks, Snapshot::Active)?;
            guard::check_safe_to_change(&volume, &self.meter)?;
        }
        Ok(store)
    }
}

fn needs_repair(fault: Error) -> Error {
    fault.with_remedy(Remedy::Repair)
}

pub(crate) fn check_writable(superblock: &Superblock) -> Result<()> {
    flags::check_writable(superblock.flags)?;
    superblock.check_start()?;
    if superblock.is_blackberry() {
        fail!(
            Unsupported,
            "it is a BlackBerry 10 firmware volume, which the device completes in a way that is not known, so it cannot be written"
        );
    } else if superblock.inode_checksum != 0 {
        let kind = superblock.inode_checksum;
        fail!(
            Unsupported,
            "the volume has inode checksums (type {kind}), which cannot be computed"
        );
    } else if superblock.layout != Layout::Mmi && superblock.version != 4 {
        fail!(
            Unsupported,
            "only version 4 can be written, and this is version {}",
            superblock.version
        );
    }
    Ok(())
}
