//! Makes the ranges that an imaging tool could not read fail to read here too.
//!
//! An E01 file or a ddrescue image stores filler bytes for them, which never were on the disk.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::{Device, check_range};
use crate::span::Span;

pub(crate) struct Withheld {
    pub device: Arc<dyn Device>,
    /// Sorted and disjoint.
    pub ranges: Arc<[Span]>,
    /// The message of the read error.
    pub cause: &'static str,
}

impl Withheld {
    fn is_readable(&self, offset: u64, len: usize) -> bool {
        Span::new(offset, len as u64).is_some_and(|span| span.first_overlap(&self.ranges).is_none())
    }
}

impl Device for Withheld {
    fn size(&self) -> u64 {
        self.device.size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        check_range(self.size(), offset, buf.len())?;
        if !self.is_readable(offset, buf.len()) {
            return Err(io::Error::other(self.cause));
        }
        self.device.read_exact_at(buf, offset)
    }

    fn next_data(&self, offset: u64) -> u64 {
        // An unread range is often a hole in the image file, but is not known to be zeros.
        let blank = Span::between(offset, self.device.next_data(offset));
        blank.first_overlap(&self.ranges).map_or(blank, |unread| blank.before(unread.start())).end()
    }

    fn lend(&self, offset: u64, len: usize) -> Option<&[u8]> {
        self.device.lend(offset, len).filter(|_| self.is_readable(offset, len))
    }

    fn prefetch(&self, ranges: &[Range<u64>]) {
        self.device.prefetch(ranges);
    }
}
