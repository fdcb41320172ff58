//! The host's folder in which an image lies. No file outside it is opened.
//!
//! File names come from the image. One that leads elsewhere is refused before the host is asked
//! about it, and a symbolic link must lead back into the folder.

use std::ffi::{OsStr, OsString};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use super::folder::{Folder, Location};
use crate::device::{Device, FileDevice};
use crate::platform::{real_path, spell_the_same};
use crate::{Error, Escaped, Result};

pub(super) struct HostFolder {
    /// Without symbolic links.
    pub path: PathBuf,
}

impl Location {
    /// The location of a parent that the caller names. It may lie anywhere and may be a block device.
    pub fn of_parent(path: &Path) -> Result<Self> {
        let (folder, name) = HostFolder::around(path)
            .map_err(|error| error.within(format_args!("the parent {}", Escaped::path(path))))?;
        Ok(Self { folder, name })
    }

    /// The location of a file of the host, after symbolic links. A drive has none.
    pub(super) fn of(image: &Path) -> Result<Self> {
        if !image.is_file() {
            return Ok(Self::none());
        }
        let (folder, name) = HostFolder::around(image)?;
        Ok(Self { folder, name })
    }
}

impl Folder for HostFolder {
    fn names(&self) -> Result<Vec<OsString>> {
        let failed = |error| Error::io("cannot look for its other files", error);
        let mut names = Vec::new();
        for entry in self.path.read_dir().map_err(failed)? {
            names.push(entry.map_err(failed)?.file_name());
        }
        names.sort();
        Ok(names)
    }

    fn resolve(&self, name: &OsStr) -> Result<Option<OsString>> {
        let shown = Escaped::path(Path::new(name));
        let outside = || {
            error!(
                Unsupported,
                "it refers to \"{shown}\", which is outside its folder or not a file; that is not opened"
            )
        };
        let plain_name = self.plain_name(Path::new(name)).ok_or_else(outside)?;
        match real_path(&self.path.join(plain_name)) {
            Ok(real) if real.parent() == Some(&self.path) && real.is_file() => {
                Ok(real.file_name().map(OsStr::to_owned))
            }
            Ok(_) => Err(outside()),
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(Error::io(format_args!("cannot open {shown}"), error)),
        }
    }

    fn open(&self, name: &OsStr) -> Result<Arc<dyn Device>> {
        Ok(Arc::new(FileDevice::open(self.path.join(name))?))
    }

    fn peek(&self, name: &OsStr) -> Result<Arc<dyn Device>> {
        Ok(Arc::new(FileDevice::open_unlocked(&self.path.join(name))?))
    }
}

impl HostFolder {
    /// The folder of a file, and the file's canonical name.
    pub fn around(image: &Path) -> Result<(Arc<Self>, OsString)> {
        let real = real_path(image).map_err(|error| Error::io("cannot open it", error))?;
        let (Some(path), Some(name)) = (real.parent(), real.file_name()) else {
            fail!(InvalidInput, "it is a folder, not an image");
        };
        Ok((Arc::new(Self { path: path.to_owned() }), name.to_owned()))
    }

    /// The file name in `name`, `./name` or `<this folder>/name`. Other paths have none.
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
        let folder = HostFolder { path: "/case/disks".into() };
        for path in ["a", "./a", "././a", "/case/disks/a"] {
            assert_eq!(folder.plain_name(Path::new(path)), Some(OsStr::new("a")), "{path}");
        }
        for path in ["", ".", "..", "../a", "../disks/a", "sub/a", "/a", "/case/disks/sub/../a"] {
            assert_eq!(folder.plain_name(Path::new(path)), None, "{path}");
        }
    }
}
