//! Ways to read a device that the qnx6 crates share.

use std::io;

use super::Device;
pub use super::watched::{FailedRead, FailedReads, Watched};
use crate::span::Span;
pub use crate::span::past_the_end;

/// The smallest unit in which a medium fails.
pub const SECTOR: usize = 512;

/// Where an address of a device lies in the whole image, for display. An address from a damaged
/// header may overflow, and then shows as `u64::MAX`.
pub fn image_offset(device: &dyn Device, address: u64) -> u64 {
    device.origin().saturating_add(address)
}

/// Reads a record of a fixed size.
pub fn read_array<const N: usize>(device: &dyn Device, offset: u64) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    device.read_exact_at(&mut bytes, offset)?;
    Ok(bytes)
}

/// Reads, with a second attempt if the first fails.
pub fn read_twice(device: &dyn Device, buf: &mut [u8], offset: u64) -> io::Result<()> {
    device.read_exact_at(buf, offset).or_else(|_| device.read_exact_at(buf, offset))
}

/// Fails unless `len` bytes at `offset` lie within `size`.
pub fn check_range(size: u64, offset: u64, len: usize) -> io::Result<()> {
    Span::inside(size, offset, len as u64).map(drop)
}

/// Reads what can be read, and calls `lost` with the start in `buf`, the length and the cause of
/// each sector that cannot. Those become zeros.
pub fn read_around_errors(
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
