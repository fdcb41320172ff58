//! Bytes at an offset: a file, memory, or a window into another device.
//!
//! Implement [`Device`] to read volumes from anywhere else.

#[cfg(unix)]
mod file;
#[cfg(unix)]
mod lock;
#[cfg(all(unix, feature = "mmap"))]
mod mapping;
mod memory;
mod window;

use std::io;
use std::sync::Arc;

#[cfg(unix)]
pub use file::FileDevice;
pub use memory::MemoryDevice;
pub use window::Window;

pub(crate) use crate::span::past_the_end;

/// Storage that can be read at any offset, from several threads at once.
pub trait Device: Send + Sync {
    /// The size in bytes.
    fn size(&self) -> u64;

    /// Fills `buf` from `offset`. Bytes that are missing are an error, never zeros.
    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()>;

    /// Where byte 0 of this device lies in the whole image. Reported offsets include it.
    fn origin(&self) -> u64 {
        0
    }

    /// The first offset at or after `offset` that may hold anything but zeros.
    fn next_data(&self, offset: u64) -> u64 {
        offset
    }

    /// Lends the bytes without a copy, if they are in memory. See [`File::lend`](crate::File::lend).
    fn lend(&self, _offset: u64, _len: usize) -> Option<&[u8]> {
        None
    }
}

/// A [`Device`] that can be changed.
///
/// Writes may reach the medium in any order, or in part, until [`flush`](Self::flush) returns. A
/// write that is cut short must not harm bytes outside its own range.
pub trait WritableDevice: Device {
    /// Writes all of `buf` at `offset`.
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()>;

    /// Returns once every earlier write would survive a power cut.
    fn flush(&self) -> io::Result<()>;

    /// Cuts the device short, or extends it with zeros. Only some devices can, such as files.
    fn set_size(&self, _size: u64) -> io::Result<()> {
        Err(io::Error::new(io::ErrorKind::Unsupported, "its size is fixed"))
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

    fn next_data(&self, offset: u64) -> u64 {
        (**self).next_data(offset)
    }

    fn lend(&self, offset: u64, len: usize) -> Option<&[u8]> {
        (**self).lend(offset, len)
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

/// The smallest unit in which a medium fails.
pub(crate) const SECTOR: usize = 512;

/// Where an address of a device lies in the whole image. It is for showing: one that no image can
/// have, as a damaged header may give, shows as the largest.
pub(crate) fn image_offset(device: &dyn Device, address: u64) -> u64 {
    crate::count::Tally::of([device.origin(), address]).get()
}

/// Reads a record of a fixed size.
pub(crate) fn read_array<const N: usize>(device: &dyn Device, offset: u64) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    device.read_exact_at(&mut bytes, offset)?;
    Ok(bytes)
}

/// Fails unless `len` bytes at `offset` lie within `size`.
pub(crate) fn check_range(size: u64, offset: u64, len: usize) -> io::Result<()> {
    match offset.checked_add(len as u64) {
        Some(end) if end <= size => Ok(()),
        _ => Err(past_the_end()),
    }
}

/// Reads what can be read, and calls `lost` with the start in `buf`, the length and the cause of
/// each sector that cannot. Those become zeros.
pub(crate) fn read_around_errors(
    device: &dyn Device,
    buf: &mut [u8],
    offset: u64,
    lost: &mut dyn FnMut(usize, usize, io::Error),
) {
    if device.read_exact_at(buf, offset).is_ok() {
        return;
    }
    let mut start = 0;
    let mut rest = buf;
    while !rest.is_empty() {
        let at = offset.saturating_add(start as u64);
        let len = match device.size().saturating_sub(at) {
            0 => u64::MAX,
            left => left.min((SECTOR as u64).saturating_sub(at % 512)),
        };
        let (piece, after) = crate::bytes::split_mut(rest, len);
        if let Err(error) = device.read_exact_at(piece, at) {
            piece.fill(0);
            lost(start, piece.len(), error);
        }
        start = start.saturating_add(piece.len());
        rest = after;
    }
}
