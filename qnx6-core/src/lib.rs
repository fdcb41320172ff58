#![doc = include_str!("../README.md")]
#![cfg_attr(
    not(test),
    deny(
        clippy::arithmetic_side_effects,
        clippy::cast_possible_truncation,
        clippy::expect_used,
        clippy::indexing_slicing,
        clippy::panic,
        clippy::string_slice,
        clippy::unreachable,
        clippy::unwrap_used
    )
)]

#[macro_use]
extern crate qnx6_storage;

#[cfg(all(any(unix, windows), feature = "host"))]
use qnx6_storage::platform;
use qnx6_storage::{bytes, count, partition, progress, span, span_set, threads};

pub mod limits;

// The layers. Each uses only those before it.
pub mod device;

mod format;

mod overlay;
#[cfg(any(feature = "grep", feature = "host"))]
mod relay;
mod tree;

mod fs;

#[cfg(feature = "ifs")]
mod ifs;
mod qnx4;
mod read;

mod passes;

pub mod write;

mod repair;

pub mod resize;
pub mod undo;

pub mod check;
pub mod inspect;
pub mod recover;

pub mod disk;
#[cfg(all(any(unix, windows), feature = "host"))]
pub mod host;

pub use format::{
    BlockNumber, BlockSize, ByteOrder, FileType, InodeNumber, Layout, Root, Superblock, Timestamp,
};
pub use fs::{
    DirEntry, Extent, ExtentKind, Extents, File, Files, Kind, Losses, Metadata, ReadDir, Usage,
    Walk, WalkEntry,
};
pub use qnx6_storage::{Diagnostic, Error, ErrorKind, Escaped, Property, Remedy, Result};
pub use read::{OpenOptions, Slot, Snapshot, Superblocks, Volume};
