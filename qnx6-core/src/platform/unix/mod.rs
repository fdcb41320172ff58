//! Linux, macOS and their kin.

#[cfg(target_vendor = "apple")]
mod apple;
#[cfg(feature = "host")]
mod file;
#[cfg(feature = "host")]
mod folder;
mod image;
mod lock;

#[cfg(feature = "host")]
pub(crate) use {file::*, folder::*};
pub(crate) use {image::*, lock::*};
