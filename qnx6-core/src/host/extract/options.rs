//! How to extract.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use crate::limits;

/// How to extract.
#[derive(Clone, Debug)]
#[must_use]
pub struct ExtractOptions {
    pub(super) overwrite: bool,
    pub(super) keep_setid: bool,
    pub(super) records: bool,
    pub(super) protected: Vec<PathBuf>,
    pub(super) zero_limit: u64,
    pub(super) stop: Arc<AtomicBool>,
}

impl Default for ExtractOptions {
    fn default() -> Self {
        Self {
            overwrite: false,
            keep_setid: false,
            records: false,
            protected: Vec::new(),
            zero_limit: limits::ZERO_BYTES,
            stop: Arc::default(),
        }
    }
}

impl ExtractOptions {
    /// Overwrites nothing, and in a folder drops the setuid and setgid bits.
    pub fn new() -> Self {
        Self::default()
    }

    /// Replaces files that exist in a folder. It never writes through a link, and never
    /// replaces a file that this extraction wrote.
    pub fn overwrite(self, overwrite: bool) -> Self {
        Self { overwrite, ..self }
    }

    /// Keeps the setuid and setgid bits in a folder. An archive always has them.
    pub fn keep_setid(self, keep_setid: bool) -> Self {
        Self { keep_setid, ..self }
    }

    /// Hashes each file as it is written, and gives a
    /// [`Notice::Extracted`](crate::host::Notice::Extracted) for each entry.
    pub fn records(self, records: bool) -> Self {
        Self { records, ..self }
    }

    /// Sets how many bytes of holes may be hashed or zipped: see [`limits::ZERO_BYTES`].
    pub fn zero_limit(self, zero_limit: u64) -> Self {
        Self { zero_limit, ..self }
    }

    /// Never replaces this file, even when overwriting. Give it the image.
    pub fn protect(mut self, path: impl AsRef<Path>) -> Self {
        self.protected.push(path.as_ref().to_owned());
        self
    }

    /// Makes the extraction fail soon after another thread sets this flag. A file of a folder that was
    /// being written is removed.
    pub fn stop_on(self, stop: Arc<AtomicBool>) -> Self {
        Self { stop, ..self }
    }
}
