//! A range of another device.

use std::io;

use super::{Device, WritableDevice, check_range};

/// A range of another device, such as a partition. Nothing outside it is read or written.
#[derive(Clone, Debug)]
pub struct Window<D> {
    device: D,
    start: u64,
    size: u64,
}

impl<D: Device> Window<D> {
    /// The `size` bytes at `start`, or as many of them as the device has.
    pub fn new(device: D, start: u64, size: u64) -> Self {
        let size = size.min(device.size().saturating_sub(start));
        Self { device, start, size }
    }

    fn translate(&self, offset: u64, len: usize) -> io::Result<u64> {
        check_range(self.size, offset, len)?;
        Ok(self.start.saturating_add(offset))
    }
}

impl<D: Device> Device for Window<D> {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.device.read_exact_at(buf, self.translate(offset, buf.len())?)
    }

    fn origin(&self) -> u64 {
        self.device.origin().saturating_add(self.start)
    }

    fn next_data(&self, offset: u64) -> u64 {
        self.device.next_data(self.start.saturating_add(offset)).saturating_sub(self.start)
    }

    fn lend(&self, offset: u64, len: usize) -> Option<&[u8]> {
        self.device.lend(self.translate(offset, len).ok()?, len)
    }
}

impl<D: WritableDevice> WritableDevice for Window<D> {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.device.write_all_at(buf, self.translate(offset, buf.len())?)
    }

    fn flush(&self) -> io::Result<()> {
        self.device.flush()
    }
}
