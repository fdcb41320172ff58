//! Reads any range of a drive that takes only whole sectors, into memory that is aligned too.

use std::io;

use crate::bytes::{slice_mut, to_usize};
use crate::span::Span;

/// Drivers limit the size of a request.
const LARGEST_READ_SHIFT: u32 = 20;
const PAGE: usize = 4096;

/// A sector's size, which is a power of two that divides the largest read.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sectors {
    size: u64,
}

impl Sectors {
    pub fn new(size: u32) -> io::Result<Self> {
        if !size.is_power_of_two() || size.ilog2() > LARGEST_READ_SHIFT {
            return Err(io::Error::other(format!("it claims sectors of {size} bytes")));
        }
        Ok(Self { size: size.into() })
    }

    /// Fills `buf` from `offset`, with calls of `read` for whole sectors.
    #[expect(clippy::arithmetic_side_effects, reason = "a size is not 0, and a read is small")]
    pub fn read(
        self,
        buf: &mut [u8],
        offset: u64,
        read: impl Fn(&mut [u8], u64) -> io::Result<()>,
    ) -> io::Result<()> {
        let out_of_range = || io::Error::from(io::ErrorKind::InvalidInput);
        let wanted = Span::new(offset, buf.len() as u64).ok_or_else(out_of_range)?;
        let mut storage = Vec::new();
        for piece in wanted.pieces(LARGEST_READ_SHIFT) {
            let end = piece.end().checked_next_multiple_of(self.size).ok_or_else(out_of_range)?;
            let sectors = Span::between(piece.start() - piece.start() % self.size, end);
            storage.resize(to_usize(sectors.len()) + PAGE, 0);
            let padding = storage.as_ptr().addr().wrapping_neg() % PAGE;
            let bytes = slice_mut(&mut storage, padding, to_usize(sectors.len()));
            let bytes = bytes.ok_or_else(out_of_range)?;
            read(bytes, sectors.start())?;
            let ends = buf.get_mut(wanted.place_of(piece)).zip(bytes.get(sectors.place_of(piece)));
            let (target, source) = ends.ok_or_else(out_of_range)?;
            target.copy_from_slice(source);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::Device;

    #[test]
    fn any_range_is_read_from_a_drive_that_refuses_all_but_whole_sectors() {
        let drive: Vec<u8> = (0..3u32 << 18).flat_map(u32::to_le_bytes).collect();
        for size in [512, 4096] {
            let strict = |buf: &mut [u8], offset: u64| {
                let numbers = [buf.as_ptr().addr(), buf.len(), offset as usize];
                assert!(numbers.iter().all(|number| number % size as usize == 0));
                drive.read_exact_at(buf, offset)
            };
            for (offset, len) in
                [(0, 0), (1, 1), (511, 2), (4096, 4096), (7, 2 << 20), ((3 << 20) - 1, 1)]
            {
                let mut buf = vec![0; len];
                Sectors::new(size).unwrap().read(&mut buf, offset as u64, strict).unwrap();
                assert!(buf == drive[offset..][..len], "{len} bytes at {offset}");
            }
        }
    }

    #[test]
    fn a_sector_is_a_power_of_two() {
        assert!([0, 520, 1 << 21].iter().all(|&size| Sectors::new(size).is_err()));
    }
}
