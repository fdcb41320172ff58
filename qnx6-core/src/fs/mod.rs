//! One read-only interface to every filesystem, and what is written once on top of it.
//!
//! A filesystem implements [`Filesystem`]: it lists a directory, gives attributes, and says where a
//! file's bytes lie. [`Files`] adds paths, walks, reading and salvaging, with the limits that keep a
//! hostile image from taking unbounded time. Extraction, comparison and the mount use only `Files`.

pub(crate) mod catalog;
mod dir;
mod file;
mod files;
mod metadata;
pub(crate) mod path;
mod salvage;
mod walk;

use std::any::Any;
use std::fmt::Debug;
use std::io;
use std::sync::Arc;

pub use dir::{DirEntry, ReadDir};
pub use file::{Extent, ExtentKind, Extents, File};
pub use files::Files;
pub use metadata::Metadata;
pub use salvage::Losses;
#[cfg(all(any(unix, windows), feature = "host"))]
pub(crate) use salvage::write_zeros;
pub(crate) use salvage::{Hasher, Piece};
pub use walk::{Walk, WalkEntry};

use crate::device::Device;
use crate::format::{BlockNumber, InodeNumber};
use crate::span::Span;
use crate::tree::{Claims, Fault};
use crate::{Error, Result};

/// A kind of filesystem that this library reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// QNX6, also called Power-Safe.
    Qnx6,
    /// A QNX boot image.
    Ifs,
    /// QNX4.
    Qnx4,
    /// A folder of the host.
    Folder,
}

impl std::fmt::Display for Kind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Qnx6 => "qnx6",
            Self::Ifs => "ifs",
            Self::Qnx4 => "qnx4",
            Self::Folder => "folder",
        })
    }
}

/// What it takes to resolve a path. The root is [`InodeNumber::ROOT`].
pub(crate) trait Namespace {
    /// The attributes of an inode that a directory may name.
    fn attributes(&self, inode: InodeNumber) -> Result<Metadata>;

    fn list(&self, dir: InodeNumber) -> Result<Arc<dyn Entries>>;

    fn link_target(&self, link: &Metadata) -> Result<Vec<u8>>;
}

/// The entries of one directory, without `.` and `..`. Damage has a position among them too, so
/// that every reader meets it.
pub(crate) trait Entries: Debug + Send + Sync {
    fn count(&self) -> usize;

    /// The name at a position. It may be empty where there is damage.
    fn name_at(&self, position: usize) -> &[u8];

    /// The inode at a position, or what is wrong there.
    fn inode_at(&self, position: usize) -> Result<InodeNumber>;

    /// Fails rather than call a name absent that damage may hide.
    fn look_up(&self, name: &[u8]) -> Result<Option<InodeNumber>>;

    /// How many slots had to be read for it, which counts against the limits of a walk.
    fn slots(&self) -> u64 {
        self.count() as u64
    }
}

/// Where a part of a file is.
#[derive(Clone, Debug)]
pub(crate) enum Location {
    /// In one piece, from this address of the filesystem's device on.
    Stored(u64),
    Hole,
    Lost(Fault),
}

/// What a hole in a file means on a filesystem.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Holes {
    Allowed,
    /// They read as zeros, but the filesystem is not marked as having any.
    Unexpected,
    /// They stand for pointers that were erased.
    Lost,
}

record! {
    /// How large a filesystem is, and how much of it is free, as it states itself.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Usage {
        /// The bytes in a block.
        block_size: u32,
        /// The number of blocks.
        blocks: u64,
        /// How many of them are free. It is never more than there are.
        free_blocks: u64,
        /// How many are held back from ordinary users.
        reserved_blocks: u64,
        /// The number of inodes.
        inodes: u64,
        /// How many of them are free.
        free_inodes: u64,
        /// Whether files may be sparse.
        allows_holes: bool,
    }
}

impl Usage {
    /// The bytes in the blocks that are not free.
    pub fn used_bytes(&self) -> u64 {
        self.blocks.saturating_sub(self.free_blocks).saturating_mul(self.block_size.into())
    }
}

/// A filesystem that can be read. Every number in it is untrusted, and damage is an error.
pub(crate) trait Filesystem: Namespace + Any + Debug + Send + Sync {
    fn kind(&self) -> Kind;

    /// The bytes that [`Location::Stored`] refers to.
    fn device(&self) -> &Arc<dyn Device>;

    /// How many bytes of content it can really hold. The limits on work are in proportion to this.
    fn capacity(&self) -> u64;

    fn usage(&self) -> Usage;

    /// Fails if a file's content cannot be described at all.
    fn check_content(&self, file: &Metadata) -> Result<()>;

    /// Fails if a file is larger than the filesystem only because it names the same blocks again.
    fn check_size(&self, file: &Metadata) -> Result<()>;

    /// The first part of `wanted` that lies in one place. `wanted` is not empty and within the file.
    fn locate(&self, file: &Metadata, wanted: Span) -> (Span, Location);

    /// Adds the blocks of a file or directory to `claims`, and returns how many were in it already.
    fn claim(&self, file: &Metadata, claims: &mut Claims) -> Result<u64>;

    /// Damage to the filesystem as a whole, which may make any result incomplete or old.
    fn warnings(&self) -> Vec<Error>;

    /// What is odd about it, and is no damage.
    fn notes(&self) -> Vec<Error> {
        Vec::new()
    }

    /// The names and values of its headers' fields.
    fn headers(&self) -> Vec<(&'static str, String)> {
        Vec::new()
    }

    /// As [`Namespace::list`], for a caller that will not ask again, so that nothing need be cached.
    fn list_once(&self, dir: InodeNumber) -> Result<Arc<dyn Entries>> {
        self.list(dir)
    }

    /// It is asked only when a hole is met, so it may take long the first time.
    fn holes(&self) -> Holes {
        Holes::Unexpected
    }

    /// The block at an address of the device, if the filesystem numbers its blocks.
    fn block_at(&self, _address: u64) -> Option<BlockNumber> {
        None
    }

    /// Where an address of the device lies in the whole image, if it lies there as it is.
    fn image_offset(&self, address: u64) -> Option<u64> {
        Some(crate::device::image_offset(&**self.device(), address))
    }

    /// The error for a failed read of the device.
    fn read_error(&self, address: u64, cause: io::Error) -> Error {
        Error::caused(
            crate::ErrorKind::Unreadable,
            format_args!("cannot read at {address:#x}"),
            cause,
        )
    }

    /// Fails if another program has changed the filesystem since it was opened.
    fn check_unchanged(&self) -> Result<()> {
        Ok(())
    }

    /// Has the device start to read the metadata that a walk will need.
    fn prefetch_metadata(&self) {}

    /// The same filesystem on another device that gives the same bytes, with its metadata read in
    /// disk order for a caller that will visit every file. `None` if that would not help.
    #[cfg(feature = "host")]
    fn prepare_whole_read(&self, _device: Arc<dyn Device>) -> Result<Option<Files>> {
        Ok(None)
    }
}
