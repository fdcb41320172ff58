//! One snapshot of one filesystem.

use pyo3::prelude::*;
use pyo3::types::PyBytes;
use qnx6_core::device::Device;
use qnx6_core::disk::Region;
use qnx6_core::{Error, ErrorKind, InodeNumber, Kind, Metadata, OpenOptions, Snapshot, Volume};

use crate::disk::Image;
use crate::errors::{Reported, Result};
use crate::file::{self, File};
use crate::handle::Handle;
use crate::job::Job;
use crate::tasks;

/// Where a filesystem lies, so that a job can open it again on a device of its own.
#[derive(Clone)]
pub struct Origin {
    pub disk: Image,
    pub region: Region,
    pub mmi: bool,
}

pub struct Opened {
    pub origin: Origin,
    pub files: qnx6_core::Files,
    pub snapshot: Snapshot,
}

impl Origin {
    pub fn device(&self) -> impl Device + use<> {
        self.disk.device(&self.region)
    }

    pub fn volume(&self, device: impl Device + 'static, snapshot: Snapshot) -> Result<Volume> {
        if self.region.kind() != Some(Kind::Qnx6) {
            return Err(Error::new(ErrorKind::Unsupported, "that needs a QNX6 volume").into());
        }
        Ok(OpenOptions::new().mmi(self.mmi).snapshot(snapshot).infer(true).from_device(device)?)
    }
}

#[pyclass(frozen, module = "qnx6._native")]
pub struct Files(pub Handle<Opened>);

/// In the order of `qnx6.Stat`.
pub type Stat = (u16, u32, u16, u32, u32, u64, u32, u32, u32, u32);

pub fn stat(file: &Metadata) -> Stat {
    let [atime, mtime, ctime, birth] =
        [file.accessed(), file.modified(), file.changed(), file.created()].map(|time| time.get());
    let (inode, size) = (file.inode().get(), file.len());
    (file.mode(), inode, file.links(), file.uid(), file.gid(), size, atime, mtime, ctime, birth)
}

/// The name, inode and mode of each entry that can be read, and the damage that hides others.
type Listing = (Vec<(Vec<u8>, u32, u16)>, Vec<Reported>);

impl Files {
    pub fn open(origin: Origin, previous: bool) -> Result<Self> {
        let (files, snapshot) = match previous {
            true => {
                (origin.volume(origin.device(), Snapshot::Previous)?.into(), Snapshot::Previous)
            }
            false => (origin.disk.files(&origin.region)?, Snapshot::Active),
        };
        Ok(Self(Handle::new(Opened { origin, files, snapshot })))
    }

    fn with<T: Send>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&qnx6_core::Files) -> qnx6_core::Result<T> + Send,
    ) -> Result<T> {
        let opened = self.0.get()?;
        Ok(py.detach(|| call(&opened.files))?)
    }
}

#[pymethods]
impl Files {
    fn warnings(&self, py: Python<'_>) -> Result<Vec<Reported>> {
        let doubt = self.0.get()?.origin.region.doubt().cloned();
        self.with(py, |files| Ok(doubt.into_iter().chain(files.warnings()).map(Reported).collect()))
    }

    /// `inode` is 0 unless a listing has given it, which saves looking up the path.
    fn stat(&self, py: Python<'_>, path: &[u8], inode: u32, follow: bool) -> Result<Stat> {
        let metadata = self.with(py, |files| match (inode, follow) {
            (0, true) => files.metadata(path),
            (0, false) => files.symlink_metadata(path),
            _ => files.metadata_of(InodeNumber::new(inode)).map_err(|error| error.at(path)),
        });
        metadata.map(|metadata| stat(&metadata))
    }

    fn read_link(&self, py: Python<'_>, path: &[u8]) -> Result<Vec<u8>> {
        self.with(py, |files| files.read_link(path))
    }

    fn list(&self, py: Python<'_>, path: &[u8], inode: u32) -> Result<Listing> {
        self.with(py, |files| {
            let (mut entries, mut damage) = (Vec::new(), Vec::new());
            let at_path = |error: Error| error.at(path);
            files.check_unchanged()?;
            let listed = match inode {
                0 => files.read_dir(path)?,
                _ => files.read_dir_of(InodeNumber::new(inode)).map_err(at_path)?,
            };
            for entry in listed {
                match entry.and_then(|entry| Ok((entry.metadata()?, entry))) {
                    Ok((own, entry)) => {
                        entries.push((entry.file_name().into(), own.inode().get(), own.mode()))
                    }
                    Err(error) => {
                        damage.push(Reported(if inode == 0 { error } else { at_path(error) }))
                    }
                }
            }
            Ok((entries, damage))
        })
    }

    fn open_file(&self, py: Python<'_>, path: &[u8], inode: u32) -> Result<File> {
        self.with(py, qnx6_core::Files::check_unchanged)?;
        let file = self.with(py, |files| match inode {
            0 => files.open_file(path),
            _ => files.open_file_of(InodeNumber::new(inode)).map_err(|error| error.at(path)),
        });
        file.map(File::new)
    }

    /// The content of a small file that a listing named, or `None` if it needs `open_file`.
    fn read_small<'py>(&self, py: Python<'py>, inode: u32) -> Result<Option<Bound<'py, PyBytes>>> {
        let content = self.with(py, |files| {
            Ok(files
                .open_file_of(InodeNumber::new(inode))
                .ok()
                .as_ref()
                .and_then(file::small_content))
        })?;
        Ok(content.map(|bytes| PyBytes::new(py, &bytes)))
    }

    fn check(&self) -> PyResult<Job> {
        tasks::check(self.0.get()?)
    }

    fn recover(&self) -> PyResult<Job> {
        tasks::recover(self.0.get()?)
    }

    fn close(&self) {
        self.0.close();
    }
}
