//! Windows.

mod control;
#[cfg(feature = "host")]
mod file;
#[cfg(feature = "host")]
mod folder;
mod image;

pub(crate) use image::*;
#[cfg(feature = "host")]
pub(crate) use {file::*, folder::*};
