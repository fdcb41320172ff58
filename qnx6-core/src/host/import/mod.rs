//! From the host's folders and tars into a volume.
//!
//! A source arrives whole or the transaction fails. What QNX6 has no place for is reported.

mod attributes;
mod folder;
mod options;
mod progress;
mod source;
mod tar;

pub use folder::copy_in;
pub use options::CopyOptions;
pub use source::{Source, Spooled};
