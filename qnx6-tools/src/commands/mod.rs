//! One file a subcommand. Those that change files are in `edit`.

pub mod batch;
pub mod cat;
mod destination;
pub mod diff;
pub mod dump;
pub mod extract;
pub mod fsck;
pub mod grep;
pub mod locate;
pub mod ls;
pub mod manifest;
pub mod mkfs;
#[cfg(all(target_os = "linux", feature = "mount"))]
pub mod mount;
#[cfg(all(not(target_os = "linux"), feature = "mount"))]
#[path = "mount_elsewhere.rs"]
pub mod mount;
#[cfg(all(target_os = "linux", feature = "mount"))]
pub mod mount_helper;
#[cfg(all(target_os = "linux", feature = "mount"))]
mod mount_options;
mod raw;
pub mod recover;
pub mod report;
pub mod resize;
pub mod rollback;
pub mod scan;
mod script;
pub mod timeline;
pub mod trim;
mod udev;
pub mod unallocated;
pub mod undo;
pub mod verify;
