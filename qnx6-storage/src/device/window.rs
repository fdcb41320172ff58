//! A range of another device.

use std::io;
use std::ops::Range;

use super::{Device, WritableDevice};
use crate::span::Span;

/// A range of another device, such as a partition. Nothing outside it is read or written.
#[derive(Clone, Debug)]
pub struct Window<D> {
    device: D,
    span: Span,
}

impl<D: Device> Window<D> {
    /// The `size` bytes at `start`, or as many of them as the device has.
    pub fn new(device: D, start: u64, size: u64) -> Self {
        let span = Span::between(start, device.size()).first(size);
        Self { device, span }
    }

    /// Where a range of the window starts on the device.
    fn translate(&self, offset: u64, len: u64) -> io::Result<u64> {
        Span::inside(self.span.len(), offset, len).map(|range| self.span.part(range).start())
    }
}

impl<D: Device> Device for Window<D> {
    fn size(&self) -> u64 {
        self.span.len()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.device.read_exact_at(buf, self.translate(offset, buf.len() as u64)?)
    }

    fn origin(&self) -> u64 {
        super::image_offset(&self.device, self.span.start())
    }

    fn next_data(&self, offset: u64) -> u64 {
        let found = self.device.next_data(self.span.skip(offset).start());
        found.saturating_sub(self.span.start()).max(offset)
    }

    fn lend(&self, offset: u64, len: usize) -> Option<&[u8]> {
        let Ok(start) = self.translate(offset, len as u64) else { return None };
        self.device.lend(start, len)
    }

    fn prefetch(&self, ranges: &[Range<u64>]) {
        let translate = |range: &Range<u64>| self.span.part(range.clone().into()).range();
        self.device.prefetch(&ranges.iter().map(translate).collect::<Vec<_>>());
    }
}

impl<D: WritableDevice> WritableDevice for Window<D> {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.device.write_all_at(buf, self.translate(offset, buf.len() as u64)?)
    }

    fn flush(&self) -> io::Result<()> {
        self.device.flush()
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<bool> {
        self.device.discard(self.translate(offset, len)?, len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_ends_with_its_device_and_shows_nothing_outside() {
        let window = Window::new(vec![0, 1, 2, 3], 1, u64::MAX);
        assert_eq!((window.size(), window.lend(1, 2)), (3, Some(&[2, 3][..])));
        assert!(Window::new(vec![0; 4], 1, 2).read_exact_at(&mut [0; 2], 1).is_err());
        assert_eq!(Window::new(vec![0; 4], 9, 2).size(), 0);
    }
}
