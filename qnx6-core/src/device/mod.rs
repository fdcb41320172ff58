//! Bytes at an offset: a file, memory, or a window into another device.
//!
//! Implement [`Device`] to read volumes from anywhere else.

#[cfg(any(unix, windows))]
mod aligned;
#[cfg(any(unix, windows))]
mod file;
#[cfg(all(unix, feature = "mmap"))]
mod mapping;
mod memory;
mod watched;
mod window;

use std::io;
use std::sync::Arc;

#[cfg(any(unix, windows))]
pub use file::FileDevice;
#[cfg(windows)]
pub(crate) use file::folder_is_no_image;
pub use memory::MemoryDevice;
pub(crate) use watched::FailedReads;
pub use window::Window;

use crate::span::Span;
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

    /// The size of its logical sectors, if it states one. An MBR counts in those.
    fn sector_size(&self) -> Option<u32> {
        None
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

    /// Gives the room of a range back to the host, so that it reads as zeros. Returns whether the
    /// device can; if not, the range is as it was.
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

/// Reads, with a second attempt if the first fails.
pub(crate) fn read_twice(device: &dyn Device, buf: &mut [u8], offset: u64) -> io::Result<()> {
    device.read_exact_at(buf, offset).or_else(|_| device.read_exact_at(buf, offset))
}

/// Fails unless `len` bytes at `offset` lie within `size`.
pub(crate) fn check_range(size: u64, offset: u64, len: usize) -> io::Result<()> {
    Span::inside(size, offset, len as u64).map(drop)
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
    let Some(wanted) = Span::new(offset, buf.len() as u64) else {
        buf.fill(0);
        return lost(0, buf.len(), past_the_end());
    };
    let sectors = wanted.before(device.size()).pieces(SECTOR.ilog2());
    let beyond_the_end = Some(wanted.after(device.size())).filter(|rest| !rest.is_empty());
    let mut rest = buf;
    for span in sectors.chain(beyond_the_end) {
        let piece;
        (piece, rest) = crate::bytes::split_mut(rest, span.len());
        if let Err(error) = device.read_exact_at(piece, span.start()) {
            piece.fill(0);
            lost(wanted.place_of(span).start, piece.len(), error);
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn what_lies_past_the_end_is_one_loss_and_reads_as_zeros() {
        let (mut buf, mut losses) = ([9; 2000], Vec::new());
        let mut note = |start, len, _| losses.push((start, len));
        super::read_around_errors(&vec![1; 700], &mut buf, 100, &mut note);
        assert_eq!((losses, buf[599], buf[600]), (vec![(600, 1400)], 1, 0));
    }
}
