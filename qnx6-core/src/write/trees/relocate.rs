//! Moves a tree's blocks into a range of the volume. It copies them, so the old tree stays valid.

use crate::Result;
use crate::bytes::{prefix_mut, to_usize};
use crate::device::WritableDevice;
use crate::format::{BlockNumber, INODE_SIZE, Inode, InodeNumber, Pointer, Root};
use crate::progress::Gauge;
use crate::read::View;
use crate::span::Span;
use crate::tree::BitSet;
use crate::write::allocator::Allocator;
use crate::write::device_io;

const COPY_BYTES: u64 = 1 << 20;

/// Where moved blocks go.
pub(crate) struct Destination<'a> {
    pub device: &'a dyn WritableDevice,
    pub space: Allocator,
    /// The blocks that the files use once the moves are done.
    pub used: BitSet,
    pub gauge: Gauge,
}

/// The trees must have passed a check, so that none names a block twice.
pub(crate) struct Mover<'a> {
    view: &'a View,
    kept: std::ops::Range<u32>,
    /// Without a destination, the moves are only counted.
    pub destination: Option<Destination<'a>>,
    /// Whether the blocks are read, as they must be for a destination.
    pub reads_content: bool,
    /// How many new blocks the moves have needed so far.
    pub taken: u64,
}

impl<'a> Mover<'a> {
    pub fn new(
        view: &'a View,
        kept: std::ops::Range<u32>,
        destination: Option<Destination<'a>>,
    ) -> Self {
        Self { view, kept, reads_content: destination.is_some(), destination, taken: 0 }
    }

    fn must_move(&self, pointer: u32) -> bool {
        Pointer::from(pointer) != Pointer::Hole && !self.kept.contains(&pointer)
    }

    /// Moves the trees of the inodes in a block of the table, and updates their records.
    pub fn records(&mut self, block: &mut [u8]) -> Result<()> {
        let (records, _) = block.as_chunks_mut::<INODE_SIZE>();
        for raw in records {
            let mut inode = Inode::decode(raw, self.view.order());
            if inode.in_use() && self.tree(&mut inode.root)? {
                *raw = inode.encode(self.view.order());
            }
        }
        Ok(())
    }

    /// Counts the moves of one inode.
    pub fn count(&mut self, number: InodeNumber, inode: &Inode) -> Result<()> {
        if inode.in_use() && self.tree(&mut { inode.root })? && inode.encryption != 0 {
            fail!(Encrypted, "inode {number} would have to move, and is encrypted");
        }
        Ok(())
    }

    /// Moves one tree, and returns whether its root has changed.
    pub fn tree(&mut self, root: &mut Root) -> Result<bool> {
        let len = self.view.block_size().blocks_for(root.size);
        self.row(&mut root.pointers, root.levels, len)
    }

    /// Moves the `len` blocks of content below a row of pointers, and returns whether any moved.
    fn row(&mut self, pointers: &mut [u32], level: u8, len: u64) -> Result<bool> {
        let before = self.taken;
        let Some(below) = level.checked_sub(1) else {
            let (used, _) = pointers.split_at_mut(to_usize(len).min(pointers.len()));
            let most = to_usize(self.view.block_size().index(COPY_BYTES));
            let kept = self.kept.clone();
            let runs = used.chunk_by_mut(|one, next| {
                one.checked_add(1) == Some(*next)
                    && kept.contains(one) == kept.contains(next)
                    && Pointer::from(*next) != Pointer::Hole
            });
            for run in runs.flat_map(|run| run.chunks_mut(most)) {
                if run.first().is_some_and(|&first| self.must_move(first)) {
                    self.copy(run)?;
                }
            }
            return Ok(self.taken != before);
        };
        let parts = Span::between(0, len).pieces(self.view.block_size().reach_shift(level));
        for (pointer, part) in pointers.iter_mut().zip(parts) {
            let Pointer::Block(block) = Pointer::from(*pointer) else { continue };
            let mut bytes = self.view.blocks.cached(block)?.to_vec();
            let mut children: Vec<u32> = self.view.order().pointers(&bytes, 0).collect();
            if self.row(&mut children, below, part.len())? || self.must_move(*pointer) {
                self.view.order().set_pointers(&mut bytes, 0, children);
                self.store(std::slice::from_mut(pointer), &mut bytes)?;
            }
        }
        Ok(self.taken != before)
    }

    /// Moves consecutive blocks of content.
    fn copy(&mut self, run: &mut [u32]) -> Result<()> {
        let mut bytes = Vec::new();
        if let Some(&first) = run.first().filter(|_| self.reads_content) {
            bytes.resize(to_usize(self.view.block_size().bytes(run.len() as u64)), 0);
            self.view.blocks.read(BlockNumber(first), 0, &mut bytes)?;
        }
        self.store(run, &mut bytes)
    }

    /// Writes the new content of some pointers' blocks, and points them at it.
    fn store(&mut self, mut pointers: &mut [u32], mut bytes: &mut [u8]) -> Result<()> {
        self.taken = self.taken.saturating_add(pointers.len() as u64);
        let Some(Destination { device, space, used, gauge }) = &mut self.destination else {
            return Ok(());
        };
        let blocks = &self.view.blocks;
        while !pointers.is_empty() {
            let (first, count) = space.take(blocks, pointers.len() as u64)?;
            let len = blocks.size().bytes(count);
            device_io::write(*device, prefix_mut(bytes, len), blocks.geometry.address(first))?;
            let (placed, rest) = pointers.split_at_mut(to_usize(count));
            for (pointer, new) in placed.iter_mut().zip(first.span(count)) {
                used.remove(std::mem::replace(pointer, new));
                used.insert(new);
            }
            gauge.advance(count);
            (pointers, (_, bytes)) = (rest, crate::bytes::split_mut(bytes, len));
        }
        Ok(())
    }
}
