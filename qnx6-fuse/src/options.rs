//! How to mount. No option lets setuid files or devices take effect, since an image is not trusted.

use std::path::{Path, PathBuf};

use crate::attributes::Overrides;

/// How to mount. By default only the user who mounts can enter, and can read every file.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct MountOptions {
    pub(crate) source: Option<PathBuf>,
    pub(crate) overrides: Overrides,
    pub(crate) commit_each_change: bool,
    pub(crate) allow_other: bool,
    pub(crate) check_permissions: bool,
    pub(crate) no_exec: bool,
    pub(crate) no_symlinks: bool,
    pub(crate) prefetch_metadata: bool,
}

impl MountOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Names the image in the mount table. Root mounts a block device as `fuseblk`, which keeps
    /// others from mounting or formatting it meanwhile.
    pub fn source(self, path: impl AsRef<Path>) -> Self {
        Self { source: Some(path.as_ref().to_owned()), ..self }
    }

    /// Shows this owner for every file.
    pub fn uid(self, uid: u32) -> Self {
        Self { overrides: Overrides { uid: Some(uid), ..self.overrides }, ..self }
    }

    /// Shows this group for every file.
    pub fn gid(self, gid: u32) -> Self {
        Self { overrides: Overrides { gid: Some(gid), ..self.overrides }, ..self }
    }

    /// Shows every file with mode 777 less these bits, as `fmask` does for FAT.
    pub fn file_mask(self, mask: u16) -> Self {
        Self { overrides: Overrides { file_mask: Some(mask), ..self.overrides }, ..self }
    }

    /// As [`Self::file_mask`], for directories.
    pub fn dir_mask(self, mask: u16) -> Self {
        Self { overrides: Overrides { dir_mask: Some(mask), ..self.overrides }, ..self }
    }

    /// Has a writable mount commit each change before it answers, which is slow.
    pub fn commit_each_change(self, commit_each_change: bool) -> Self {
        Self { commit_each_change, ..self }
    }

    /// Lets other users in, and has the kernel enforce the volume's permissions.
    pub fn allow_other(self, allow_other: bool) -> Self {
        Self { allow_other, ..self }
    }

    /// Has the kernel enforce the volume's permissions even without [`Self::allow_other`].
    pub fn check_permissions(self, check_permissions: bool) -> Self {
        Self { check_permissions, ..self }
    }

    /// Keeps paths from following the volume's symbolic links, which may lead to the host's files.
    /// Only root can mount so.
    pub fn no_symlinks(self, no_symlinks: bool) -> Self {
        Self { no_symlinks, ..self }
    }

    /// Reads directories and long names ahead, once a program lists a folder below a volume's root.
    /// That helps on a cold disk, but in a compressed image it would unpack the data around them.
    pub fn prefetch_metadata(self, prefetch_metadata: bool) -> Self {
        Self { prefetch_metadata, ..self }
    }

    /// Forbids running programs from the mount.
    pub fn no_exec(self, no_exec: bool) -> Self {
        Self { no_exec, ..self }
    }
}
