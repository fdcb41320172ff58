//! Several devices end to end.
//!
//! Each part keeps its stated place. If its device is shorter, the rest of it fails to read, and
//! what follows does not move.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::grid::MAX_DISK_BYTES;
use super::transfer::Transfer;
use crate::Result;
use crate::device::{Device, WritableDevice, check_range, past_the_end};
use crate::span::Span;

/// A part that is stored nowhere, because it is zeros.
pub(super) struct Zeros {
    pub size: u64,
}

impl Device for Zeros {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        check_range(self.size, offset, buf.len())?;
        buf.fill(0);
        Ok(())
    }

    fn next_data(&self, offset: u64) -> u64 {
        offset.max(self.size)
    }
}

/// A part whose bytes are not known.
pub(super) struct Missing {
    pub size: u64,
    pub cause: &'static str,
}

impl Missing {
    pub fn segment(size: u64) -> Self {
        Self { size, cause: "its segment is missing" }
    }
}

impl Device for Missing {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_exact_at(&self, _buf: &mut [u8], _offset: u64) -> io::Result<()> {
        Err(io::Error::other(self.cause))
    }
}

struct Part<D> {
    span: Span,
    device: D,
}

impl<D> Part<D> {
    /// Where in the part's device an offset of the whole lies.
    fn position(&self, offset: u64) -> u64 {
        self.span.offset_of(offset)
    }
}

pub(super) struct Joined<D> {
    parts: Vec<Part<D>>,
    /// The file that lists the parts. Its lock keeps an output from replacing it.
    _descriptor: Option<Arc<dyn Device>>,
}

impl<D: Device> Joined<D> {
    pub fn new() -> Self {
        Self::described_by(None)
    }

    pub fn described_by(descriptor: Option<Arc<dyn Device>>) -> Self {
        Self { parts: Vec::new(), _descriptor: descriptor }
    }

    pub fn push(&mut self, size: u64, device: D) -> Result<()> {
        let span = Span::new(self.size(), size).filter(|span| span.end() <= MAX_DISK_BYTES);
        let Some(span) = span else {
            fail!(Corrupt, "it claims a disk of more than {MAX_DISK_BYTES} bytes");
        };
        self.parts.push(Part { span, device });
        Ok(())
    }

    fn part_at(&self, offset: u64) -> Option<&Part<D>> {
        self.parts.get(self.parts.partition_point(|part| part.span.end() <= offset))
    }
}

impl<D: Device> Device for Joined<D> {
    fn size(&self) -> u64 {
        self.parts.last().map_or(0, |part| part.span.end())
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let mut transfer = Transfer::new(self.size(), offset, buf)?;
        while let Some(offset) = transfer.next_offset() {
            let part = self.part_at(offset).ok_or_else(past_the_end)?;
            let piece = transfer.target_before(part.span.end());
            part.device.read_exact_at(piece, part.position(offset))?;
        }
        Ok(())
    }

    fn next_data(&self, mut offset: u64) -> u64 {
        while let Some(part) = self.part_at(offset) {
            let position = part.position(offset);
            // What a short device lacks is not known to be zeros.
            let found = part.device.next_data(position).min(part.device.size()).max(position);
            offset = part.span.skip(found).start();
            if offset < part.span.end() {
                break;
            }
        }
        offset
    }

    fn prefetch(&self, ranges: &[Range<u64>]) {
        for part in &self.parts {
            let within = |range: &Range<u64>| part.position(range.start)..part.position(range.end);
            let own: Vec<_> = ranges.iter().map(within).filter(|range| !range.is_empty()).collect();
            if !own.is_empty() {
                part.device.prefetch(&own);
            }
        }
    }
}

impl<D: WritableDevice> WritableDevice for Joined<D> {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        let mut transfer = Transfer::new(self.size(), offset, buf)?;
        while let Some(offset) = transfer.next_offset() {
            let part = self.part_at(offset).ok_or_else(past_the_end)?;
            let piece = transfer.source_before(part.span.end());
            part.device.write_all_at(piece, part.position(offset))?;
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.parts.iter().try_for_each(|part| part.device.flush())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_part_fails_and_does_not_move_the_next() {
        let mut joined = Joined::new();
        joined.push(4, b"ab".to_vec()).unwrap();
        joined.push(2, b"cd".to_vec()).unwrap();
        let mut buf = [0; 2];
        assert!(joined.read_exact_at(&mut buf, 1).is_err());
        joined.read_exact_at(&mut buf, 4).unwrap();
        assert_eq!(&buf, b"cd");
    }

    #[test]
    fn what_a_short_part_lacks_is_not_skipped_as_blank() {
        let mut joined = Joined::new();
        joined.push(4, Zeros { size: 4 }).unwrap();
        joined.push(4, Zeros { size: 1 }).unwrap();
        assert_eq!([joined.next_data(0), joined.next_data(6)], [5, 6]);
    }

    #[test]
    fn sizes_cannot_add_up_past_the_limit() {
        let mut joined = Joined::new();
        joined.push(1, Zeros { size: 1 }).unwrap();
        assert!(joined.push(u64::MAX, Zeros { size: 1 }).is_err());
    }
}
