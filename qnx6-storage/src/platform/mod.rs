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
pub mod windows_names;

pub use image::*;
#[cfg(feature = "host")]
pub use types::*;
#[cfg(unix)]
pub use unix::*;
#[cfg(windows)]
pub use windows::*;
