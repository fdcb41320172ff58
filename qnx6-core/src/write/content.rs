//! Writes bytes into a tree. Whole blocks go to the device in long runs; only a block that keeps
//! some of its old bytes is read.

use std::io::{self, Read};

use super::store::{Store, Zone, read_source};
use crate::Result;
use crate::bytes::{prefix_mut, split_mut};
use crate::format::{MAX_SIZE, Root};
use crate::span::Span;

impl Store {
    /// Writes `len` bytes of `source` at `offset`. A gap before them is stored as zeros, because
    /// QNX before 7.1 knows no holes.
    pub fn write_content(
        &mut self,
        root: &mut Root,
        offset: u64,
        len: u64,
        source: &mut dyn Read,
    ) -> Result<()> {
        let size = self.view.block_size();
        let Some(given) = Span::new(offset, len).filter(|bytes| bytes.end() <= MAX_SIZE) else {
            fail!(InvalidInput, "a file cannot have more than {MAX_SIZE} bytes");
        };
        let written = Span::between(offset.min(root.size), given.end());
        let source = &mut io::repeat(0).take(offset.saturating_sub(root.size)).chain(source);
        // Blocks that keep some of their bytes are edited; the ones between are replaced.
        let head = written.before(size.bytes(size.blocks_for(written.start())));
        let keeps_end = written.end() < root.size;
        let tail_start =
            if keeps_end { size.bytes(size.index(written.end())) } else { written.end() };
        let tail = written.after(head.end()).after(tail_start);
        let mut middle = Span::between(head.end(), tail.start());

        // Take the data blocks before any pointer block, so that they lie in one piece.
        let runs = self.take_all(size.blocks_for(middle.len()))?;
        self.grow(root, written.end())?;
        self.patch(root, head, source)?;
        for (first, count) in runs {
            let bytes = middle.take(size.bytes(count));
            self.map(root, size.index(bytes.start()), Some(first), count)?;
            self.stream(first, bytes.len(), source)?;
        }
        self.patch(root, tail, source)
    }

    /// Takes so many blocks, in as few runs as there are.
    pub fn take_all(&mut self, count: u64) -> Result<Vec<(crate::BlockNumber, u64)>> {
        if count > self.space.available() {
            return Err(self.space.shortage(count));
        }
        let (mut runs, mut wanted) = (Vec::new(), count);
        while wanted > 0 {
            let (first, taken) = self.take(wanted)?;
            runs.push((first, taken));
            wanted = wanted.saturating_sub(taken);
        }
        Ok(runs)
    }

    /// Replaces a range within one block.
    fn patch(&mut self, root: &mut Root, bytes: Span, source: &mut dyn Read) -> Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let (size, skips_content) = (self.view.block_size(), self.skips_content());
        let block = self.edit_leaf(root, size.index(bytes.start()), Zone::Data)?;
        let (_, from_start) = split_mut(block, size.within(bytes.start()) as u64);
        if skips_content {
            Ok(())
        } else {
            read_source(source, prefix_mut(from_start, bytes.len()))
        }
    }

    /// Fills an empty tree with bytes that the transaction must be able to read back.
    pub fn write_staged_content(&mut self, root: &mut Root, bytes: &[u8]) -> Result<()> {
        self.grow(root, bytes.len() as u64)?;
        for (index, piece) in (0..).zip(bytes.chunks(self.view.block_size().len())) {
            prefix_mut(self.edit_leaf(root, index, Zone::Data)?, piece.len() as u64)
                .copy_from_slice(piece);
        }
        Ok(())
    }
}
