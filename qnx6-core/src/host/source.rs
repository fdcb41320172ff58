//! What a new volume is filled from.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::{CopyOptions, Notice, copy_in, from_folder, from_tar};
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
            from_folder::survey(&self.path, &self.options, &mut demand)?;
        } else {
            from_tar::survey(&self.path, &mut demand)?;
        }
        Ok(demand)
    }

    /// Copies it into the root.
    pub fn fill(&self, change: &mut Transaction<'_>, observer: &dyn Fn(Notice<'_>)) -> Result<()> {
        if self.is_folder {
            // The dot follows a symbolic link to the folder.
            copy_in(change, self.path.join("."), "/", &self.options, observer)
        } else {
            from_tar::fill(change, &self.path, observer)
        }
    }
}

/// Reports progress as it is read.
pub(super) struct Counted<'a, R> {
    pub source: R,
    pub observer: &'a dyn Fn(Notice<'_>),
}

impl<R: Read> Read for Counted<'_, R> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        self.source.read(buf).inspect(|&len| (self.observer)(Notice::Progress(len as u64)))
    }
}
