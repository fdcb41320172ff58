//! Formats volumes, and changes them so that a power cut leaves the old state or the new.
//!
//! No block of the active snapshot is ever written: a change goes to a copy, and a commit ends with
//! one atomic write of a superblock. `docs/architecture.md` has the whole argument.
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
mod inode_editor;
mod inodes;
mod like;
mod long_names;
pub(crate) mod namespace;
mod operations;
pub(crate) mod options;
mod orphans;
mod reading;
mod run;
pub(crate) mod slots;
pub(crate) mod store;
mod transaction;
pub(crate) mod trees;
mod trim;

pub use crate::progress::{Progress, Task};
pub use attributes::{Attributes, Times};
pub use demand::Demand;
pub use editor::Editor;
#[cfg(all(any(unix, windows), feature = "host"))]
pub(crate) use entries::check_name;
pub use inode_editor::InodeEditor;
pub use namespace::New;
pub use options::{FormatOptions, Preset};
pub use transaction::Transaction;
pub use trim::Trimmed;
