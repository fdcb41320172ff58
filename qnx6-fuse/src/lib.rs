#![doc = include_str!("../README.md")]
#![cfg(target_os = "linux")]

mod filesystem;
mod mount;
mod namespace;
mod options;
mod usage;

pub use mount::{Mount, Unmounter};
pub use options::MountOptions;
