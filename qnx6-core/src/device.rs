//! Bytes at an offset: a file, memory, or a window into another device.
//!
//! Implement [`Device`] to read volumes from anywhere else.

#[cfg(any(unix, windows))]
pub use qnx6_storage::device::FileDevice;
pub(crate) use qnx6_storage::device::helpers::*;
pub use qnx6_storage::device::{Device, MemoryDevice, ReaderDevice, Window, WritableDevice};
