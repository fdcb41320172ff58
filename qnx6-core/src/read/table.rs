//! Reads a whole table of records in large pieces: the inode table or a directory.
//!
//! Every record is either visited, all zeros, or inside a range that is reported as lost.

use std::ops::Range;

use super::View;
use crate::bytes::{is_all, prefix_mut, to_usize};
use crate::format::{BlockNumber, INODE_SIZE, Inode, InodeNumber};
use crate::span::Span;
use crate::tree::{Claims, RunLocation, Tree};
use crate::{Error, Result};

const PIECE: u64 = 64 << 10;

/// What [`View::scan_records`] meets. Records that are all zero are passed over.
pub(crate) enum Scanned<'a, const N: usize> {
    Record(u32, &'a [u8; N]),
    Lost(Range<u32>, Error),
}

/// The records of `N` bytes that a range of a table holds.
#[expect(
    clippy::arithmetic_side_effects,
    clippy::cast_possible_truncation,
    reason = "the inode table and a directory have fewer than 2^32 records"
)]
fn records<const N: usize>(bytes: Span) -> Range<u32> {
    (bytes.start() / N as u64) as u32..(bytes.end() / N as u64) as u32
}

impl View {
    /// Visits the records of `N` bytes in the first `size` bytes of a tree.
    pub fn scan_records<const N: usize>(
        &self,
        tree: &Tree<'_>,
        size: u64,
        visit: &mut dyn FnMut(Scanned<'_, N>),
    ) {
        let mut buf = vec![0; to_usize(size.min(PIECE))];
        for (indexes, place) in tree.extents(tree.indexes()) {
            let bytes = self.block_size().bytes_of(indexes).before(size);
            match place {
                RunLocation::Stored(first) => self.scan_extent(first, bytes, &mut buf, visit),
                RunLocation::Hole => {}
                RunLocation::Lost(fault) => visit(Scanned::Lost(records::<N>(bytes), fault.into())),
            }
        }
    }

    /// Visits the records in a range of a table, whose blocks lie in one piece from `first` on.
    pub fn scan_extent<const N: usize>(
        &self,
        first: BlockNumber,
        extent: Span,
        buf: &mut [u8],
        visit: &mut dyn FnMut(Scanned<'_, N>),
    ) {
        let mut rest = extent;
        while !rest.is_empty() {
            let block = first.plus(self.block_size().index(extent.offset_of(rest.start())));
            let bytes = rest.first(PIECE);
            let piece = prefix_mut(buf, bytes.len());
            self.blocks.read_around_errors(block, piece, &mut |lost, error| {
                visit(Scanned::Lost(records::<N>(bytes.part(lost)), error));
            });
            if is_all(piece, 0) {
                rest = rest.skip(bytes.len().max(self.blank_bytes_from(block)));
                continue;
            }
            let (raws, _) = piece.as_chunks::<N>();
            for (number, raw) in records::<N>(bytes).zip(raws).filter(|(_, raw)| !is_all(*raw, 0)) {
                visit(Scanned::Record(number, raw));
            }
            rest = rest.skip(bytes.len());
        }
    }

    /// The whole blocks that the device knows to be zeros. The inode table of a large sparse image
    /// is mostly one hole in its file.
    fn blank_bytes_from(&self, block: BlockNumber) -> u64 {
        if self.blocks.staged_bytes() > 0 {
            return 0;
        }
        let (size, address) = (self.block_size(), self.blocks.geometry.address(block));
        size.bytes(size.index(self.blocks.device.next_data(address).saturating_sub(address)))
    }

    /// The index of the leaf of the inode table that holds an inode.
    pub fn leaf_index(&self, number: InodeNumber) -> u64 {
        self.block_size().index(number.table_offset().unwrap_or(u64::MAX))
    }

    /// Visits the inodes that were ever used in a block, taken as the table's leaf at `index`.
    /// Returns whether all of it could be read.
    pub fn scan_leaf(
        &self,
        index: u64,
        block: BlockNumber,
        visit: &mut dyn FnMut(InodeNumber, &Inode),
    ) -> bool {
        let (size, mut is_whole) = (self.block_size(), true);
        let bytes = size.bytes_of(Span::from(index..index.saturating_add(1)));
        let bytes = bytes.before(self.superblock.inode_table.size);
        self.scan_extent(block, bytes, &mut vec![0; size.len()], &mut |scanned| match scanned {
            Scanned::Record(record, raw) => {
                visit(InodeNumber::of_record(record), &Inode::decode(raw, self.order()))
            }
            Scanned::Lost(..) => is_whole = false,
        });
        is_whole
    }

    /// Visits every inode that was ever used. If part of the table is lost, it visits the rest and
    /// then fails.
    pub fn scan_inodes(&self, visit: &mut dyn FnMut(InodeNumber, &Inode)) -> Result<()> {
        let root = &self.superblock.inode_table;
        let tree = self.system_tree(root)?;
        Claims::new(&self.blocks).claim(&tree).map_err(|error| error.within("the inode table"))?;
        let mut result = Ok(());
        self.scan_records::<INODE_SIZE>(&tree, root.size, &mut |scanned| match scanned {
            Scanned::Record(index, raw) => {
                visit(InodeNumber::of_record(index), &Inode::decode(raw, self.order()));
            }
            Scanned::Lost(lost, error) if result.is_ok() => {
                let first = InodeNumber::of_record(lost.start);
                result = Err(error.within(format_args!("the inode table, from inode {first}")));
            }
            Scanned::Lost(..) => {}
        });
        result
    }
}
