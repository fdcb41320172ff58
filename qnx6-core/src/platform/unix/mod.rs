//! Linux, macOS and their kin.

#[cfg(feature = "host")]
mod file;
#[cfg(feature = "host")]
mod folder;

#[cfg(feature = "host")]
pub(crate) use {file::*, folder::*};
