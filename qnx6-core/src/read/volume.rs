//! Opens one snapshot of a QNX6 volume for reading.

use std::any::Any;
use std::fmt;
use std::sync::{Arc, Mutex};

use super::filesystem::Qnx6;
use super::{Snapshot, Superblocks, View};
use crate::device::Device;
use crate::format::{BlockSize, InodeNumber, Superblock};
use crate::fs::{File, Files, Filesystem, Metadata, ReadDir, Walk};
use crate::{Error, Result};

/// How to open a volume.
///
/// ```
/// use qnx6_core::{OpenOptions, Snapshot};
///
/// let before = OpenOptions::new().snapshot(Snapshot::Previous).open("../fixtures/demo.img")?;
/// assert_eq!(before.read("/etc/settings.ini")?, b"volume=3\n");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct OpenOptions {
    pub(crate) snapshot: Snapshot,
    pub(crate) mmi: bool,
    infer: bool,
}

impl OpenOptions {
    /// The active snapshot, in whatever layout is found.
    pub fn new() -> Self {
        Self::default()
    }

    /// Chooses the snapshot.
    #[must_use]
    pub fn snapshot(self, snapshot: Snapshot) -> Self {
        Self { snapshot, ..self }
    }

    /// If neither superblock is usable, infers the volume from its system area. Its files may then
    /// be outdated, as one of its [warnings](Volume::warnings) says.
    #[must_use]
    pub fn infer(self, infer: bool) -> Self {
        Self { infer, ..self }
    }

    /// Accepts only the Audi MMI layout, which is otherwise detected.
    #[must_use]
    pub fn mmi(self, mmi: bool) -> Self {
        Self { mmi, ..self }
    }

    /// Opens a bare volume in a file or a block device.
    #[cfg(any(unix, windows))]
    pub fn open(self, path: impl AsRef<std::path::Path>) -> Result<Volume> {
        self.from_device(crate::device::FileDevice::open(path)?)
    }

    /// Opens the volume that starts at the device's first byte. It reads only the superblocks.
    pub fn from_device(self, device: impl Device + 'static) -> Result<Volume> {
        let device: Arc<dyn Device> = Arc::new(device);
        let find = if self.infer { Superblocks::find_or_infer } else { Superblocks::find };
        let superblocks = find(&device, self.mmi)?;
        Volume::new(device, superblocks, self.snapshot)
    }

    /// Reads the superblocks alone. This works even when both are bad.
    pub fn superblocks(self, device: impl Device + 'static) -> Result<Superblocks> {
        Superblocks::find(&(Arc::new(device) as Arc<dyn Device>), self.mmi)
    }
}

/// One snapshot of a volume, read-only. Clones are cheap, and share their caches.
///
/// Its methods for paths and inodes are those of [`Files`], which any filesystem has.
///
/// # Errors
///
/// Opening fails with [`NotQnx6`](crate::ErrorKind::NotQnx6) if there is no superblock, and with
/// [`Corrupt`](crate::ErrorKind::Corrupt) if none is usable. For paths, see [`Files`].
#[derive(Clone)]
pub struct Volume {
    shared: Arc<Qnx6>,
    files: Files,
}

impl From<Volume> for Files {
    fn from(volume: Volume) -> Self {
        volume.files
    }
}

impl From<&Volume> for Files {
    fn from(volume: &Volume) -> Self {
        volume.files.clone()
    }
}

impl Files {
    /// The QNX6 volume that these are the files of, if they are of one.
    pub fn volume(&self) -> Option<Volume> {
        let filesystem: Arc<dyn Filesystem> = Arc::clone(self.filesystem());
        let shared = (filesystem as Arc<dyn Any + Send + Sync>).downcast().ok()?;
        Some(Volume { shared, files: self.clone() })
    }
}

impl Volume {
    /// Opens the active snapshot of a bare volume in a file or a block device. For whole disks and
    /// containers, see [`Disk`](crate::disk::Disk).
    #[cfg(any(unix, windows))]
    pub fn open(path: impl AsRef<std::path::Path>) -> Result<Self> {
        OpenOptions::new().open(path)
    }

    /// Opens the active snapshot of the volume on any device.
    pub fn from_device(device: impl Device + 'static) -> Result<Self> {
        OpenOptions::new().from_device(device)
    }

    pub(crate) fn new(
        device: Arc<dyn Device>,
        superblocks: Superblocks,
        snapshot: Snapshot,
    ) -> Result<Self> {
        let superblock = superblocks.get(snapshot)?.clone();
        superblock.check_readable()?;
        let view = View::new(device, superblock)?;
        let shared = Arc::new(Qnx6 { view, superblocks, snapshot, sparse: Mutex::default() });
        Ok(Self { files: Files::new(Arc::<Qnx6>::clone(&shared)), shared })
    }

