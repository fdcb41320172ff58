//! The files of any filesystem, by path or by inode number.

use std::sync::Arc;

use super::path::{self, Follow, Resolved};
use super::{File, Filesystem, Kind, Metadata, ReadDir, Usage, Walk};
use crate::bytes::to_usize;
use crate::format::{FileType, InodeNumber};
use crate::tree::Claims;
use crate::{Error, Result};

/// How much more than the image holds [`Files::read`] will allocate, for the sake of holes.
const READ_SLACK: u64 = 64 << 20;

/// The files of a filesystem, read-only. Clones are cheap, and share their caches.
///
/// Paths are bytes, and start at the root with or without a `/`. Symbolic links are followed within
/// the filesystem only.
///
/// # Errors
///
/// A method that takes a path or an inode fails with [`NotFound`](crate::ErrorKind::NotFound),
/// [`NotADirectory`](crate::ErrorKind::NotADirectory) or the like, as its namesake in [`std::fs`]
/// does. If the image is at fault, the error [is damage](Error::is_damage), and other files may
/// still be readable.
#[derive(Clone, Debug)]
pub struct Files {
    filesystem: Arc<dyn Filesystem>,
}

impl From<&Self> for Files {
    fn from(files: &Self) -> Self {
        files.clone()
    }
}

impl Files {
    pub(crate) fn new(filesystem: Arc<dyn Filesystem>) -> Self {
        Self { filesystem }
    }

    pub(crate) fn filesystem(&self) -> &Arc<dyn Filesystem> {
        &self.filesystem
    }

    /// Which filesystem it is.
    pub fn kind(&self) -> Kind {
        self.filesystem.kind()
    }

    /// What is odd about it and is no damage, such as a path that had to be changed. Show these to
    /// the user.
    pub fn notes(&self) -> Vec<Error> {
        self.filesystem.notes()
    }

    /// The names and values of the fields in its headers, as printable text. A boot image has one
    /// named `script` for each line of its boot script. For QNX6, see [`Superblock`](crate::Superblock).
    pub fn headers(&self) -> Vec<(&'static str, String)> {
        self.filesystem.headers()
    }

    /// How many bytes of content the image holds for it.
    pub fn capacity(&self) -> u64 {
        self.filesystem.capacity()
    }

    /// Its size and free space.
    pub fn usage(&self) -> Usage {
        self.filesystem.usage()
    }

    /// Why results may be incomplete or old, as with an image that is cut short. Show these to the
    /// user.
    pub fn warnings(&self) -> Vec<Error> {
        self.filesystem.warnings()
    }

    /// Fails if another program has changed the filesystem since it was opened. Reads could then
    /// mix two states, so a long-lived reader calls this now and then.
    pub fn check_unchanged(&self) -> Result<()> {
        self.filesystem.check_unchanged()
    }

    /// Has the device start to read the metadata that a walk will need. It changes no result.
    #[doc(hidden)]
    pub fn prefetch_metadata(&self) {
        self.filesystem.prefetch_metadata();
    }

    /// An empty set of claims, with the allowance for repeated blocks that suits this filesystem.
    pub(crate) fn new_claims(&self) -> Claims {
        Claims::allowing(self.capacity().checked_div(self.usage().block_size.into()).unwrap_or(0))
    }

    pub(crate) fn resolve(&self, path: &[u8], follow: Follow) -> Result<Resolved> {
        path::resolve(&*self.filesystem, path, follow)
    }

    /// The attributes of what a path leads to.
    pub fn metadata(&self, path: impl AsRef<[u8]>) -> Result<Metadata> {
        self.resolve(path.as_ref(), Follow::Yes).map(|found| found.metadata())
    }

    /// As [`Self::metadata`], but a symbolic link at the end is not followed.
    pub fn symlink_metadata(&self, path: impl AsRef<[u8]>) -> Result<Metadata> {
        self.resolve(path.as_ref(), Follow::No).map(|found| found.metadata())
    }

    /// The target of a symbolic link.
    pub fn read_link(&self, path: impl AsRef<[u8]>) -> Result<Vec<u8>> {
        let link = self.symlink_metadata(&path)?;
        self.filesystem.link_target(&link).map_err(|error| error.at(path.as_ref()))
    }

    /// Lists a directory.
    pub fn read_dir(&self, path: impl AsRef<[u8]>) -> Result<ReadDir> {
        let path = path.as_ref();
        let entries = self.filesystem.list(self.metadata(path)?.number);
        Ok(ReadDir::new(self, entries.map_err(|error| error.at(path))?, path))
    }

    /// Opens a regular file.
    pub fn open_file(&self, path: impl AsRef<[u8]>) -> Result<File> {
        self.open_metadata(self.metadata(&path)?).map_err(|error| error.at(path.as_ref()))
    }

    /// Reads a whole file into memory. It refuses one that holes make far larger than the image.
    pub fn read(&self, path: impl AsRef<[u8]>) -> Result<Vec<u8>> {
        let file = self.open_file(&path)?;
        let (len, mut content) = (file.len(), Vec::new());
        if len > self.capacity().saturating_add(READ_SLACK)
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
        let start = self.resolve(path.as_ref(), Follow::No)?;
        Ok(Walk::new(self, start.path(), start.metadata()))
    }

    /// The inode that a name in a directory stands for.
    pub fn lookup(&self, dir: InodeNumber, name: impl AsRef<[u8]>) -> Result<InodeNumber> {
        let found = self.filesystem.list(dir)?.look_up(name.as_ref())?;
        found.ok_or_else(|| error!(NotFound, "no such file or directory"))
    }

    /// [`Self::symlink_metadata`] by inode number.
    pub fn metadata_of(&self, inode: InodeNumber) -> Result<Metadata> {
        self.filesystem.attributes(inode)
    }

    /// [`Self::read_link`] by inode number.
    pub fn read_link_of(&self, inode: InodeNumber) -> Result<Vec<u8>> {
        self.filesystem.link_target(&self.metadata_of(inode)?)
    }

    /// [`Self::read_dir`] by inode number. The entries' paths start at the directory.
    pub fn read_dir_of(&self, inode: InodeNumber) -> Result<ReadDir> {
        Ok(ReadDir::new(self, self.filesystem.list(inode)?, b"."))
    }

    /// [`Self::open_file`] by inode number.
    pub fn open_file_of(&self, inode: InodeNumber) -> Result<File> {
        self.open_metadata(self.metadata_of(inode)?)
    }

    fn open_metadata(&self, metadata: Metadata) -> Result<File> {
        let file = self.open_claimed(metadata)?;
        self.filesystem.check_size(&metadata)?;
        Ok(file)
    }

    /// Opens a regular file whose blocks the caller claims, which bounds the work of reading it.
    pub(crate) fn open_claimed(&self, metadata: Metadata) -> Result<File> {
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
