//! What a new volume is filled from.

use std::path::{Path, PathBuf};

use super::{CopyOptions, copy_in, folder, tar};
use crate::host::Notice;
use crate::write::{Demand, Transaction};
use crate::{Error, Escaped, Result};

/// A folder or a tar, to fill a new volume with: owners, modes, times and both kinds of link.
#[derive(Clone, Debug)]
pub struct Source {
    path: PathBuf,
    is_folder: bool,
    options: CopyOptions,
}

impl Source {
    /// Takes a folder, or a file that holds a plain or gzipped tar.
    pub fn new(path: impl AsRef<Path>, options: CopyOptions) -> Result<Self> {
        let path = path.as_ref().to_owned();
        let metadata = path.metadata().map_err(|error| Error::at_host(&path, "read it", error))?;
        if !metadata.is_dir() && !metadata.is_file() {
            fail!(
                InvalidInput,
                "{}: it is read twice, so it must be a folder or a file",
                Escaped::path(&path)
            );
        }
        Ok(Self { path, is_folder: metadata.is_dir(), options: options.preserve(true) })
    }

    /// Counts what it holds, and refuses names and links that QNX would reject.
    pub fn survey(&self) -> Result<Demand> {
        let mut demand = Demand::default();
        // For `/.boot`.
        demand.add_dir(0);
        if self.is_folder {
            folder::survey(&self.path, &self.options, &mut demand)?;
        } else {
            tar::survey(&self.path, &mut demand)?;
        }
        Ok(demand)
    }

    /// Copies it into the root.
    pub fn fill(&self, change: &mut Transaction<'_>, observer: &dyn Fn(Notice<'_>)) -> Result<()> {
        if self.is_folder {
            // The dot follows a symbolic link to the folder.
            copy_in(change, self.path.join("."), "/", &self.options, observer)
        } else {
            tar::fill(change, &self.path, &self.options, observer)
        }
    }
}
