//! All that the command does differently between hosts.

#[cfg(all(target_os = "linux", feature = "mount"))]
pub mod daemon;
#[cfg(unix)]
pub mod signals;
#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

#[cfg(unix)]
pub use unix::*;
#[cfg(windows)]
pub use windows::*;
