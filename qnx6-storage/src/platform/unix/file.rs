//! Single files of the host.

use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::io;
use std::os::fd::IntoRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::platform::{Attributes, Identity};

/// Tells one file from another, whatever their names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileId {
    device: u64,
    inode: u64,
}

impl FileId {
    /// The ID of the file that a path leads to.
    pub fn at(path: &Path) -> io::Result<Self> {
        path.metadata().map(|metadata| Self::from(&metadata))
    }

    pub fn of(file: &File) -> io::Result<Self> {
        file.metadata().map(|metadata| Self::from(&metadata))
    }

    fn from(metadata: &Metadata) -> Self {
        Self { device: metadata.dev(), inode: metadata.ino() }
    }
}

/// Closes a file and returns the error, which dropping it would hide. A quota or a network
/// filesystem may report a failed write only here.
#[allow(unsafe_code)]
pub fn close(file: File) -> io::Result<()> {
    // SAFETY: the descriptor was the file's own, and nothing uses it afterwards.
    Ok(unsafe { rustix::io::try_close(file.into_raw_fd()) }?)
}

/// A path of the host, for a message.
pub fn path_from(bytes: &[u8]) -> PathBuf {
    OsStr::from_bytes(bytes).into()
}

pub fn attributes_of(_path: &Path, metadata: &Metadata) -> io::Result<Attributes> {
    Ok(Attributes {
        mode: metadata.mode(),
        uid: metadata.uid().into(),
        gid: metadata.gid().into(),
        modified: metadata.mtime(),
        accessed: Some(metadata.atime()),
    })
}

/// Of an entry that has this metadata. A link is not followed.
pub fn identify(_path: &Path, metadata: &Metadata) -> io::Result<Identity> {
    Ok(Identity { id: FileId::from(metadata), has_other_names: metadata.nlink() > 1 })
}

pub fn is_fifo(metadata: &Metadata) -> bool {
    metadata.file_type().is_fifo()
}

pub fn link_target(link: &Path) -> io::Result<Vec<u8>> {
    Ok(link.read_link()?.into_os_string().into_encoded_bytes())
}

/// Whether files here have a mode and an owner of their own.
pub const HAS_MODES: bool = true;

/// A path that leads to just this entry of a folder.
pub fn path_of_entry(_dir: &Path, entry: &std::fs::DirEntry) -> io::Result<PathBuf> {
    Ok(entry.path())
}

/// A link is not followed.
pub fn metadata_of_entry(_path: &Path, entry: &std::fs::DirEntry) -> io::Result<Metadata> {
    entry.metadata()
}
