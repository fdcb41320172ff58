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

/// Creates a new file for a [`Recorder`], whose name outlasts a power cut.
#[doc(hidden)]
#[cfg(any(unix, windows))]
pub fn create_file(path: &std::path::Path) -> crate::Result<crate::device::FileDevice> {
    let name = crate::Escaped::path(path);
    if path.symlink_metadata().is_ok() {
        fail!(
            AlreadyExists,
            "{name} exists already, and an undo file never replaces anything; give another name"
        );
    }
    let file = crate::device::FileDevice::create(path).map_err(|error| error.within(name))?;
    // Some hosts cannot flush a folder, and do not need to.
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    let _ =
        std::fs::File::open(folder.unwrap_or(".".as_ref())).and_then(|folder| folder.sync_all());
    Ok(file)
}
