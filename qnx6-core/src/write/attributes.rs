//! Sets the mode, the owner and the times of a file.

use super::Transaction;
use crate::Result;
use crate::format::Timestamp;

/// The times to set. Those that are not given stay as they are.
#[derive(Clone, Copy, Debug, Default)]
pub struct Times {
    created: Option<Timestamp>,
    modified: Option<Timestamp>,
    accessed: Option<Timestamp>,
    changed: Option<Timestamp>,
}

impl Times {
    /// Sets no time.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the birth time.
    #[must_use]
    pub fn created(self, time: Timestamp) -> Self {
        Self { created: Some(time), ..self }
    }

    /// Sets when the content last changed.
    #[must_use]
    pub fn modified(self, time: Timestamp) -> Self {
        Self { modified: Some(time), ..self }
    }

    /// Sets when it was last read.
    #[must_use]
    pub fn accessed(self, time: Timestamp) -> Self {
        Self { accessed: Some(time), ..self }
    }

    /// Sets when the inode last changed, which is otherwise the time of the transaction.
    #[must_use]
    pub fn changed(self, time: Timestamp) -> Self {
        Self { changed: Some(time), ..self }
    }
}

impl Transaction<'_> {
    /// Sets the permission bits, with setuid, setgid and sticky. A symbolic link is followed.
    ///
    /// # Errors
    ///
    /// `InvalidInput` if `permissions` is above `0o7777`.
    pub fn set_permissions(&mut self, path: impl AsRef<[u8]>, permissions: u16) -> Result<()> {
        self.edit_path(path.as_ref(), |_, inode| {
            if permissions > crate::format::PERMISSION_BITS {
                fail!(InvalidInput, "mode {permissions:o} is more than 7777");
            }
            inode.mode = inode.file_type().with_permissions(permissions);
            Ok(())
        })
    }

    /// Sets the owner, the group or both. A symbolic link is followed.
    ///
    /// # Errors
    ///
    /// `NotFound` if the path does not exist.
    pub fn set_owner(
        &mut self,
        path: impl AsRef<[u8]>,
        uid: Option<u32>,
        gid: Option<u32>,
    ) -> Result<()> {
        self.edit_path(path.as_ref(), |_, inode| {
            (inode.uid, inode.gid) = (uid.unwrap_or(inode.uid), gid.unwrap_or(inode.gid));
            Ok(())
        })
    }

    /// As [`Self::set_owner`], but of a symbolic link itself.
    ///
    /// # Errors
    ///
    /// `NotFound` if the path does not exist.
    pub fn set_symlink_owner(
        &mut self,
        path: impl AsRef<[u8]>,
        uid: Option<u32>,
        gid: Option<u32>,
    ) -> Result<()> {
        let number = self.symlink_metadata(&path)?.number;
        self.apply(path.as_ref(), |this| {
            this.edit_inode(number, |_, inode| {
                (inode.uid, inode.gid) = (uid.unwrap_or(inode.uid), gid.unwrap_or(inode.gid));
                Ok(())
            })
        })
    }

    /// Sets times. A symbolic link is followed.
    ///
    /// # Errors
    ///
    /// `NotFound` if the path does not exist.
    pub fn set_times(&mut self, path: impl AsRef<[u8]>, times: Times) -> Result<()> {
        self.edit_path(path.as_ref(), |_, inode| {
            inode.created = times.created.unwrap_or(inode.created);
            inode.modified = times.modified.unwrap_or(inode.modified);
            inode.accessed = times.accessed.unwrap_or(inode.accessed);
            inode.changed = times.changed.unwrap_or(inode.changed);
            Ok(())
        })
    }
}
