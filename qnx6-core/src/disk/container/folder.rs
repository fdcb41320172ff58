//! Opens a container's further files, and nothing outside its folder.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use crate::device::FileDevice;
use crate::{Error, Escaped, Result};

pub(super) struct Folder {
    path: PathBuf,
    /// The name of the file that the user gave, after symbolic links.
    pub given: PathBuf,
}

impl Folder {
    pub fn of(image: &Path) -> Result<Self> {
        let real = image.canonicalize().map_err(|error| Error::io("cannot open it", error))?;
        let given = real.file_name().unwrap_or_default().into();
        Ok(Self { path: real.parent().unwrap_or(&real).to_owned(), given })
    }

    /// The names that differ from the given one only in their extension, with that extension.
    pub fn relatives(&self) -> Result<Vec<(OsString, String)>> {
        let failed = |error| Error::io("cannot look for its other segments", error);
        let mut found = Vec::new();
        for entry in self.path.read_dir().map_err(failed)? {
            let name = PathBuf::from(entry.map_err(failed)?.file_name());
            if name.file_stem() == self.given.file_stem()
                && let Some(extension) = name.extension().and_then(OsStr::to_str).map(str::to_owned)
            {
                found.push((name.into(), extension));
            }
        }
        found.sort();
        Ok(found)
    }

    /// Opens a regular file of this folder. `None` if there is no such name.
    pub fn open(&self, name: &OsStr) -> Result<Option<FileDevice>> {
        let opened = self.contained(name)?.map(FileDevice::open).transpose();
        opened.map_err(|error| error.within(Escaped::path(Path::new(name))))
    }

    /// The real path of a regular file of this folder. `None` if there is no such name.
    pub fn contained(&self, name: &OsStr) -> Result<Option<PathBuf>> {
        let shown = Escaped::path(Path::new(name));
        let outside = || {
            error!(
                Unsupported,
                "it refers to \"{shown}\", which is outside its folder or not a file; that is not opened"
            )
        };
        if Path::new(name).file_name() != Some(name) {
            return Err(outside());
        }
        match self.path.join(name).canonicalize() {
            Ok(real) if real.parent() == Some(&self.path) && real.is_file() => Ok(Some(real)),
            Ok(_) => Err(outside()),
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(Error::io(format_args!("cannot open {shown}"), error)),
        }
    }
}
