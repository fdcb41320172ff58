//! Bytes at an offset: a file, memory, or a window into another device.
//!
//! | Source | Device |
//! |---|---|
//! | A path, or an open `std::fs::File` | `FileDevice` |
//! | Bytes in memory | `Vec<u8>`, `&[u8]`, `Arc<[u8]>`, or [`MemoryDevice`] for writing |
//! | Any `Read + Seek` | [`ReaderDevice`] |
//!
//! Implement [`Device`] to read from anywhere else.

#[cfg(any(unix, windows))]
mod aligned;
#[cfg(any(unix, windows))]
mod file;
#[doc(hidden)]
pub mod helpers;
#[cfg(all(unix, feature = "mmap"))]
mod mapping;
mod memory;
mod reader;
#[doc(hidden)]
mod watched;
mod window;
mod withheld;

use std::io;
use std::ops::Range;
use std::sync::Arc;

#[cfg(any(unix, windows))]
pub use file::FileDevice;
#[cfg(windows)]
pub(crate) use file::folder_is_no_image;
pub(crate) use helpers::*;
pub use memory::MemoryDevice;
pub use reader::ReaderDevice;
pub use window::Window;
pub(crate) use withheld::Withheld;

/// Storage that can be read at any offset, from several threads at once.
pub trait Device: Send + Sync {
    /// The size in bytes.
    fn size(&self) -> u64;

    /// Fills `buf` from `offset`. Bytes that are missing are an error, never zeros.
    ///
    /// # Errors
    ///
    /// Fails if any byte of the range is past the end or cannot be read.
    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()>;

    /// Where byte 0 of this device lies in the whole image. Reported offsets include it.
    fn origin(&self) -> u64 {
        0
    }

    /// The size of its logical sectors, if it states one. An MBR counts in those.
    fn sector_size(&self) -> Option<u32> {
        None
    }

    /// The first offset at or after `offset` that may hold anything but zeros.
    fn next_data(&self, offset: u64) -> u64 {
        offset
    }

    /// Lends the bytes without a copy, if they are in memory.
    fn lend(&self, _offset: u64, _len: usize) -> Option<&[u8]> {
        None
    }

    /// Announces ranges that the caller is about to read, in the order in which it will read them.
    ///
    /// A compressed container unpacks them on all cores before it returns, up to half the size of
    /// its cache. A file has the system start to read them. This is only a hint: it never fails, and never changes what a read returns.
    fn prefetch(&self, _ranges: &[Range<u64>]) {}
}

/// A [`Device`] that can be changed.
///
/// Writes may reach the medium in any order, or in part, until [`flush`](Self::flush) returns. A
/// write that is cut short must not harm bytes outside its own range.
pub trait WritableDevice: Device {
    /// Writes all of `buf` at `offset`.
    ///
    /// # Errors
    ///
    /// Fails if the range is past the end, or the write fails.
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()>;

    /// Returns once every earlier write would survive a power cut.
    ///
    /// # Errors
    ///
    /// Fails if any earlier write may not be on the medium.
    fn flush(&self) -> io::Result<()>;

    /// Cuts the device short, or extends it with zeros. Only some devices can, such as files.
    ///
    /// # Errors
    ///
    /// Fails with `Unsupported` if the size is fixed.
    fn set_size(&self, _size: u64) -> io::Result<()> {
        Err(io::Error::new(io::ErrorKind::Unsupported, "its size is fixed"))
    }

    /// Releases the storage of a range, so that it reads as zeros. Returns whether the device
    /// supports that; if not, the range is unchanged.
    ///
    /// # Errors
    ///
    /// Fails if the range is past the end, or the host reports an error.
    fn discard(&self, _offset: u64, _len: u64) -> io::Result<bool> {
        Ok(false)
    }
}

impl<D: Device + ?Sized> Device for Arc<D> {
    fn size(&self) -> u64 {
        (**self).size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        (**self).read_exact_at(buf, offset)
    }

    fn origin(&self) -> u64 {
        (**self).origin()
    }

    fn sector_size(&self) -> Option<u32> {
        (**self).sector_size()
    }

    fn next_data(&self, offset: u64) -> u64 {
        (**self).next_data(offset)
    }

    fn lend(&self, offset: u64, len: usize) -> Option<&[u8]> {
        (**self).lend(offset, len)
    }

    fn prefetch(&self, ranges: &[Range<u64>]) {
        (**self).prefetch(ranges);
    }
}

impl<D: WritableDevice + ?Sized> WritableDevice for Arc<D> {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        (**self).write_all_at(buf, offset)
    }

    fn flush(&self) -> io::Result<()> {
        (**self).flush()
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        (**self).set_size(size)
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<bool> {
        (**self).discard(offset, len)
    }
}

impl std::fmt::Debug for dyn Device {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Device({} bytes)", self.size())
    }
}

impl std::fmt::Debug for dyn WritableDevice {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        (self as &dyn Device).fmt(f)
    }
}
