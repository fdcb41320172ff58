//! Keeps an image's files open after their content was unpacked.
//!
//! An open file is locked, and the lock is what keeps an output from replacing it.

use std::any::Any;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use crate::device::Device;

struct Holding {
    content: Arc<dyn Device>,
    _source: Box<dyn Any + Send + Sync>,
}

/// The same bytes as `content`. `source` lives as long as they do.
pub(super) fn holding(content: Arc<dyn Device>, source: impl Any + Send + Sync) -> Arc<dyn Device> {
    Arc::new(Holding { content, _source: Box::new(source) })
}

impl Device for Holding {
    fn size(&self) -> u64 {
        self.content.size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.content.read_exact_at(buf, offset)
    }

    fn origin(&self) -> u64 {
        self.content.origin()
    }

    fn sector_size(&self) -> Option<u32> {
        self.content.sector_size()
    }

    fn next_data(&self, offset: u64) -> u64 {
        self.content.next_data(offset)
    }

    fn lend(&self, offset: u64, len: usize) -> Option<&[u8]> {
        self.content.lend(offset, len)
    }

    fn prefetch(&self, ranges: &[Range<u64>]) {
        self.content.prefetch(ranges);
    }
}
