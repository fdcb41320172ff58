//! Cuts one read or write into pieces, so that each byte of its buffer is handed out once.

use std::io;

use crate::bytes::to_usize;
use crate::span::Span;

/// A read or a write that is done in pieces. Its buffer is as long as the span that is left.
pub(super) struct Transfer<B> {
    left: Span,
    buf: B,
}

impl<B: AsRef<[u8]>> Transfer<B> {
    /// Fails unless it lies within a device of `size` bytes.
    pub fn new(size: u64, offset: u64, buf: B) -> io::Result<Self> {
        let left = Span::inside(size, offset, buf.as_ref().len() as u64)?;
        Ok(Self { left, buf })
    }

    /// Where the next piece starts, unless all is done.
    pub fn next_offset(&self) -> Option<u64> {
        (!self.left.is_empty()).then_some(self.left.start())
    }

    fn advance(&mut self, end: u64) -> usize {
        let len = self.left.before(end).len();
        self.left = self.left.skip(len);
        to_usize(len)
    }
}

impl<'a> Transfer<&'a mut [u8]> {
    /// The part of the buffer that is to be read from before `end`.
    pub fn target_before(&mut self, end: u64) -> &'a mut [u8] {
        let len = self.advance(end);
        let (piece, rest) = std::mem::take(&mut self.buf).split_at_mut(len);
        self.buf = rest;
        piece
    }
}

impl<'a> Transfer<&'a [u8]> {
    /// The part of the buffer that is to be written before `end`.
    pub fn source_before(&mut self, end: u64) -> &'a [u8] {
        let len = self.advance(end);
        let (piece, rest) = self.buf.split_at(len);
        self.buf = rest;
        piece
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transfer_hands_out_each_byte_once() {
        let mut transfer = Transfer::new(15, 10, &b"abcde"[..]).unwrap();
        assert_eq!(transfer.source_before(12), b"ab");
        assert_eq!(transfer.next_offset(), Some(12));
        assert_eq!(transfer.source_before(99), b"cde");
        assert_eq!(transfer.next_offset(), None);
    }

    #[test]
    fn a_transfer_past_the_end_is_refused() {
        assert!(Transfer::new(14, 10, &b"abcde"[..]).is_err());
    }
}
