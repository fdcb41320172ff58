//! The reader's front door: one snapshot by path or by inode number. It cannot write.

use std::fmt;
use std::sync::{Arc, Mutex};

use super::path::Follow;
use super::{File, Metadata, ReadDir, Snapshot, Superblocks, View, Walk};
use crate::bytes::{lock, to_usize};
use crate::count::Tally;
use crate::device::Device;
use crate::format::{BlockSize, FileType, InodeNumber, Superblock};
use crate::tree::{BitSet, Claims};
use crate::{Error, Result};

/// How much more than the image holds [`Volume::read`] will allocate, for the sake of holes.
const READ_SLACK: u64 = 64 << 20;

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
        let superblocks = Superblocks::find(&device, self.mmi)?;
        Volume::new(device, superblocks, self.snapshot)
    }

    /// Reads the superblocks alone. This works even when both are bad.
    pub fn superblocks(self, device: impl Device + 'static) -> Result<Superblocks> {
        Superblocks::find(&(Arc::new(device) as Arc<dyn Device>), self.mmi)
    }
}

/// One snapshot of a volume, read-only. Clones are cheap, and share their caches.
///
/// Paths are bytes, and start at the volume's root with or without a `/`. Symbolic links are
/// followed within the volume only.
#[derive(Clone)]
pub struct Volume {
    shared: Arc<Shared>,
}

struct Shared {
    view: View,
    superblocks: Superblocks,
    snapshot: Snapshot,
    /// Files larger than the image that were found to owe it to holes.
    sparse: Mutex<BitSet>,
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
        Ok(Self {
            shared: Arc::new(Shared { view, superblocks, snapshot, sparse: Mutex::default() }),
        })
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
        if self.shared.superblocks.have_changed(&self.view().blocks.device) {
            fail!(Unreadable, "the image was changed after it was opened");
        }
        Ok(())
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
        self.view().blocks.present_bytes()
    }

    /// Why results may be incomplete or old: a bad superblock, or an image that is cut short. Show
    /// these to the user.
    pub fn warnings(&self) -> Vec<Error> {
        self.shared.superblocks.warnings()
    }

    /// The attributes of what a path leads to.
    pub fn metadata(&self, path: impl AsRef<[u8]>) -> Result<Metadata> {
        self.view().resolve(path.as_ref(), Follow::Yes).map(|found| found.metadata())
    }

    /// As [`Self::metadata`], but a symbolic link at the end is not followed.
    pub fn symlink_metadata(&self, path: impl AsRef<[u8]>) -> Result<Metadata> {
        self.view().resolve(path.as_ref(), Follow::No).map(|found| found.metadata())
    }

    /// The target of a symbolic link.
    pub fn read_link(&self, path: impl AsRef<[u8]>) -> Result<Vec<u8>> {
        let link = self.symlink_metadata(&path)?;
        self.view().link_target(&link.record).map_err(|error| error.at(path.as_ref()))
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
        let path = path.as_ref();
        let entries =
            self.read_dir_of(self.metadata(path)?.number).map_err(|error| error.at(path))?;
        Ok(ReadDir { path: path.to_vec(), ..entries })
    }

    /// Opens a regular file.
    pub fn open_file(&self, path: impl AsRef<[u8]>) -> Result<File> {
        self.open_metadata(self.metadata(&path)?).map_err(|error| error.at(path.as_ref()))
    }

    /// Reads a whole file into memory. It refuses one that holes make far larger than the image.
    pub fn read(&self, path: impl AsRef<[u8]>) -> Result<Vec<u8>> {
        let file = self.open_file(&path)?;
        let (len, mut content) = (file.len(), Vec::new());
        if len > Tally::of([self.capacity(), READ_SLACK]).get()
            || content.try_reserve_exact(to_usize(len)).is_err()
        {
            let error = error!(LimitExceeded, "its {len} bytes are too many to read at once");
            return Err(error.at(path.as_ref()));
        }
        content.resize(to_usize(len), 0);
        file.read_at(&mut content, 0).map_err(|error| error.at(path.as_ref()))?;
        Ok(content)
    }

    /// Visits a path and all that is below it. A symbolic link at its end is not followed.
    pub fn walk(&self, path: impl AsRef<[u8]>) -> Result<Walk> {
        let start = self.view().resolve(path.as_ref(), Follow::No)?;
        Ok(Walk::new(self, start.path(), start.metadata()))
    }

    /// The inode that a name in a directory stands for.
    pub fn lookup(&self, dir: InodeNumber, name: impl AsRef<[u8]>) -> Result<InodeNumber> {
        let found = self.view().listing(dir)?.lookup(name.as_ref())?;
        found.map(|entry| entry.inode).ok_or_else(|| error!(NotFound, "no such file or directory"))
    }

    /// [`Self::symlink_metadata`] by inode number.
    pub fn metadata_of(&self, inode: InodeNumber) -> Result<Metadata> {
        Ok(Metadata::new(inode, self.view().live_inode(inode)?))
    }

    /// [`Self::read_link`] by inode number.
    pub fn read_link_of(&self, inode: InodeNumber) -> Result<Vec<u8>> {
        self.view().link_target(&self.view().live_inode(inode)?)
    }

    /// [`Self::read_dir`] by inode number. The entries' paths start at the directory.
    pub fn read_dir_of(&self, inode: InodeNumber) -> Result<ReadDir> {
        let listing = self.view().listing(inode)?;
        let rest = 0..listing.entries.len();
        Ok(ReadDir { volume: self.clone(), listing, path: b".".to_vec(), rest })
    }

    /// [`Self::open_file`] by inode number.
    pub fn open_file_of(&self, inode: InodeNumber) -> Result<File> {
        self.open_metadata(self.metadata_of(inode)?)
    }

    fn open_metadata(&self, metadata: Metadata) -> Result<File> {
        let file = self.open_unbounded(metadata)?;
        if file.len() > self.capacity()
            && !lock(&self.shared.sparse).contains(metadata.number.get())
        {
            Claims::new(&self.view().blocks).claim(&self.view().tree(&metadata.record.root)?)?;
            lock(&self.shared.sparse).insert(metadata.number.get());
        }
        Ok(file)
    }

    /// Opens a file whose blocks the caller has claimed.
    pub(crate) fn open_unbounded(&self, metadata: Metadata) -> Result<File> {
        match metadata.file_type() {
            FileType::Directory => fail!(IsADirectory, "it is a directory"),
            FileType::File if metadata.is_encrypted() => {
                fail!(Encrypted, "its content is encrypted")
            }
            FileType::File => File::new(self, metadata),
            other => fail!(InvalidInput, "it is a {other}, not a regular file"),
        }
    }
}

impl fmt::Debug for Volume {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("Volume");
        out.field("offset", &self.offset()).field("serial", &self.superblock().serial);
        out.finish_non_exhaustive()
    }
}
