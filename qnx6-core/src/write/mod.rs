//! Formats volumes, and changes them so that a power cut leaves the old state or the new.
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
mod behind;
mod content;
pub(crate) mod editor;
mod entries;
mod formatter;
mod inodes;
mod long_names;
pub(crate) mod namespace;
mod options;
pub(crate) mod overlay;
mod pointers;
pub(crate) mod slots;
pub(crate) mod store;
mod transaction;

pub use editor::Editor;
#[cfg(all(unix, feature = "host"))]
pub(crate) use entries::check_name;
pub use options::{Demand, FormatOptions, Preset};
pub use transaction::{Times, Transaction};
