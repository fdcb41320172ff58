//! Windows.

mod control;
#[cfg(feature = "host")]
mod file;
#[cfg(feature = "host")]
mod folder;
mod image;

pub use image::*;
#[cfg(feature = "host")]
pub use {file::*, folder::*};
