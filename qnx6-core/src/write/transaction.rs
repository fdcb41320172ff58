//! The operations of a transaction, by path. Each either completes or ends the transaction, so a
//! commit never contains half of an operation.

use std::io::{self, Read};
use std::marker::PhantomData;

use super::InodeEditor;
use super::namespace::{Contents, New, Removal};
use crate::format::Inode;
use crate::read::path::{self, Follow};
use crate::read::{Metadata, View};
use crate::{ErrorKind, Result};

/// Changes that become visible together, at [`commit`](Self::commit).
///
/// Dropping it changes no file. But a transaction too large for memory writes to free blocks as it
/// goes, and from then on the previous snapshot is the same as the active one.
///
/// An operation that is refused, as for a missing path, leaves the transaction usable. One that
/// fails halfway, as for lack of space, ends it: everything after that fails too.
///
/// New files have mode 644 and new directories 755, and both belong to root.
///
/// # Errors
///
/// Each method lists its own errors by their [`ErrorKind`]. Any change can also fail with:
///
/// - `NotFound` or `NotADirectory`, if the path does not lead through existing directories.
/// - `NoSpace`, if the volume runs out of blocks or inodes.
/// - `Encrypted` or `Unsupported`, if an inode is encrypted, is sparse or has an ACL.
/// - `Corrupt`, `Unreadable` or `Io`, if the volume is damaged or its device fails.
#[derive(Debug)]
#[must_use = "nothing changes until the transaction is committed"]
pub struct Transaction<'a> {
    pub(crate) editor: InodeEditor,
    /// A transaction borrows its [`Editor`](super::Editor), so that only one runs at a time.
    borrowed: PhantomData<&'a mut ()>,
}

