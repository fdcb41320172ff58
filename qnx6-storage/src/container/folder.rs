//! Opens a container's further files, and nothing outside its folder.
//!
//! A name comes from the image. One that leads elsewhere is refused before the host is asked
//! about it, and a symbolic link must lead back into the folder.

use std::ffi::{OsStr, OsString};
use std::path::{Component, Path, PathBuf};

use crate::device::FileDevice;
use crate::platform::{real_path, spell_the_same};
use crate::{Error, Escaped, Result};

pub(super) struct Folder {
    /// Without symbolic links.
    path: PathBuf,
    /// The name of the file that the user gave, after symbolic links.
    given: OsString,
}

impl Folder {
    pub fn of(image: &Path) -> Result<Self> {
        let real = real_path(image).map_err(|error| Error::io("cannot open it", error))?;
        let (Some(path), Some(given)) = (real.parent(), real.file_name()) else {
            fail!(InvalidInput, "it is a folder, not an image");
        };
        Ok(Self { path: path.to_owned(), given: given.to_owned() })
    }

    pub fn given(&self) -> &OsStr {
        &self.given
    }

    pub fn given_path(&self) -> PathBuf {
        self.path.join(&self.given)
    }

    /// Every name in the folder, in order.
    pub fn names(&self) -> Result<Vec<OsString>> {
        let failed = |error| Error::io("cannot look for its other files", error);
        let mut names = Vec::new();
        for entry in self.path.read_dir().map_err(failed)? {
            names.push(entry.map_err(failed)?.file_name());
        }
        names.sort();
        Ok(names)
    }

    /// Opens a regular file of this folder. `None` if there is no such name.
    pub fn open(&self, name: &OsStr) -> Result<Option<FileDevice>> {
        self.open_with(name, |path| FileDevice::open(path))
    }

    /// As [`Self::open`], but takes no lock and waits for none: for a look at a file that may have
    /// nothing to do with the image, or that this process is about to write.
    pub fn peek(&self, name: &OsStr) -> Result<Option<FileDevice>> {
        self.open_with(name, FileDevice::open_unlocked)
    }

    fn open_with(
        &self,
        name: &OsStr,
        open: fn(&Path) -> Result<FileDevice>,
    ) -> Result<Option<FileDevice>> {
        let opened = self.contained(name)?.as_deref().map(open).transpose();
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
        let plain_name = self.plain_name(Path::new(name)).ok_or_else(outside)?;
        match real_path(&self.path.join(plain_name)) {
            Ok(real) if real.parent() == Some(&self.path) && real.is_file() => Ok(Some(real)),
            Ok(_) => Err(outside()),
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(Error::io(format_args!("cannot open {shown}"), error)),
        }
    }

    /// The `name` of `name`, of `./name` or of this folder's own path and `name`.
    fn plain_name<'a>(&self, path: &'a Path) -> Option<&'a OsStr> {
        let parent = path.parent()?;
        let is_here = parent.components().all(|step| step == Component::CurDir);
        let [spelled, own] = [parent, &self.path].map(|path| path.as_os_str().as_encoded_bytes());
        path.file_name().filter(|_| is_here || parent == self.path || spell_the_same(spelled, own))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_path_that_stays_in_the_folder_has_a_plain_name() {
        let folder = Folder { path: "/case/disks".into(), given: "top".into() };
        for path in ["a", "./a", "././a", "/case/disks/a"] {
            assert_eq!(folder.plain_name(Path::new(path)), Some(OsStr::new("a")), "{path}");
        }
        for path in ["", ".", "..", "../a", "../disks/a", "sub/a", "/a", "/case/disks/sub/../a"] {
            assert_eq!(folder.plain_name(Path::new(path)), None, "{path}");
        }
    }
}
