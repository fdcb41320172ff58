//! The operations of a transaction, by path. Each either completes or ends the transaction, so a
//! commit never contains half of an operation.

use std::io::{self, Read};
use std::marker::PhantomData;
use std::ops::Range;

use super::namespace::{Contents, New};
use super::store::{CommitMode, Store};
use crate::format::{FileType, Inode, InodeNumber, Root, Timestamp};
use crate::read::path::{self, Follow};
use crate::read::{Metadata, View};
use crate::tree::BitSet;
use crate::{Error, ErrorKind, Result};

/// Removing an entry copies a directory block and up to three pointer blocks above it.
const BLOCKS_TO_REMOVE: u64 = 4;

/// What a removal expects to find.
#[derive(Clone, Copy)]
enum Removal {
    NotDirectory,
    Directory(Contents),
}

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
    pub(crate) store: Store,
    /// The active snapshot.
    pub(super) base: View,
    pub(crate) time: Timestamp,
    /// The search for a free inode goes on after this one.
    pub(super) last_taken_inode: u32,
    pub(super) freed_inodes: BitSet,
    /// The inodes that are already known to be safe to change.
    pub(crate) checked_inodes: BitSet,
    pub(crate) free_names: Option<Vec<Range<u64>>>,
    pub(super) may_use_reserve: bool,
    failure: Option<Error>,
    /// A transaction borrows its editor, so that only one runs at a time.
    editor: PhantomData<&'a mut ()>,
}

impl Transaction<'_> {
    pub(crate) fn new(store: Store, time: Timestamp) -> Result<Self> {
        let superblock = store.view.superblock.clone();
        // If inodes were allocated in order, the first free one comes right after those in use.
        let last_taken_inode = superblock.counted_inodes();
        let base = View::new(std::sync::Arc::clone(&store.view.blocks.device), superblock)?;
        let (freed_inodes, checked_inodes, free_names, failure, editor) = Default::default();
        Ok(Self {
            store,
            base,
            time,
            last_taken_inode,
            may_use_reserve: false,
            freed_inodes,
            checked_inodes,
            free_names,
            failure,
            editor,
        })
    }

    pub(crate) fn view(&self) -> &View {
        &self.store.view
    }

    /// The blocks that growth must leave free, so that files can always be removed.
    fn reserve(&self) -> u64 {
        let superblock = &self.view().superblock;
        let names = &superblock.long_names;
        let share = superblock.reserved_blocks();
        let name_pointers =
            Root::pointer_blocks(self.view().block_size(), names.size, names.levels);
        share.max(name_pointers.saturating_add(BLOCKS_TO_REMOVE))
    }

    fn check_reserve(&self, free: u64, needed: u64) -> Result<()> {
        let (reserve, size) = (self.reserve(), self.view().block_size());
        if needed > 0 && !self.may_use_reserve && needed.saturating_add(reserve) > free {
            let counts = format!("{needed} more blocks of {size} bytes are needed");
            let error = error!(
                NoSpace,
                "no space: {counts}; {free} are free, and {reserve} are kept in reserve"
            );
            return Err(error.with_remedy(crate::Remedy::MakeRoom));
        }
        Ok(())
    }

    /// Runs one operation. If it fails after it has changed something, the transaction is over.
    pub(crate) fn apply<T>(
        &mut self,
        path: &[u8],
        operation: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.check_not_failed()?;
        let (changes, free) = (self.store.changes(), self.store.space.free_after());
        let result = operation(self).and_then(|value| {
            let used_up = free.saturating_sub(self.store.space.free_after());
            self.check_reserve(free, used_up)?;
            Ok(value)
        });
        result.map_err(|error| {
            let mut error = error.at(path);
            if error.kind() == ErrorKind::NoSpace && self.store.mode() == CommitMode::NewVolume {
                error = error.with_remedy(crate::Remedy::LargerFormat);
            }
            if self.store.changes() != changes
                || matches!(error.kind(), ErrorKind::Io | ErrorKind::Unreadable)
            {
                self.failure = Some(error.clone());
            }
            error
        })
    }

    fn check_not_failed(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), |error| Err(error.within("the transaction has failed")))
    }

    /// Whether any operation has changed anything. A commit without changes still replaces the
    /// previous snapshot.
    pub fn has_changes(&self) -> bool {
        self.store.changes() != 0
    }

    /// Makes the changes the active snapshot, and the state before them the previous one.
    ///
    /// # Errors
    ///
    /// Fails if an earlier operation ended the transaction, or if the device fails. The volume then
    /// holds either the old state or the new, never a mixture.
    pub fn commit(mut self) -> Result<()> {
        self.check_not_failed()?;
        self.trim_long_names()?;
        self.store.update_bitmap()?;
        self.store.commit(self.time)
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
            let place = this.place(path)?;
            if place.must_be_dir && !matches!(new, New::Directory) {
                fail!(NotADirectory, "no such directory in the volume");
            }
            this.create_in(place.dir, place.name, new).map(drop)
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
            let place = this.place(path.as_ref())?;
            if place.must_be_dir {
                fail!(NotADirectory, "no such directory in the volume");
            }
            this.link_in(place.dir, place.name, number)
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
            let (from, to) = (this.place(from.as_ref())?, this.place(to.as_ref())?);
            this.rename_in(&from, &to)
        })
    }

    fn remove(&mut self, path: &[u8], removal: Removal) -> Result<()> {
        self.apply(path, |this| {
            let place = this.place(path)?;
            let (_, inode) = this.removable(place.dir, place.name)?;
            match (removal, inode.is_dir()) {
                (Removal::NotDirectory, true) => fail!(IsADirectory, "it is a directory"),
                (Removal::Directory(contents), true) => {
                    this.remove_in(place.dir, place.name, contents)
                }
                (Removal::NotDirectory, false) if !place.must_be_dir => {
                    this.remove_in(place.dir, place.name, Contents::Refuse)
                }
                (_, false) => fail!(NotADirectory, "not a directory"),
            }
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

    pub(crate) fn edit_inode(
        &mut self,
        number: InodeNumber,
        edit: impl FnOnce(&mut Self, &mut Inode) -> Result<()>,
    ) -> Result<()> {
        let mut inode = self.changeable(number)?;
        inode.touch(self.time);
        edit(self, &mut inode)?;
        self.put_inode(number, &inode)
    }

    pub(super) fn edit_path(
        &mut self,
        path: &[u8],
        edit: impl FnOnce(&mut Self, &mut Inode) -> Result<()>,
    ) -> Result<()> {
        self.apply(path, |this| {
            this.edit_inode(this.view().resolve(path, Follow::Yes)?.number, edit)
        })
    }

    /// Keeps the first `keep` bytes of a file, then writes `len` bytes at `offset`.
    pub(crate) fn rewrite(
        &mut self,
        inode: &mut Inode,
        keep: u64,
        offset: u64,
        len: u64,
        source: &mut dyn Read,
    ) -> Result<()> {
        match inode.file_type() {
            FileType::File => {}
            FileType::Directory => fail!(IsADirectory, "it is a directory"),
            other => fail!(InvalidInput, "it is a {other}, not a regular file"),
        }
        let blocks = |size| Root::blocks_to_store(self.view().block_size(), size);
        let size = offset.saturating_add(len).max(inode.root.size.min(keep));
        let growth = blocks(size).saturating_sub(blocks(inode.root.size));
        self.check_reserve(self.store.space.free_after(), growth)?;
        inode.modified = self.time;
        if keep < inode.root.size {
            self.store.shrink(&mut inode.root, keep)?;
        }
        self.store.write_content(&mut inode.root, offset, len, source)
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
