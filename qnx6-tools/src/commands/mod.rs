//! One file a subcommand. Those that change files are in `edit`.

pub mod batch;
pub mod cat;
pub mod diff;
pub mod dump;

pub mod extract;
pub mod fsck;
pub mod ls;
mod manifest;
pub mod mkfs;
#[cfg(feature = "mount")]
pub mod mount;
#[cfg(feature = "mount")]
pub mod mount_helper;
#[cfg(feature = "mount")]
mod mount_options;
pub mod recover;
pub mod report;
pub mod rollback;
pub mod scan;
mod script;
pub mod timeline;
pub mod unallocated;
pub mod undo;
pub mod verify;
