//! How a container finds its other files: segments, extents and parents.

use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::Arc;

use crate::device::Device;
#[cfg(any(unix, windows))]
pub(super) use crate::platform::spell_the_same;
use crate::{Escaped, Result};

/// A set of named files, such as a folder of the host or of an archive.
pub trait Folder: Send + Sync {
    /// Every name in the folder, sorted.
    fn names(&self) -> Result<Vec<OsString>>;

    /// The canonical name of the file that `name` refers to, or `None` if there is no such file.
    ///
    /// `name` comes from an image and is untrusted. It is an error if it leads out of the folder or
    /// to anything but a regular file. Loops are detected by comparing canonical names.
    fn resolve(&self, name: &OsStr) -> Result<Option<OsString>>;

    /// Opens a file by its canonical name.
    fn open(&self, name: &OsStr) -> Result<Arc<dyn Device>>;

    /// As [`Self::open`], but takes no lock and waits for none. This is for inspecting a file that
    /// may be unrelated to the image, or that this process is about to write.
    fn peek(&self, name: &OsStr) -> Result<Arc<dyn Device>> {
        self.open(name)
    }
}

/// A folder, and the canonical name of the file in it that is being opened.
#[derive(Clone)]
pub struct Location {
    pub folder: Arc<dyn Folder>,
    pub name: OsString,
}

impl Location {
    /// The location of a device that has no name and no sibling files.
    pub fn none() -> Self {
        Self { folder: Arc::new(EmptyFolder), name: OsString::new() }
    }

    /// The location of the one file that a compressed stream or a pipe holds.
    pub fn alone() -> Self {
        Self { name: "content".into(), ..Self::none() }
    }

    /// Without a host there are no paths.
    #[cfg(not(any(unix, windows)))]
    pub fn of_parent(path: &Path) -> Result<Self> {
        fail!(Unsupported, "{} cannot be opened on this system", Escaped::path(path))
    }

    /// Opens a sibling by a name that is not resolved yet. `None` if there is no such file.
    pub(super) fn open(&self, name: &OsStr) -> Result<Option<Arc<dyn Device>>> {
        self.open_with(name, Folder::open)
    }

    /// As [`Self::open`], with [`Folder::peek`].
    pub(super) fn peek(&self, name: &OsStr) -> Result<Option<Arc<dyn Device>>> {
        self.open_with(name, Folder::peek)
    }

    fn open_with(
        &self,
        name: &OsStr,
        open: fn(&(dyn Folder + 'static), &OsStr) -> Result<Arc<dyn Device>>,
    ) -> Result<Option<Arc<dyn Device>>> {
        let opened = self.folder.resolve(name)?.map(|name| open(&*self.folder, &name));
        opened.transpose().map_err(|error| error.within(Escaped::path(Path::new(name))))
    }

    /// As [`Folder::names`], but a folder that the user may not list counts as empty.
    pub(super) fn visible_names(&self) -> Result<Vec<OsString>> {
        let is_denied =
            |cause: &std::io::Error| cause.kind() == std::io::ErrorKind::PermissionDenied;
        match self.folder.names() {
            Err(error) if error.io_error().is_some_and(is_denied) => Ok(Vec::new()),
            names => names,
        }
    }
}

impl std::fmt::Debug for Location {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Location").field("name", &self.name).finish_non_exhaustive()
    }
}

struct EmptyFolder;

impl Folder for EmptyFolder {
    fn names(&self) -> Result<Vec<OsString>> {
        Ok(Vec::new())
    }

    fn resolve(&self, _name: &OsStr) -> Result<Option<OsString>> {
        Ok(None)
    }

    fn open(&self, name: &OsStr) -> Result<Arc<dyn Device>> {
        fail!(NotFound, "there is no file \"{}\"", Escaped::path(Path::new(name)))
    }
}

#[cfg(not(any(unix, windows)))]
pub(super) fn spell_the_same(one: &[u8], other: &[u8]) -> bool {
    one == other
}
