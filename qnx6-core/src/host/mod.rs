//! Copies between a volume and the host's folders and tar files.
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
//! extractor.add(&volume, None, &["/etc"])?;
//! extractor.finish()?;
//! assert_eq!(std::fs::read(folder.path().join("etc/version"))?, b"demo 1.0\n");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod attributes;
mod extract;
mod folder;
mod folder_file;
mod from_folder;
mod from_tar;
mod output;
mod source;
mod to_tar;

pub use extract::{ExtractOptions, Extractor};
pub use from_folder::{CopyOptions, copy_in};
pub use output::{Extracted, Notice};
pub use source::Source;
