//! Sets the mode, the owner and the times of a file.

use super::Transaction;
use crate::Result;
use crate::format::{Inode, Timestamp};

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

/// The mode, owner and times to set. Those that are not given stay as they are.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct Attributes {
    permissions: Option<u16>,
    uid: Option<u32>,
    gid: Option<u32>,
    times: Times,
}

impl Attributes {
    /// Sets nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the permission bits, with setuid, setgid and sticky.
    pub fn permissions(self, permissions: u16) -> Self {
        Self { permissions: Some(permissions), ..self }
    }

    /// Sets the owner, the group or both.
    pub fn owner(self, uid: Option<u32>, gid: Option<u32>) -> Self {
        Self { uid, gid, ..self }
    }

    /// Sets times.
    pub fn times(self, times: Times) -> Self {
        Self { times, ..self }
    }

    pub(super) fn check(&self) -> Result<()> {
        match self.permissions {
            Some(permissions) if permissions > crate::format::PERMISSION_BITS => {
                fail!(InvalidInput, "mode {permissions:o} is more than 7777")
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn apply_to(&self, inode: &mut Inode) -> Result<()> {
        self.check()?;
        if let Some(permissions) = self.permissions {
            inode.mode = inode.file_type().with_permissions(permissions);
        }
        (inode.uid, inode.gid) = (self.uid.unwrap_or(inode.uid), self.gid.unwrap_or(inode.gid));
        inode.created = self.times.created.unwrap_or(inode.created);
        inode.modified = self.times.modified.unwrap_or(inode.modified);
        inode.accessed = self.times.accessed.unwrap_or(inode.accessed);
        inode.changed = self.times.changed.unwrap_or(inode.changed);
        Ok(())
    }
}

impl Transaction<'_> {
    fn set_attributes(&mut self, path: &[u8], attributes: Attributes) -> Result<()> {
        self.edit_path(path, |_, inode| attributes.apply_to(inode))
    }

    /// Sets the permission bits, with setuid, setgid and sticky. A symbolic link is followed.
    ///
    /// # Errors
    ///
    /// `InvalidInput` if `permissions` is above `0o7777`.
    pub fn set_permissions(&mut self, path: impl AsRef<[u8]>, permissions: u16) -> Result<()> {
        self.set_attributes(path.as_ref(), Attributes::new().permissions(permissions))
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
        self.set_attributes(path.as_ref(), Attributes::new().owner(uid, gid))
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
            this.editor
                .edit_inode(number, |_, inode| Attributes::new().owner(uid, gid).apply_to(inode))
        })
    }

    /// Sets times. A symbolic link is followed.
    ///
    /// # Errors
    ///
    /// `NotFound` if the path does not exist.
    pub fn set_times(&mut self, path: impl AsRef<[u8]>, times: Times) -> Result<()> {
        self.set_attributes(path.as_ref(), Attributes::new().times(times))
    }
}
