#![doc = include_str!("../README.md")]
#![cfg(target_os = "linux")]

mod ahead;
mod attributes;
mod committer;
mod filesystem;
mod folders;
mod mount;
mod namespace;
mod options;
mod polling;
mod replies;
mod unmount;
mod usage;
mod writable;

pub use mount::Mount;
pub use options::MountOptions;
pub use unmount::Unmounter;
