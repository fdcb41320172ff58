//! Withholds the sectors that an acquisition could not read.
//!
//! The image stores a filler for them, and its hashes cover that. But it never was on the disk.

use std::io;
use std::sync::Arc;

use super::super::stored::damaged;
use crate::device::Device;
use crate::span::Span;

pub(super) struct Unacquired {
    pub stored: Arc<dyn Device>,
    /// In order and apart.
    pub ranges: Vec<Span>,
}

impl Device for Unacquired {
    fn size(&self) -> u64 {
        self.stored.size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        match Span::inside(self.size(), offset, buf.len() as u64)?.first_overlap(&self.ranges) {
            Some(_) => Err(damaged("the acquisition could not read this sector")),
            None => self.stored.read_exact_at(buf, offset),
        }
    }
}
