//! Lists one directory.

use std::sync::Arc;

use super::{Entries, Files, Metadata, path};
use crate::Result;
use crate::format::InodeNumber;

/// The entries of a directory in their order on disk, without `.` and `..`.
///
/// A damaged entry is an `Err`, and the entries after it still follow. [`Iterator::nth`] takes
/// constant time.
#[derive(Clone, Debug)]
pub struct ReadDir {
    files: Files,
    entries: Arc<dyn Entries>,
    path: Vec<u8>,
    /// The positions of the entries that are still to come.
    rest: std::ops::Range<usize>,
}

impl Iterator for ReadDir {
    type Item = Result<DirEntry>;

    fn next(&mut self) -> Option<Self::Item> {
        self.entry_after(0)
    }

    fn nth(&mut self, skipped: usize) -> Option<Self::Item> {
        self.entry_after(skipped)
    }
}

impl ReadDir {
    pub(super) fn new(files: &Files, entries: Arc<dyn Entries>, path: &[u8]) -> Self {
        Self { files: files.clone(), rest: 0..entries.count(), entries, path: path.to_vec() }
    }

    fn entry_after(&mut self, skipped: usize) -> Option<Result<DirEntry>> {
        let position = self.rest.nth(skipped)?;
        let entry = |inode| {
            let path = path::join(&self.path, self.entries.name_at(position));
            DirEntry { files: self.files.clone(), path, inode }
        };
        Some(self.entries.inode_at(position).map(entry).map_err(|error| error.at(&self.path)))
    }
}

record! {
    /// A name in a directory.
    #[derive(Clone, Debug)]
    pub struct DirEntry {
        /// The directory's path as it was given, and the name.
        path: Vec<u8> => as_slice -> &[u8],
        /// The inode that it names.
        inode: InodeNumber,
    }
    hidden {
        files: Files,
    }
}

impl DirEntry {
    /// The name: up to 510 bytes that need not be UTF-8. It is never empty, `.` or `..`, and holds
    /// no `/` or NUL.
    pub fn file_name(&self) -> &[u8] {
        path::file_name(&self.path)
    }

    /// Reads the inode. A symbolic link is not followed.
    pub fn metadata(&self) -> Result<Metadata> {
        self.files.metadata_of(self.inode).map_err(|error| error.at(&self.path))
    }
}
