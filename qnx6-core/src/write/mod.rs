//! Formats volumes, and changes them so that a power cut leaves the old state or the new.
//!
//! Everything in a snapshot is reached from its superblock, so one rule is enough: **no block of the
//! active snapshot is ever written.** A change to a block goes to a copy, and so does each pointer
//! block above it, up to the superblock. A commit then has three steps, with a flush after each:
//!
//! 1. Both slots get the active superblock. That discards the previous snapshot, whose blocks may
//!    be reused from then on.
//! 2. The copies are written: those of the bitmap and the inode table to their twins, and all others
//!    to free blocks.
//! 3. The new superblock goes to the first slot. Its checksum makes that write atomic.
//!
//! ```
//! # use std::sync::Arc;
//! # use qnx6_core::{Snapshot, Volume, device::MemoryDevice, write::Editor};
//! # let image = Arc::new(MemoryDevice::from(std::fs::read("../fixtures/demo.img")?));
//! let mut editor = Editor::from_device(image.clone());
//! let mut change = editor.transaction()?;
//! change.write("/etc/settings.ini", "volume=11\n")?;
//! change.commit()?;
//!
//! let now = Volume::from_device(image)?;
//! assert_eq!(now.read("/etc/settings.ini")?, b"volume=11\n");
//! let before = now.with_snapshot(Snapshot::Previous)?;
//! assert_eq!(before.read("/etc/settings.ini")?, b"volume=7\n");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub(crate) mod allocator;
mod attributes;
mod behind;
mod content;
mod demand;
pub(crate) mod device_io;
pub(crate) mod editor;
mod entries;
#[cfg(test)]
pub(crate) mod fixture;
mod formatter;
mod guard;
mod inodes;
mod like;
mod long_names;
pub(crate) mod namespace;
pub(crate) mod options;
mod run;
pub(crate) mod slots;
pub(crate) mod store;
mod transaction;
pub(crate) mod trees;
mod trim;

pub use crate::progress::{Progress, Task};
pub use attributes::Times;
pub use demand::Demand;
pub use editor::Editor;
#[cfg(all(any(unix, windows), feature = "host"))]
pub(crate) use entries::check_name;
pub use options::{FormatOptions, Preset};
pub use transaction::Transaction;
pub use trim::Trimmed;
