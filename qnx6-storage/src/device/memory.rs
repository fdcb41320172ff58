//! Images held in memory.

use std::io;
use std::sync::Mutex;

use super::{Device, WritableDevice, past_the_end};
use crate::bytes::{lock, slice, slice_mut, to_usize};

macro_rules! impl_device_for_bytes {
    ($($bytes:ty),+) => {$(
        impl Device for $bytes {
            fn size(&self) -> u64 {
                self.len() as u64
            }

            fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
                buf.copy_from_slice(self.lend(offset, buf.len()).ok_or_else(past_the_end)?);
                Ok(())
            }

            fn lend(&self, offset: u64, len: usize) -> Option<&[u8]> {
                slice(self, to_usize(offset), len)
            }
        }
    )+};
}

impl_device_for_bytes!(Vec<u8>, [u8], &[u8]);

/// A writable image in memory. For reading alone, a `Vec<u8>` is a [`Device`] too.
#[derive(Debug)]
pub struct MemoryDevice(Mutex<Vec<u8>>);

impl MemoryDevice {
    /// An image of `size` zero bytes.
    pub fn new(size: usize) -> Self {
        vec![0; size].into()
    }

    /// A copy of the image as it is now.
    pub fn to_vec(&self) -> Vec<u8> {
        lock(&self.0).clone()
    }
}

impl From<Vec<u8>> for MemoryDevice {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Mutex::new(bytes))
    }
}

impl Device for MemoryDevice {
    fn size(&self) -> u64 {
        lock(&self.0).size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        lock(&self.0).read_exact_at(buf, offset)
    }
}

impl WritableDevice for MemoryDevice {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        let mut bytes = lock(&self.0);
        let target = slice_mut(&mut bytes, to_usize(offset), buf.len());
        target.ok_or_else(past_the_end)?.copy_from_slice(buf);
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        let mut bytes = lock(&self.0);
        let growth = size.saturating_sub(bytes.size());
        bytes.try_reserve_exact(to_usize(growth))?;
        bytes.resize(to_usize(size), 0);
        Ok(())
    }
}
