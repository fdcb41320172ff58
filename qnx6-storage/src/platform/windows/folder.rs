//! An open folder of the host. Every name is one plain component, and no link is followed.
//!
//! Paths start with `\\?\`, so they may be long and Windows reads nothing into them. A folder is
//! checked to be no link or junction, and its handle then keeps it and those above it in place.

use std::fs::{self, File, FileTimes};
use std::io;
use std::os::windows::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use windows_sys::Win32::Foundation::ERROR_GEN_FAILURE;
use windows_sys::Win32::Storage::FileSystem::{
    FILE_FLAG_BACKUP_SEMANTICS, FILE_READ_ATTRIBUTES, FILE_SHARE_READ, FILE_SHARE_WRITE,
    FILE_WRITE_ATTRIBUTES,
};

use super::file::{ANY_ENTRY, unix_time};
use crate::FileType;
use crate::platform::{Access, Found, Kept, Scratch, Wanted, windows_names};

#[derive(Debug)]
pub struct Dir {
    path: PathBuf,
    _pin: File,
}

impl Dir {
    /// The user chose this path, so its links are followed.
    pub fn open_top(path: &Path) -> io::Result<Self> {
        // Some drivers cannot tell a folder's real path.
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        Self::pinned(path, FILE_FLAG_BACKUP_SEMANTICS)
    }

    fn pinned(path: PathBuf, flags: u32) -> io::Result<Self> {
        let sharing = FILE_SHARE_READ | FILE_SHARE_WRITE;
        let pin = File::options().read(true).share_mode(sharing).custom_flags(flags).open(&path)?;
        // A link or a junction is not a folder to this call.
        if !pin.metadata()?.is_dir() {
            return Err(io::ErrorKind::NotADirectory.into());
        }
        Ok(Self { path, _pin: pin })
    }

    fn entry(&self, name: &[u8]) -> io::Result<PathBuf> {
        Ok(self.path.join(windows_names::plain(name).ok_or(io::ErrorKind::InvalidFilename)?))
    }

    pub fn open_dir(&self, name: &[u8]) -> io::Result<Self> {
        Self::pinned(self.entry(name)?, ANY_ENTRY)
    }

    pub fn open_file(&self, name: &[u8]) -> io::Result<File> {
        File::options().access_mode(0).custom_flags(ANY_ENTRY).open(self.entry(name)?)
    }

    /// Whether some program has a file open, as this one has every segment of its image.
    pub fn is_locked(&self, name: &[u8]) -> bool {
        let alone = |path| File::options().read(true).share_mode(0).open(path);
        self.entry(name)
            .and_then(alone)
            .is_err_and(|error| super::image::is_sharing_violation(&error))
    }

    /// A path that leads to this folder.
    pub fn current_path(&self) -> Option<PathBuf> {
        Some(self.path.clone())
    }

    pub fn list(&self, visit: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        for entry in self.path.read_dir()? {
            let name = entry?.file_name();
            if let Some(name) = windows_names::plain(name.as_encoded_bytes()) {
                visit(name.as_bytes());
            }
        }
        Ok(())
    }

    pub fn find(&self, name: &[u8]) -> io::Result<Found> {
        Ok(match self.entry(name)?.symlink_metadata()?.file_type() {
            kind if kind.is_dir() => Found::Folder,
            kind if kind.is_file() => Found::File,
            _ => Found::Other,
        })
    }

    /// It inherits who may enter it.
    pub fn create_dir(&self, name: &[u8], _access: Access) -> io::Result<()> {
        fs::create_dir(self.entry(name)?)
    }

    pub fn create_file(&self, name: &[u8]) -> io::Result<File> {
        File::create_new(self.entry(name)?)
    }

    pub fn create_scratch(&self) -> io::Result<Scratch> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// That takes a privilege, and a target from an image could name a drive or a server.
    pub fn create_symlink(&self, _name: &[u8], _target: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn create_special(&self, _name: &[u8], _kind: FileType) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn create_link(&self, name: &[u8], first_dir: &Self, first_name: &[u8]) -> io::Result<()> {
        fs::hard_link(first_dir.entry(first_name)?, self.entry(name)?)
    }

    /// A link to a folder is removed as a folder is.
    pub fn remove_file(&self, name: &[u8]) -> io::Result<()> {
        let path = self.entry(name)?;
        fs::remove_file(&path)
            .or_else(|error| if path.is_symlink() { fs::remove_dir(path) } else { Err(error) })
    }

    pub fn remove_dir(&self, name: &[u8]) -> io::Result<()> {
        fs::remove_dir(self.entry(name)?)
    }

    pub fn make_private(&self) -> io::Result<()> {
        Ok(())
    }

    pub fn set_own_attributes(&self, wanted: &Wanted) -> io::Result<Kept> {
        set_attributes_at(&self.path, wanted)
    }

    pub fn set_attributes_of(&self, name: &[u8], wanted: &Wanted) -> io::Result<Kept> {
        set_attributes_at(&self.entry(name)?, wanted)
    }
}

fn set_attributes_at(path: &Path, wanted: &Wanted) -> io::Result<Kept> {
    let access = FILE_READ_ATTRIBUTES | FILE_WRITE_ATTRIBUTES;
    set_attributes(&File::options().access_mode(access).custom_flags(ANY_ENTRY).open(path)?, wanted)
}

/// Only times can be kept. What counts is what the file has afterwards.
pub fn set_attributes(file: &File, wanted: &Wanted) -> io::Result<Kept> {
    let times = FileTimes::new().set_accessed(wanted.accessed.into());
    let _ = file.set_times(times.set_modified(wanted.modified.into()));
    Ok(Kept {
        owner: wanted.owner.is_none(),
        permissions: wanted.permissions.is_none(),
        time: unix_time(file.metadata()?.last_write_time()) == wanted.modified.get().into(),
    })
}

pub fn may_set_owners() -> bool {
    false
}

/// Windows has no limit that matters, and Wine has its host's.
pub fn most_open_files() -> u64 {
    1024
}

/// Whether another name might do. A name that a folder has gives "access is denied". Wine
/// says "general failure" of a path that is too long for its host.
pub fn may_refuse_name(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidInput, IsADirectory, NotFound, PermissionDenied};
    matches!(error.kind(), InvalidInput | IsADirectory | NotFound | PermissionDenied)
        || error.raw_os_error() == Some(ERROR_GEN_FAILURE.cast_signed())
}
