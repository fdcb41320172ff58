//! Gathers consecutive blocks, so that they reach the device in one write.

use super::behind::WriteBehind;
use super::device_io;
use crate::bytes::{prefix_mut, split_mut, to_usize};
use crate::device::WritableDevice;
use crate::format::{BlockNumber, BlockSize};
use crate::span::Span;
use crate::{Error, Result};

/// A multiple of every block size.
const CAPACITY: u64 = 512 << 10;

#[derive(Debug)]
pub(super) struct RunBuffer {
    size: BlockSize,
    first: BlockNumber,
    /// It only grows, so that it is not zeroed again for each run.
    bytes: Vec<u8>,
    /// The part of the capacity that is still free.
    room: Span,
}

impl RunBuffer {
    pub fn new(size: BlockSize) -> Self {
        Self { size, first: BlockNumber(0), bytes: Vec::new(), room: Span::between(0, CAPACITY) }
    }

    fn filled(&self) -> u64 {
        self.room.start()
    }

    fn end(&self) -> BlockNumber {
        self.first.plus(self.size.index(self.filled()))
    }

    /// The first block of the run, or `None` if the buffer is empty.
    pub fn first_block(&self) -> Option<BlockNumber> {
        (self.filled() > 0).then_some(self.first)
    }

    /// The block that would continue the run. `None` if it is empty or full.
    pub fn next_block(&self) -> Option<BlockNumber> {
        (self.filled() > 0 && !self.room.is_empty()).then(|| self.end())
    }

    pub fn holds(&self, block: BlockNumber) -> bool {
        (self.first..self.end()).contains(&block)
    }

    /// Reserves space for 1 to `count` blocks from `block`, which must start the run or continue
    /// it.
    pub fn extend(&mut self, block: BlockNumber, count: u64) -> &mut [u8] {
        if self.filled() == 0 {
            self.first = block;
        }
        let taken = self.room.take(self.size.bytes(count));
        self.bytes.resize(self.bytes.len().max(to_usize(taken.end())), 0);
        let (_, after_filled) = split_mut(&mut self.bytes, taken.start());
        prefix_mut(after_filled, taken.len())
    }

    /// Writes the run at its address, in the background if it is full and that is possible.
    pub fn write(
        &mut self,
        device: &dyn WritableDevice,
        behind: Option<&WriteBehind>,
        address: u64,
    ) -> Result<()> {
        let filled = self.filled();
        match behind.filter(|_| self.room.is_empty()) {
            Some(behind) => behind
                .hand_over(&mut self.bytes, address)
                .map_err(|error| Error::io("cannot write to the image", error))?,
            None => device_io::write(device, prefix_mut(&mut self.bytes, filled), address)?,
        }
        self.room = Span::between(0, CAPACITY);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_grows_until_the_buffer_is_full() {
        let mut run = RunBuffer::new(BlockSize::KIB_4);
        assert_eq!((run.first_block(), run.next_block()), (None, None));
        assert_eq!(run.extend(BlockNumber(9), 2).len(), 8192);
        assert_eq!(run.next_block(), Some(BlockNumber(11)));
        assert_eq!(
            [8, 9, 10, 11].map(|block| run.holds(BlockNumber(block))),
            [false, true, true, false]
        );
        assert_eq!(run.extend(BlockNumber(11), 1000).len(), 126 * 4096);
        assert_eq!((run.first_block(), run.next_block()), (Some(BlockNumber(9)), None));
    }
}
