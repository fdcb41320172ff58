//! What a new volume is filled from.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use qnx6_storage::container::scratch::Scratch;

use super::{CopyOptions, copy_in, folder, tar};
use crate::host::Notice;
use crate::write::{Demand, Transaction};
use crate::{Error, Escaped, Result};

/// A folder or a tar, to fill a new volume with: owners, modes, times and both kinds of link.
#[derive(Clone, Debug)]
pub struct Source {
    path: PathBuf,
    is_folder: bool,
    copy: Option<Arc<File>>,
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
        Ok(Self { path, is_folder: metadata.is_dir(), copy: None, options: options.preserve(true) })
    }

    /// Takes a plain or gzipped tar from a pipe, which is first read into a temporary file.
    ///
    /// # Errors
    ///
    /// Fails if the stream does, or if the temporary file has no room.
    pub fn from_stream(mut stream: impl Read, options: CopyOptions) -> Result<Self> {
        let copy = Some(Arc::new(Scratch::of(&mut stream)?.into_file()?));
        Ok(Self { path: "-".into(), is_folder: false, copy, options: options.preserve(true) })
    }

    fn tar(&self) -> tar::Tar {
        tar::Tar { path: self.path.clone(), copy: self.copy.clone() }
    }

    /// Counts what it holds, and refuses names and links that QNX would reject.
    pub fn survey(&self) -> Result<Demand> {
        let mut demand = Demand::default();
        // For `/.boot`.
        demand.add_dir(0);
        if self.is_folder {
            folder::survey(&self.path, &self.options, &mut demand)?;
        } else {
            tar::survey(&self.tar(), &mut demand)?;
        }
        Ok(demand)
    }

    /// Copies it into the root.
    pub fn fill(&self, change: &mut Transaction<'_>, observer: &dyn Fn(Notice<'_>)) -> Result<()> {
        if self.is_folder {
            // The dot follows a symbolic link to the folder.
            copy_in(change, self.path.join("."), "/", &self.options, observer)
        } else {
            tar::fill(change, &self.tar(), &self.options, observer)
        }
    }
}

/// All of a stream, such as a pipe, in a temporary file. A file's length must be known before it is
/// written, and a change may be made twice: once as a rehearsal.
#[derive(Debug)]
pub struct Spooled {
    file: File,
    len: u64,
}

impl Spooled {
    /// Reads the stream to its end.
    ///
    /// # Errors
    ///
    /// As for [`Source::from_stream`].
    pub fn new(mut stream: impl Read) -> Result<Self> {
        let scratch = Scratch::of(&mut stream)?;
        Ok(Self { len: scratch.size(), file: scratch.into_file()? })
    }

    /// Reads it from its start.
    ///
    /// # Errors
    ///
    /// Fails if the temporary file does.
    pub fn reader(&mut self) -> Result<impl Read> {
        self.file.rewind().map_err(|error| Error::io("cannot read a temporary file", error))?;
        Ok(&self.file)
    }

    /// Makes it the content of the file `to`.
    ///
    /// # Errors
    ///
    /// As for [`Transaction::write_from`].
    pub fn write(&mut self, change: &mut Transaction<'_>, to: impl AsRef<[u8]>) -> Result<()> {
        let len = self.len;
        change.write_from(to, self.reader()?, len)
    }
}