impl Transaction<'_> {
    pub(crate) fn new(editor: InodeEditor) -> Self {
        Self { editor, borrowed: PhantomData }
    }

    fn view(&self) -> &View {
        self.editor.view()
    }

    /// Runs one operation. If it fails after it has changed something, the transaction is over.
    pub(crate) fn apply<T>(
        &mut self,
        path: &[u8],
        operation: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.check_not_failed()?;
        let start = self.editor.start_operation();
        let result = operation(self).map_err(|error| error.at(path));
        self.editor.end_operation(start, result).map_err(|error| error.at(path))
    }

    fn check_not_failed(&self) -> Result<()> {
        let failure = self.editor.failure.clone();
        failure.map_or(Ok(()), |error| Err(error.within("the transaction has failed")))
    }

    /// Whether any operation has changed anything. A commit without changes still replaces the
    /// previous snapshot.
    pub fn has_changes(&self) -> bool {
        self.editor.has_changes()
    }

    /// Makes the changes the active snapshot, and the state before them the previous one.
    ///
    /// # Errors
    ///
    /// Fails if an earlier operation ended the transaction, or if the device fails. The volume then
    /// holds either the old state or the new, never a mixture.
    pub fn commit(mut self) -> Result<()> {
        self.check_not_failed()?;
        self.editor.trim_long_names()?;
        self.editor.publish()
    }

    /// The attributes of what a path leads to, with this transaction's changes.
    ///
    /// # Errors
    ///
    /// `NotFound` if the path does not exist.
    pub fn metadata(&self, path: impl AsRef<[u8]>) -> Result<Metadata> {
        self.check_not_failed()?;
        self.view().resolve(path.as_ref(), Follow::Yes).map(|found| found.metadata())
    }

    /// As [`Self::metadata`], but a symbolic link at the end is not followed.
    ///
    /// # Errors
    ///
    /// `NotFound` if the path does not exist.
    pub fn symlink_metadata(&self, path: impl AsRef<[u8]>) -> Result<Metadata> {
        self.check_not_failed()?;
        self.view().resolve(path.as_ref(), Follow::No).map(|found| found.metadata())
    }

    /// The names in a directory, with this transaction's changes.
    ///
    /// # Errors
    ///
    /// Fails if the path is not a directory, or if one of its entries is damaged.
    pub fn names_in(&self, path: impl AsRef<[u8]>) -> Result<Vec<Vec<u8>>> {
        let listing = self
            .view()
            .listing(self.metadata(&path)?.number)
            .map_err(|error| error.at(path.as_ref()))?;
        match &listing.first_flaw {
            Some(flaw) => Err(listing.error(flaw).at(path.as_ref())),
            None => Ok(listing.live_entries().map(|entry| listing.name(entry).to_vec()).collect()),
        }
    }

    fn create(&mut self, path: &[u8], new: New<'_>) -> Result<()> {
        self.apply(path, |this| {
            let place = this.editor.place(path)?;
            if place.must_be_dir && !matches!(new, New::Directory) {
                fail!(NotADirectory, "no such directory in the volume");
            }
            this.editor.create_in(place.dir, place.name, new).map(drop)
        })
    }

    /// Creates an empty file, which must not exist.
    ///
    /// # Errors
    ///
    /// `AlreadyExists` if the path exists, and `InvalidInput` if QNX does not allow the name.
    pub fn create_file(&mut self, path: impl AsRef<[u8]>) -> Result<()> {
        self.create(path.as_ref(), New::File)
    }

    /// Creates a named pipe.
    ///
    /// # Errors
    ///
    /// `AlreadyExists` if the path exists, and `InvalidInput` if QNX does not allow the name.
    pub fn create_fifo(&mut self, path: impl AsRef<[u8]>) -> Result<()> {
        self.create(path.as_ref(), New::Fifo)
    }

    /// Creates a directory.
    ///
    /// # Errors
    ///
    /// `AlreadyExists` if the path exists, and `InvalidInput` if QNX does not allow the name.
    pub fn create_dir(&mut self, path: impl AsRef<[u8]>) -> Result<()> {
        self.create(path.as_ref(), New::Directory)
    }

    /// Creates a directory and those above it, where they are missing.
    ///
    /// # Errors
    ///
    /// `AlreadyExists` if part of the path exists and is not a directory.
    pub fn create_dir_all(&mut self, path: impl AsRef<[u8]>) -> Result<()> {
        let mut so_far = Vec::new();
        for name in path.as_ref().split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
            so_far = path::join(&so_far, name);
            if !self.metadata(&so_far).is_ok_and(|found| found.is_dir()) {
                self.create_dir(&so_far)?;
            }
        }
        Ok(())
    }

    /// Creates a symbolic link at `path`.
    ///
    /// # Errors
    ///
    /// `AlreadyExists` if `path` exists, and `InvalidInput` unless the target has 1 to 512 bytes
    /// and no NUL.
    pub fn symlink(&mut self, target: impl AsRef<[u8]>, path: impl AsRef<[u8]>) -> Result<()> {
        self.create(path.as_ref(), New::Symlink(target.as_ref()))
    }

    /// Gives the file at `original` a further name.
    ///
    /// # Errors
    ///
    /// `IsADirectory` if `original` is a directory, and `AlreadyExists` if `path` exists.
    pub fn hard_link(&mut self, original: impl AsRef<[u8]>, path: impl AsRef<[u8]>) -> Result<()> {
        let number = self.symlink_metadata(original)?.number;
        self.apply(path.as_ref(), |this| {
            let place = this.editor.place(path.as_ref())?;
            if place.must_be_dir {
                fail!(NotADirectory, "no such directory in the volume");
            }
            this.editor.link_in(place.dir, place.name, number)
        })
    }

    /// Renames as POSIX does: a file or an empty directory at `to` is replaced.
    ///
    /// # Errors
    ///
    /// `IsADirectory` or `NotADirectory` if only one of the two is a directory, `DirectoryNotEmpty`
    /// if `to` has entries, and `InvalidInput` if a directory would move into itself.
    pub fn rename(&mut self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Result<()> {
        self.apply(from.as_ref(), |this| {
            let (from, to) = (this.editor.place(from.as_ref())?, this.editor.place(to.as_ref())?);
            this.editor.rename_in(&from, &to)
        })
    }

    fn remove(&mut self, path: &[u8], removal: Removal) -> Result<()> {
        self.apply(path, |this| {
            let place = this.editor.place(path)?;
            this.editor.remove_as(&place, removal)
        })
    }

    /// Removes a name of anything but a directory.
    ///
    /// # Errors
    ///
    /// `IsADirectory` if the path is a directory.
    pub fn remove_file(&mut self, path: impl AsRef<[u8]>) -> Result<()> {
        self.remove(path.as_ref(), Removal::NotDirectory)
    }

    /// Removes an empty directory.
    ///
    /// # Errors
    ///
    /// `DirectoryNotEmpty` if it has entries, and `InvalidInput` for the root and `/.boot`.
    pub fn remove_dir(&mut self, path: impl AsRef<[u8]>) -> Result<()> {
        self.remove(path.as_ref(), Removal::Directory(Contents::Refuse))
    }

    /// Removes a directory and all that is in it.
    ///
    /// # Errors
    ///
    /// `NotADirectory` for any other kind of file, and `InvalidInput` for the root and `/.boot`.
    pub fn remove_dir_all(&mut self, path: impl AsRef<[u8]>) -> Result<()> {
        self.remove(path.as_ref(), Removal::Directory(Contents::Remove))
    }

    pub(super) fn edit_path(
        &mut self,
        path: &[u8],
        edit: impl FnOnce(&mut InodeEditor, &mut Inode) -> Result<()>,
    ) -> Result<()> {
        self.apply(path, |this| {
            let number = this.view().resolve(path, Follow::Yes)?.number;
            this.editor.edit_inode(number, edit)
        })
    }

    /// Creates a file, or replaces its content and keeps its owner, mode and links.
    ///
    /// # Errors
    ///
    /// `IsADirectory` or `InvalidInput` if the path is not a regular file.
    pub fn write(&mut self, path: impl AsRef<[u8]>, content: impl AsRef<[u8]>) -> Result<()> {
        let content = content.as_ref();
        self.write_from(path, content, content.len() as u64)
    }

    /// As [`Self::write`], with exactly `len` bytes streamed from `source`.
    ///
    /// # Errors
    ///
    /// Those of [`Self::write`], and `Io` if `source` fails or ends early.
    pub fn write_from(
        &mut self,
        path: impl AsRef<[u8]>,
        mut source: impl Read,
        len: u64,
    ) -> Result<()> {
        let path = path.as_ref();
        self.apply(path, |this| {
            if this.symlink_metadata(path).is_err_and(|error| error.kind() == ErrorKind::NotFound) {
                this.create_file(path)?;
            }
            this.edit_path(path, |this, inode| this.rewrite(inode, 0, 0, len, &mut source))
        })
    }

    /// Writes into a file. A gap between its end and `offset` becomes zeros.
    ///
    /// # Errors
    ///
    /// `IsADirectory` or `InvalidInput` if the path is not a regular file.
    pub fn write_at(
        &mut self,
        path: impl AsRef<[u8]>,
        mut bytes: &[u8],
        offset: u64,
    ) -> Result<()> {
        let (len, offset) = (bytes.len() as u64, if bytes.is_empty() { 0 } else { offset });
        self.edit_path(path.as_ref(), |this, inode| {
            this.rewrite(inode, u64::MAX, offset, len, &mut bytes)
        })
    }

    /// Writes at the end of a file.
    ///
    /// # Errors
    ///
    /// `IsADirectory` or `InvalidInput` if the path is not a regular file.
    pub fn append(&mut self, path: impl AsRef<[u8]>, bytes: &[u8]) -> Result<()> {
        self.write_at(&path, bytes, self.metadata(&path)?.len())
    }

    /// Cuts a file short, or extends it with zeros.
    ///
    /// # Errors
    ///
    /// `IsADirectory` or `InvalidInput` if the path is not a regular file.
    pub fn set_len(&mut self, path: impl AsRef<[u8]>, len: u64) -> Result<()> {
        self.edit_path(path.as_ref(), |this, inode| {
            this.rewrite(inode, len, len, 0, &mut io::empty())
        })
    }
}
