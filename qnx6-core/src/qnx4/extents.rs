//! Follows a file's chain of extents.

use std::collections::HashSet;

use super::read_block;
use super::records::{BLOCK, Extent, ExtentBlock, InodeEntry, address_of};
use crate::bytes::to_usize;
use crate::count::Budget;
use crate::device::Device;
use crate::fs::catalog::Piece;
use crate::span::Span;
use crate::{Error, Result};

/// The pieces of a file, and why they end before it does, if they do.
pub(super) fn pieces(
    device: &dyn Device,
    inode: &InodeEntry,
    work: &mut Budget,
) -> (Vec<Piece>, Option<Error>) {
    let mut chain = Chain {
        pieces: Vec::new(),
        rest: Span::from(0..inode.record().root.size),
        extents_left: inode.extents.get(),
    };
    let end = chain.follow(device, inode, work).err();
    (chain.pieces, end)
}

/// The damage of a directory whose size does not reach the end of its first extent, or its last
/// extent at all. Entries may lie there.
pub(super) fn unused_end(inode: &InodeEntry, pieces: &[Piece]) -> Option<Error> {
    let first_len = pieces.first().map_or(0, |piece| piece.bytes.len().div_ceil(BLOCK as u64));
    let is_short = first_len < inode.first_extent.blocks.get().into()
        || pieces.len() < inode.extents.get().into();
    (is_short && !inode.keeps_blocks())
        .then(|| error!(Corrupt, "the directory's size is less than its extents"))
}

/// The number of each block of a piece, and how many of its bytes belong to the file.
pub(super) fn blocks_of(piece: &Piece) -> impl Iterator<Item = (u32, usize)> + use<> {
    let first = u32::try_from(piece.address >> BLOCK.ilog2()).unwrap_or(u32::MAX);
    let lengths = piece.bytes.pieces(BLOCK.ilog2()).map(|bytes| to_usize(bytes.len()));
    // Blocks count from 1.
    (first..=u32::MAX).skip(1).zip(lengths)
}

struct Chain {
    pieces: Vec<Piece>,
    /// The bytes of the file that have no piece yet.
    rest: Span,
    extents_left: u16,
}

impl Chain {
    fn follow(&mut self, device: &dyn Device, inode: &InodeEntry, work: &mut Budget) -> Result<()> {
        self.add(inode.first_extent)?;
        let (mut block, mut seen) = (inode.extent_block.get(), HashSet::new());
        while !self.rest.is_empty() {
            if self.extents_left == 0 {
                fail!(Corrupt, "its extents end before it does");
            } else if !seen.insert(block) {
                fail!(Corrupt, "its chain of extents comes back to block {block}");
            }
            let link = ExtentBlock::parse(read_block(device, block)?);
            let Some(extents) = link.extents() else {
                fail!(Corrupt, "block {block} is not a block of extents")
            };
            if !work.spend(extents.len() as u64) {
                fail!(LimitExceeded, "the files have more extents than the volume has blocks");
            }
            extents.iter().try_for_each(|&extent| self.add(extent))?;
            block = link.next.get();
        }
        Ok(())
    }

    fn add(&mut self, extent: Extent) -> Result<()> {
        // A file may keep blocks past its end.
        let Some(left) = self.extents_left.checked_sub(1).filter(|_| !self.rest.is_empty()) else {
            return Ok(());
        };
        if extent.blocks.get() == 0 {
            fail!(Corrupt, "one of its extents is empty");
        }
        let address = address_of(extent.block.get())?;
        self.pieces.push(Piece {
            bytes: self.rest.take(u64::from(extent.blocks.get()) << BLOCK.ilog2()),
            address,
        });
        self.extents_left = left;
        Ok(())
    }
}
