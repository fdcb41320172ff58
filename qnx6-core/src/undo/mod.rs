//! Records what a change overwrites, and gives the image back byte for byte.
//!
//! ```
//! # use std::sync::Arc;
//! # use qnx6_core::{device::MemoryDevice, undo, write::Editor};
//! # let before = std::fs::read("../fixtures/demo.img")?;
//! let image = Arc::new(MemoryDevice::from(before.clone()));
//! let file = Arc::new(MemoryDevice::new(0));
//! let recorder = Arc::new(undo::Recorder::new(image.clone(), file.clone(), 0..1 << 17)?);
//! let mut editor = Editor::from_device(recorder.clone());
//! let mut change = editor.transaction()?;
//! change.remove_dir_all("/etc")?;
//! change.commit()?;
//! recorder.finish()?;
//!
//! undo::undo(&image, &file)?;
//! assert!(image.to_vec() == before);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! No byte of the image is overwritten before its old value is flushed to the undo file, so an
//! interrupted change can be undone. An undo replays the change backwards, flush by flush, and can
//! be run again if it is interrupted itself.

mod file;
mod image;
mod recorder;
mod restore;
mod samples;
mod verify;

pub use recorder::Recorder;
pub use restore::{Undone, undo};
