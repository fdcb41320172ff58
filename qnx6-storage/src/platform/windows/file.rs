//! Single files of the host.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::windows::fs::{MetadataExt, OpenOptionsExt};
use std::os::windows::io::IntoRawHandle;
use std::path::{Path, PathBuf};

use winapi_util::file::{Information, information};
use windows_sys::Win32::Foundation::CloseHandle;
use windows_sys::Win32::Storage::FileSystem::{
    FILE_FLAG_BACKUP_SEMANTICS, FILE_FLAG_OPEN_REPARSE_POINT,
};

use crate::platform::{Attributes, Identity, windows_names};

/// Opens a folder too, and a link in place of what it leads to.
pub(super) const ANY_ENTRY: u32 = FILE_FLAG_BACKUP_SEMANTICS | FILE_FLAG_OPEN_REPARSE_POINT;

/// Tells one file from another, whatever their names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileId {
    volume: u64,
    index: u64,
    /// Stands in where the index tells nothing.
    created: Option<u64>,
}

impl FileId {
    /// The ID of the file that a path leads to.
    pub fn at(path: &Path) -> io::Result<Self> {
        examine(path, FILE_FLAG_BACKUP_SEMANTICS).map(|found| Self::from(&found))
    }

    pub fn of(file: &File) -> io::Result<Self> {
        information(file).map(|found| Self::from(&found))
    }

    fn from(found: &Information) -> Self {
        let index = found.file_index();
        let created = found.creation_time().filter(|_| !has_own_index(found));
        Self { volume: found.volume_serial_number(), index, created }
    }
}

/// A filesystem without file IDs gives 0, and one whose IDs need more than 64 bits gives all ones.
fn has_own_index(found: &Information) -> bool {
    !matches!(found.file_index(), 0 | u64::MAX)
}

/// A directory entry's copy of the size is not kept up for a file that is open or has other names.
pub fn metadata_of_entry(path: &Path, _entry: &std::fs::DirEntry) -> io::Result<Metadata> {
    path.symlink_metadata()
}

fn examine(path: &Path, flags: u32) -> io::Result<Information> {
    information(File::options().access_mode(0).custom_flags(flags).open(path)?)
}

/// Of an entry that has this metadata. A link is not followed.
pub fn identify(path: &Path, _metadata: &Metadata) -> io::Result<Identity> {
    let found = examine(path, ANY_ENTRY)?;
    // Two files that only look alike must not become links to one.
    let has_other_names = found.number_of_links() > 1 && has_own_index(&found);
    Ok(Identity { id: FileId::from(&found), has_other_names })
}

/// Closes a file and returns the error, which dropping it would hide. A network filesystem may
/// report a failed write only here.
#[allow(unsafe_code)]
pub fn close(file: File) -> io::Result<()> {
    // SAFETY: the handle was the file's own, and nothing uses it afterwards.
    let has_succeeded = unsafe { CloseHandle(file.into_raw_handle()) };
    if has_succeeded != 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// A path of the host, for a message.
pub fn path_from(bytes: &[u8]) -> PathBuf {
    String::from_utf8_lossy(bytes).into_owned().into()
}

/// Windows has no modes. A folder and a program get 755 and other files 644, and all are root's.
pub fn attributes_of(path: &Path, metadata: &Metadata) -> io::Result<Attributes> {
    let mode = if metadata.is_symlink() {
        0o777
    } else if metadata.is_dir() || is_program(path)? {
        0o755
    } else {
        0o644
    };
    let accessed = Some(unix_time(metadata.last_access_time()));
    Ok(Attributes {
        mode,
        uid: 0,
        gid: 0,
        modified: unix_time(metadata.last_write_time()),
        accessed,
    })
}

fn is_program(path: &Path) -> io::Result<bool> {
    let mut start = Vec::new();
    File::open(path)?.take(4).read_to_end(&mut start)?;
    Ok(start.starts_with(b"#!") || start == b"\x7fELF")
}

#[expect(clippy::arithmetic_side_effects, reason = "the seconds have 41 bits")]
pub(super) fn unix_time(ticks: u64) -> i64 {
    const SECONDS_FROM_1601_TO_1970: i64 = 11_644_473_600;
    (ticks / 10_000_000).cast_signed() - SECONDS_FROM_1601_TO_1970
}

pub fn is_fifo(_metadata: &Metadata) -> bool {
    false
}

pub fn link_target(link: &Path) -> io::Result<Vec<u8>> {
    let target = link.read_link()?.into_os_string().into_encoded_bytes();
    Ok(target.into_iter().map(|byte| if byte == b'\\' { b'/' } else { byte }).collect())
}

/// The sharing mode protects an open file under every name, so none need be remembered.
#[derive(Debug)]
pub struct OpenFiles;

impl OpenFiles {
    pub fn now() -> Self {
        Self
    }

    pub fn may_include(&self, _file: &File) -> bool {
        false
    }
}

/// Whether files here have a mode and an owner of their own.
pub const HAS_MODES: bool = false;

/// A path that leads to just this entry of a folder. In an ordinary one, `a.` would lead to `a`.
pub fn path_of_entry(dir: &Path, entry: &std::fs::DirEntry) -> io::Result<PathBuf> {
    let name = entry.file_name();
    match windows_names::plain(name.as_encoded_bytes()) {
        Some(_) => Ok(entry.path()),
        None => Ok(dir.canonicalize()?.join(name)),
    }
}
