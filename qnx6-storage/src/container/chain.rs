//! An image and the images below it: backing files of qcow2, parents of VMDK.
//!
//! All lie in one folder, none is used twice, and there are at most [`BACKING_FILES`] below the
//! top. So a chain ends, and its cost is bounded by the size of its files.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::cache::Cache;
use super::folder::Folder;
use super::stored::Tables;
use super::units::{self, UnitDevice, Units};
use crate::device::{Device, FileDevice};
use crate::limits::BACKING_FILES;
use crate::{Error, Escaped, Result};

/// The memory for the tables of one image.
const TABLE_BYTES: u64 = 2 << 20;

pub(super) struct Chain {
    pub folder: Folder,
    pub warnings: Vec<Error>,
    used: HashSet<PathBuf>,
    /// The names of the images below the top, as far as they have been entered.
    below: Vec<String>,
    unpacked: Cache,
    pages: Cache,
}

impl Chain {
    pub fn from_top(path: &Path) -> Result<Self> {
        let folder = Folder::of(path)?;
        Ok(Self {
            used: HashSet::from([folder.given_path()]),
            folder,
            warnings: Vec::new(),
            below: Vec::new(),
            unpacked: Cache::new(units::CACHE_BYTES),
            pages: Cache::new(TABLE_BYTES),
        })
    }

    /// Takes a file for one use. `None` if there is no such name.
    pub fn claim(&mut self, name: &str) -> Result<Option<PathBuf>> {
        let Some(path) = self.folder.contained(OsStr::new(name))? else { return Ok(None) };
        if !self.used.insert(path.clone()) {
            fail!(Corrupt, "its files form a loop, or use \"{}\" twice", Escaped::new(name));
        }
        Ok(Some(path))
    }

    /// Opens the next image down with `read`. `role` is what the format calls that image.
    pub fn descend<T>(
        &mut self,
        role: &str,
        name: &str,
        read: impl FnOnce(&mut Self, FileDevice) -> Result<T>,
    ) -> Result<T> {
        let described = format!("its {role} \"{}\"", Escaped::new(name));
        if self.below.len() >= BACKING_FILES {
            fail!(LimitExceeded, "it lies on a chain of more than {BACKING_FILES} {role}s");
        }
        let claimed = self.claim(name).map_err(|error| error.within(format_args!("its {role}")))?;
        let Some(path) = claimed else {
            fail!(Unreadable, "{described} is missing; put that in the same folder");
        };
        self.below.push(described.clone());
        let depth = self.below.len();
        let opened = FileDevice::open(path).and_then(|file| read(self, file));
        // Only the lowest image that was entered is named, not each one on the way to it.
        opened.map_err(
            |error| if self.below.len() == depth { error.within(described) } else { error },
        )
    }

    /// Reports damage in the lowest image that has been entered.
    pub fn warn(&mut self, warning: Error) {
        self.warnings.push(match self.below.last() {
            Some(described) => warning.within(described),
            None => warning,
        });
    }

    pub fn tables(&self, file: FileDevice) -> Tables {
        Tables::new(file, self.pages.share())
    }

    pub fn device(
        &self,
        units: impl Units + 'static,
        below: Option<Arc<dyn Device>>,
    ) -> Arc<dyn Device> {
        Arc::new(UnitDevice::new(units, self.unpacked.share(), below))
    }
}
