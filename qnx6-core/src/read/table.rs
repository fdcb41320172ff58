//! Reads a whole table of records in large pieces: the inode table or a directory.

use std::ops::Range;

use super::View;
use crate::bytes::{is_all, split_mut, to_u32, to_usize};
use crate::device::read_around_errors;
use crate::format::{INODE_SIZE, Inode, InodeNumber};
use crate::tree::{Blocks, Claims, Place, Tree};
use crate::{Error, Result};

const PIECE: u64 = 64 << 10;

/// What [`View::scan_records`] meets. Records that are all zero are passed over.
pub(crate) enum Scanned<'a, const N: usize> {
    Record(u32, &'a [u8; N]),
    Lost(Range<u32>, Error),
}

impl View {
    /// Visits the records of `N` bytes in the first `size` bytes of a tree.
    pub fn scan_records<const N: usize>(
        &self,
        tree: &Tree<'_>,
        size: u64,
        visit: &mut dyn FnMut(Scanned<'_, N>),
    ) {
        let block_size = self.block_size();
        let record = |offset: u64| to_u32(offset.checked_div(N as u64).unwrap_or(0));
        let mut buf = vec![0; to_usize(size.min(PIECE))];
        let mut index = 0;
        while index < tree.len() {
            let run = tree.extent_at(index, tree.len().saturating_sub(index));
            let start = block_size.bytes(index);
            index = index.saturating_add(run.count);
            let end = block_size.bytes(index).min(size);
            let first = match run.place {
                Place::Stored(first) => first,
                Place::Hole => continue,
                Place::Lost(fault) => {
                    visit(Scanned::Lost(record(start)..record(end), fault.into()));
                    continue;
                }
            };
            let mut offset = start;
            while offset < end {
                let piece = split_mut(&mut buf, end.saturating_sub(offset)).0;
                let block = first.plus(block_size.index(offset.saturating_sub(start)));
                let address = self.blocks.geometry.address(block);
                if self.blocks.read(block, 0, piece).is_err() {
                    read_around_errors(
                        &self.blocks.device,
                        piece,
                        address,
                        &mut |at, len, error| {
                            let from = offset.saturating_add(at as u64);
                            let lost = record(from)..record(from.saturating_add(len as u64));
                            let block = block.plus(block_size.index(at as u64));
                            visit(Scanned::Lost(lost, Blocks::unreadable(block, error)));
                        },
                    );
                }
                let mut step = piece.len() as u64;
                if is_all(piece, 0) {
                    // The inode table of a large sparse image is mostly one hole in its file.
                    if self.blocks.staged_bytes() == 0 {
                        let zeros = self.blocks.device.next_data(address).saturating_sub(address);
                        step = step.max(block_size.bytes(block_size.index(zeros)));
                    }
                } else {
                    let records = (record(offset)..=u32::MAX).zip(piece.as_chunks::<N>().0);
                    for (number, raw) in records.filter(|(_, raw)| !is_all(*raw, 0)) {
                        visit(Scanned::Record(number, raw));
                    }
                }
                offset = offset.saturating_add(step);
            }
        }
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
                visit(InodeNumber(index.saturating_add(1)), &Inode::decode(raw, self.order()));
            }
            Scanned::Lost(lost, error) if result.is_ok() => {
                let first = lost.start.saturating_add(1);
                result = Err(error.within(format_args!("the inode table, from inode {first}")));
            }
            Scanned::Lost(..) => {}
        });
        result
    }
}
