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
mod error;
#[macro_use]
mod record;

mod bytes;
mod count;
pub mod limits;
mod progress;
mod span;
mod span_set;
mod text;
mod threads;

// The layers. Each uses only those before it.
#[cfg(any(unix, windows))]
mod platform;

pub mod device;

mod format;

mod tree;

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

pub use error::{Error, ErrorKind, Remedy, Result};
pub use format::{
    BlockNumber, BlockSize, ByteOrder, FileType, InodeNumber, Layout, Root, Superblock, Timestamp,
};
pub use read::{
    DirEntry, Extent, ExtentKind, Extents, File, Losses, Metadata, OpenOptions, ReadDir, Slot,
    Snapshot, Superblocks, Volume, Walk, WalkEntry,
};
pub use text::Escaped;
