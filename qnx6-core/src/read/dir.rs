//! Lists one directory.

use std::sync::Arc;

use super::listing::{Listing, State};
use super::{Metadata, Volume, path};
use crate::Result;
use crate::format::InodeNumber;

/// The entries of a directory in their order on disk, without `.` and `..`.
///
/// A damaged entry is an `Err`, and the entries after it still follow. [`Iterator::nth`] takes
/// constant time.
#[derive(Clone, Debug)]
pub struct ReadDir {
    pub(super) volume: Volume,
    pub(super) listing: Arc<Listing>,
    pub(super) path: Vec<u8>,
    /// The positions of the entries that are still to come.
    pub(super) rest: std::ops::Range<usize>,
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
    fn entry_after(&mut self, skipped: usize) -> Option<Result<DirEntry>> {
        let entry = self.listing.entries.get(self.rest.nth(skipped)?)?;
        Some(match entry.state {
            State::Live => Ok(DirEntry {
                volume: self.volume.clone(),
                path: path::join(&self.path, self.listing.name(entry)),
                inode: entry.inode,
            }),
            _ => Err(self.listing.error(entry).at(&self.path)),
        })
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
        volume: Volume,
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
        self.volume.metadata_of(self.inode).map_err(|error| error.at(&self.path))
    }
}
