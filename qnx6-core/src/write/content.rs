//! Writes bytes into a tree.

use std::io::{self, Read};

use super::store::{Store, Zone, read_source};
use crate::Result;
use crate::bytes::{put, split_mut};
use crate::format::Root;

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
        let (start, end) = (offset.min(root.size), offset.saturating_add(len));
        let source = &mut io::repeat(0).take(offset.saturating_sub(start)).chain(source);
        // Blocks that keep some of their bytes are edited; the ones between are replaced.
        let head_end = size.bytes(size.blocks_for(start)).min(end);
        let tail_start =
            if end < root.size { size.bytes(size.index(end)).max(head_end) } else { end };

        // Take the data blocks before any pointer block, so that they lie in one piece.
        let mut runs = Vec::new();
        let mut wanted = size.blocks_for(tail_start.saturating_sub(head_end));
        if wanted > self.space.available() {
            return Err(self.space.shortage(wanted));
        }
        while wanted > 0 {
            let (first, count) = self.take(wanted)?;
            runs.push((first, count));
            wanted = wanted.saturating_sub(count);
        }
        self.grow(root, end)?;
        self.patch(root, start, head_end, source)?;
        let mut at = head_end;
        for (first, count) in runs {
            let bytes = size.bytes(count).min(tail_start.saturating_sub(at));
            self.map(root, size.index(at), Some(first), count)?;
            self.stream(first, bytes, source)?;
            at = at.saturating_add(bytes);
        }
        self.patch(root, tail_start, end, source)
    }

    /// Replaces a range within one block.
    fn patch(
        &mut self,
        root: &mut Root,
        start: u64,
        end: u64,
        source: &mut dyn Read,
    ) -> Result<()> {
        if start >= end {
            return Ok(());
        }
        let (size, skip) = (self.view.block_size(), self.skip_content);
        let block = self.edit_leaf(root, size.index(start), Zone::Data)?;
        let rest = split_mut(block, size.within(start) as u64).1;
        if skip {
            Ok(())
        } else {
            read_source(source, split_mut(rest, end.saturating_sub(start)).0)
        }
    }

    /// Fills an empty tree with bytes that the transaction must be able to read back.
    pub fn write_staged_content(&mut self, root: &mut Root, bytes: &[u8]) -> Result<()> {
        self.grow(root, bytes.len() as u64)?;
        for (index, piece) in (0..).zip(bytes.chunks(self.view.block_size().len())) {
            put(self.edit_leaf(root, index, Zone::Data)?, 0, piece);
        }
        Ok(())
    }
}
