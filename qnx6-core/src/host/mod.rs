//! Copies between a volume and the host's folders and archives.
//!
//! ```
//! use qnx6_core::host::{ExtractOptions, Notice};
//!
//! # let volume = qnx6_core::Volume::open("../fixtures/demo.img")?;
//! # let folder = tempfile::tempdir()?;
//! let mut extractor = ExtractOptions::new().to_folder(folder.path(), |notice| {
//!     if let Notice::Damage(error) = notice {
//!         eprintln!("{error}");
//!     }
//! })?;
//! extractor.add_all(&volume)?;
//! extractor.finish()?;
//! assert_eq!(std::fs::read(folder.path().join("etc/version"))?, b"demo 1.0\n");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod extract;
mod import;
mod notice;

pub use extract::{ExtractOptions, Extractor};
pub use import::{
    CopyOptions, Source, Spooled, SyncAction, SyncOptions, Synced, copy_in, folder_files,
};
pub use notice::{Extracted, Notice};

/// Closes a file that was written, which dropping it does without a word. A quota or a network
/// may fail only here, and the file is then incomplete.
pub fn close(file: std::fs::File) -> std::io::Result<()> {
    crate::platform::close(file)
}

/// Whether a path may lead to a file of an image that this process has open. It needs no locks, and
/// also knows a file by another spelling of its name, where that has another inode number.
pub fn may_be_open(path: &std::path::Path) -> bool {
    let before = crate::platform::OpenFiles::now();
    path.is_file() && std::fs::File::open(path).is_ok_and(|file| before.may_include(&file))
}
