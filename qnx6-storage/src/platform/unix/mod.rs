//! Linux, macOS and their kin.

mod aliases;
#[cfg(target_vendor = "apple")]
mod apple;
#[cfg(feature = "host")]
mod file;
#[cfg(feature = "host")]
mod folder;
mod image;
mod lock;
#[cfg(feature = "host")]
mod open_files;

#[cfg(feature = "host")]
pub use {file::*, folder::*, open_files::*};
pub use {image::*, lock::*};