    /// Its files, through the interface that all filesystems share.
    pub fn files(&self) -> &Files {
        &self.files
    }

    /// Opens a snapshot of the same volume.
    pub fn with_snapshot(&self, snapshot: Snapshot) -> Result<Self> {
        Self::new(Arc::clone(&self.view().blocks.device), self.shared.superblocks.clone(), snapshot)
    }

    pub(crate) fn view(&self) -> &View {
        &self.shared.view
    }

    /// Which snapshot this is.
    pub fn snapshot(&self) -> Snapshot {
        self.shared.snapshot
    }

    /// This snapshot's superblock: layout, byte order, counts, serial and so on.
    pub fn superblock(&self) -> &Superblock {
        &self.view().superblock
    }

    /// Fails if a superblock on the device is no longer the one that was read at opening. Reads
    /// could then mix two states, so a long-lived reader calls this now and then.
    pub fn check_unchanged(&self) -> Result<()> {
        self.files.check_unchanged()
    }

    /// Both superblocks.
    pub fn superblocks(&self) -> &Superblocks {
        &self.shared.superblocks
    }

    /// The size of a block.
    pub fn block_size(&self) -> BlockSize {
        self.view().block_size()
    }

    /// Where the volume starts in the image.
    pub fn offset(&self) -> u64 {
        self.view().blocks.device.origin()
    }

    /// How many bytes of the volume's blocks the image holds.
    pub fn capacity(&self) -> u64 {
        self.files.capacity()
    }

    /// Why results may be incomplete or old: a bad superblock, or an image that is cut short. Show
    /// these to the user.
    pub fn warnings(&self) -> Vec<Error> {
        self.files.warnings()
    }

    /// The attributes of what a path leads to.
    pub fn metadata(&self, path: impl AsRef<[u8]>) -> Result<Metadata> {
        self.files.metadata(path)
    }

    /// As [`Self::metadata`], but a symbolic link at the end is not followed.
    pub fn symlink_metadata(&self, path: impl AsRef<[u8]>) -> Result<Metadata> {
        self.files.symlink_metadata(path)
    }

    /// The target of a symbolic link.
    pub fn read_link(&self, path: impl AsRef<[u8]>) -> Result<Vec<u8>> {
        self.files.read_link(path)
    }

    /// Lists a directory.
    ///
    /// ```
    /// # let volume = qnx6_core::Volume::open("../fixtures/demo.img")?;
    /// for entry in volume.read_dir("/etc")? {
    ///     let entry = entry?;
    ///     println!("{} {}", entry.metadata()?.len(), qnx6_core::Escaped::new(entry.file_name()));
    /// }
    /// # Ok::<(), qnx6_core::Error>(())
    /// ```
    pub fn read_dir(&self, path: impl AsRef<[u8]>) -> Result<ReadDir> {
        self.files.read_dir(path)
    }

    /// Opens a regular file.
    pub fn open_file(&self, path: impl AsRef<[u8]>) -> Result<File> {
        self.files.open_file(path)
    }

    /// Reads a whole file into memory. It refuses one that holes make far larger than the image.
    pub fn read(&self, path: impl AsRef<[u8]>) -> Result<Vec<u8>> {
        self.files.read(path)
    }

    /// Visits a path and all that is below it. A symbolic link at its end is not followed.
    pub fn walk(&self, path: impl AsRef<[u8]>) -> Result<Walk> {
        self.files.walk(path)
    }

    /// The inode that a name in a directory stands for.
    pub fn lookup(&self, dir: InodeNumber, name: impl AsRef<[u8]>) -> Result<InodeNumber> {
        self.files.lookup(dir, name)
    }

    /// [`Self::symlink_metadata`] by inode number.
    pub fn metadata_of(&self, inode: InodeNumber) -> Result<Metadata> {
        self.files.metadata_of(inode)
    }

    /// [`Self::read_link`] by inode number.
    pub fn read_link_of(&self, inode: InodeNumber) -> Result<Vec<u8>> {
        self.files.read_link_of(inode)
    }

    /// [`Self::read_dir`] by inode number. The entries' paths start at the directory.
    pub fn read_dir_of(&self, inode: InodeNumber) -> Result<ReadDir> {
        self.files.read_dir_of(inode)
    }

    /// [`Self::open_file`] by inode number.
    pub fn open_file_of(&self, inode: InodeNumber) -> Result<File> {
        self.files.open_file_of(inode)
    }
}

impl fmt::Debug for Volume {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("Volume");
        out.field("offset", &self.offset()).field("serial", &self.superblock().serial);
        out.finish_non_exhaustive()
    }
}
