//! All that differs between hosts. Each system has the same functions, and nothing above this
//! module asks which system it runs on.

mod image;
#[cfg(feature = "host")]
mod types;
#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;
#[cfg(feature = "host")]
pub(crate) mod windows_names;

pub(crate) use image::*;
#[cfg(feature = "host")]
pub(crate) use types::*;
#[cfg(unix)]
pub(crate) use unix::*;
#[cfg(windows)]
pub(crate) use windows::*;
