#![doc = include_str!("../README.md")]
#![cfg(target_os = "linux")]

mod ahead;
mod filesystem;
mod folders;
mod mount;
mod namespace;
mod options;
mod unmount;
mod usage;

pub use mount::Mount;
pub use options::MountOptions;
pub use unmount::Unmounter;
