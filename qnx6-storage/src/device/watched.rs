//! A device that remembers its failed reads, and takes no write after one.
//!
//! The reader works around what it cannot read: it takes the other superblock, or leaves a volume
//! out. A writer uses that reader, so it must learn of such a failure from the device itself.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use super::{Device, WritableDevice, image_offset, read_twice};
use crate::bytes::lock;
use crate::span::Span;
use crate::{Error, ErrorKind, Result};

/// Bounds the memory that a failing disk can take.
const MAX_FAILURES: usize = 4096;

#[derive(Clone, Debug)]
pub struct FailedRead {
    pub bytes: Span,
    pub error: Error,
}

/// The first reads that failed, on one device or several. Clones share the list.
#[derive(Clone, Debug, Default)]
pub struct FailedReads(Arc<Mutex<Vec<FailedRead>>>);

impl FailedReads {
    pub fn watch<D>(&self, device: D) -> Watched<D> {
        Watched { device, failures: self.clone(), retries: false }
    }

    /// As [`Self::watch`], but a read counts as failed only if a second attempt fails too. So a
    /// passing fault does not stop a change halfway.
    pub fn watch_with_retry<D>(&self, device: D) -> Watched<D> {
        Watched { retries: true, ..self.watch(device) }
    }

    pub fn all(&self) -> Vec<FailedRead> {
        lock(&self.0).clone()
    }

    /// Fails if any read has.
    pub fn check(&self) -> Result<()> {
        lock(&self.0).first().map_or(Ok(()), |failure| Err(failure.error.clone()))
    }

    fn note(&self, device: &dyn Device, bytes: Span, cause: &io::Error) {
        let mut failures = lock(&self.0);
        if failures.len() < MAX_FAILURES {
            let offset = image_offset(device, bytes.start());
            let message = format!("cannot read the image at offset {offset:#x}: {cause}");
            failures.push(FailedRead { bytes, error: Error::new(ErrorKind::Unreadable, message) });
        }
    }
}

#[derive(Debug)]
pub struct Watched<D> {
    device: D,
    failures: FailedReads,
    retries: bool,
}

impl<D: Device> Device for Watched<D> {
    fn size(&self) -> u64 {
        self.device.size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        // A look past the end is how the reader learns that nothing is there.
        let Ok(bytes) = Span::inside(self.size(), offset, buf.len() as u64) else {
            return self.device.read_exact_at(buf, offset);
        };
        let result = if self.retries {
            read_twice(&self.device, buf, offset)
        } else {
            self.device.read_exact_at(buf, offset)
        };
        result.inspect_err(|cause| self.failures.note(&self.device, bytes, cause))
    }

    fn origin(&self) -> u64 {
        self.device.origin()
    }

    fn next_data(&self, offset: u64) -> u64 {
        self.device.next_data(offset)
    }

    fn lend(&self, offset: u64, len: usize) -> Option<&[u8]> {
        self.device.lend(offset, len)
    }

    fn prefetch(&self, ranges: &[Range<u64>]) {
        self.device.prefetch(ranges);
    }
}

impl<D: WritableDevice> WritableDevice for Watched<D> {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.failures.check()?;
        self.device.write_all_at(buf, offset)
    }

    fn flush(&self) -> io::Result<()> {
        self.failures.check()?;
        self.device.flush()
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.failures.check()?;
        self.device.set_size(size)
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<bool> {
        self.failures.check()?;
        self.device.discard(offset, len)
    }
}
