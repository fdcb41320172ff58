//! The limits that keep an untrusted container or partition table from taking unbounded time or memory.
//!
//! Input past one of them gives [`ErrorKind::LimitExceeded`](crate::ErrorKind::LimitExceeded).
//! A later release may raise them.

/// How many partitions, or volumes found by search, one image may have.
pub const PARTITIONS: usize = 1024;

/// How many backing files or parents may lie below a virtual disk.
pub const BACKING_FILES: usize = 16;

/// How many containers may lie inside one another, such as a qcow2 file inside an E01 image.
pub const CONTAINER_DEPTH: usize = 8;

/// How many chunks an Android sparse image may have.
pub const SPARSE_CHUNKS: usize = 1 << 22;

/// How large the log of a VHDX may be, if it must be replayed.
pub const VHDX_LOG_BYTES: u64 = 32 << 20;

/// How many members an archive may have, together with those of the archives inside it.
pub const ARCHIVE_MEMBERS: usize = 100_000;

/// How many of those members may be disk images or containers.
pub const ARCHIVE_CANDIDATES: usize = 4096;

/// The largest dictionary or window of an xz, zstd or 7z stream, in bytes.
pub const DICTIONARY_BYTES: u32 = 128 << 20;
