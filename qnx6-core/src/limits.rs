//! The limits that keep an untrusted image from taking unbounded time, memory or disk.
//!
//! Input past one of them gives [`ErrorKind::LimitExceeded`](crate::ErrorKind::LimitExceeded).
//! A later release may raise them.

pub use qnx6_storage::limits::*;

/// The deepest nesting of directories that a walk enters.
pub const DEPTH: usize = 2048;

/// The size of the largest directory, in bytes: four million entries.
pub const DIRECTORY_BYTES: u64 = 128 << 20;

/// How many symbolic links one path may pass through.
pub const SYMLINK_HOPS: usize = 40;

/// How many bytes of holes and lost ranges one run spells out as zeros, beyond the size of the
/// volume, unless the caller allows more. Output that can have holes needs none of it.
pub const ZERO_BYTES: u64 = 8 << 30;

/// How many bytes of unknown content are searched for volumes by default.
pub const SEARCH_BYTES: u64 = 128 << 20;

/// How many files of a QNX4 volume are read. Its whole tree is kept in memory.
pub const CATALOG_FILES: u32 = 4 << 20;

/// How many files and implied directories of a boot image are read.
pub const BOOT_IMAGE_FILES: usize = 100_000;

/// The size to which one boot image may unpack. It is unpacked into memory.
pub const BOOT_IMAGE_BYTES: u64 = 2 << 30;

/// What all boot images of a disk may unpack to together, beyond four times the disk's size.
pub const UNPACKED_BYTES: u64 = 128 << 20;
