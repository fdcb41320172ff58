//! From the host's folders and tars into a volume.
//!
//! A source arrives whole or the transaction fails. What QNX6 has no place for is reported.

mod attributes;
mod folder;
mod folder_files;
mod host_file;
mod options;
mod progress;
mod source;
mod sync;
mod tar;

pub use folder::copy_in;
pub use folder_files::folder_files;
pub use options::CopyOptions;
pub use source::{Source, Spooled};
pub use sync::{SyncAction, SyncOptions, Synced};
