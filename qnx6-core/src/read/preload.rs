//! Reads a volume's metadata in disk order, before a walk asks for it in the order of names.
//!
//! In a volume that was used for years, inodes, directories and pointer blocks lie in no useful
//! order, and each would cost a seek or the unpacking of a chunk. This only changes where bytes come
//! from: what is not held, because memory ran out or a read failed, is read when it is needed.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use crate::bytes::{is_all, lock, split_mut, to_usize};
use crate::count::Budget;
use crate::device::Device;
use crate::format::{INODE_SIZE, Inode, Pointer, Root};
use crate::span::Span;
use crate::tree::Blocks;
use crate::{BlockNumber, Result, Volume, threads};

const MOST_BYTES: u32 = 12 << 20;
/// What a block costs beyond its bytes: an allocation, and its places in two lists that double.
const BLOCK_OVERHEAD: u64 = 96;
const MOST_WANTED: usize = 1 << 18;
/// A table with more free inodes than this for each one in use is not read to its end.
const SPARSEST_TABLE: u64 = 64;
const LARGEST_READ: u64 = 256 << 10;
/// How much is read in parallel before it is parsed.
const BYTES_AT_ONCE: u64 = 2 << 20;

/// The same volume, with as much of its metadata in memory as fits.
pub(super) fn preloaded(volume: &Volume) -> Result<Volume> {
    let view = volume.view();
    let superblock = &view.superblock;
    let inodes_in_use = superblock.counted_inodes();
    let table_bytes = [INODE_SIZE as u64, SPARSEST_TABLE].into_iter().chain([inodes_in_use.into()]);
    let mut loader = Loader {
        blocks: &view.blocks,
        kept: Vec::new(),
        memory: Budget::new(MOST_BYTES),
        table: Budget::new(table_bytes.product::<u64>()),
        inodes: 0..inodes_in_use,
        has_failed: false,
        unasked: Budget::new(view.blocks.present),
        wanted: Vec::new(),
        wanted_later: Vec::new(),
    };
    loader.want_tree(&superblock.inode_table, Content::Inodes);
    loader.want_tree(&superblock.long_names, Content::Names);
    loader.load_wanted();
    loader.wanted = std::mem::take(&mut loader.wanted_later);
    loader.load_wanted();

    let mut kept = loader.kept;
    kept.sort_unstable_by_key(|kept| kept.address);
    let (device, block_size) = (Arc::clone(&view.blocks.device), volume.block_size().get().into());
    let device = Arc::new(Preloaded { device, block_size, kept });
    Volume::new(device, volume.superblocks().clone(), volume.snapshot())
}

/// What the leaves of a tree hold.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Content {
    Inodes,
    /// Directory entries, long names or a link's target.
    Names,
    /// The content of a regular file, which is not loaded.
    Data,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Wanted {
    block: BlockNumber,
    /// 0 for a leaf.
    level: u8,
    content: Content,
}

struct Loader<'a> {
    blocks: &'a Blocks,
    kept: Vec<Kept>,
    memory: Budget,
    table: Budget,
    /// The count goes down by one for each inode in use that is seen.
    inodes: Range<u32>,
    /// After a failed read nothing more is loaded, so that a failing disk is not read twice.
    has_failed: bool,
    /// How many more blocks may be asked for. A hostile volume can name the same ones without end.
    unasked: Budget,
    wanted: Vec<Wanted>,
    /// The pointer blocks of regular files, which get the memory that is left.
    wanted_later: Vec<Wanted>,
}

impl Loader<'_> {
    fn want_tree(&mut self, root: &Root, content: Content) {
        self.want(root.pointers.into_iter(), root.levels, content);
    }

    fn want(&mut self, pointers: impl Iterator<Item = u32>, level: u8, content: Content) {
        if level == 0 && content == Content::Data {
            return;
        }
        let list = if content == Content::Data { &mut self.wanted_later } else { &mut self.wanted };
        for pointer in pointers {
            if let Pointer::Block(block) = Pointer::from(pointer)
                && block.get() < self.blocks.present
                && list.len() < MOST_WANTED
                && self.unasked.spend(1)
            {
                list.push(Wanted { block, level, content });
            }
        }
    }

    /// Each round crosses the image once, and goes one level down in every tree.
    fn load_wanted(&mut self) {
        while !self.wanted.is_empty() {
            let mut round = std::mem::take(&mut self.wanted);
            round.sort_unstable();
            round.dedup_by_key(|wanted| wanted.block);
            let per_read = to_usize(self.blocks.size().index(LARGEST_READ)).max(1);
            let runs = round.chunk_by(|last, next| last.block.plus(1) == next.block);
            let mut runs = runs.flat_map(|run| run.chunks(per_read));
            while !self.has_failed && !self.memory.is_overdrawn() {
                let (mut some, mut bytes) = (Vec::new(), 0u64);
                while bytes < BYTES_AT_ONCE
                    && let Some(run) = runs.find(|run| run.iter().any(|wanted| self.needs(wanted)))
                {
                    bytes = bytes.saturating_add(self.blocks.size().bytes(run.len() as u64));
                    some.push(run);
                }
                if some.is_empty() {
                    break;
                }
                self.load(&some);
            }
            if round.iter().all(|wanted| wanted.content == Content::Data) {
                self.wanted = std::mem::take(&mut self.wanted_later);
            }
        }
    }

    fn needs(&self, wanted: &Wanted) -> bool {
        let is_table_done = self.inodes.is_empty() || self.table.is_overdrawn();
        !(wanted.content == Content::Inodes && is_table_done)
    }

    /// Each run has consecutive blocks.
    fn load(&mut self, runs: &[&[Wanted]]) {
        let blocks = self.blocks;
        let results = Mutex::new(Vec::new());
        let outcome: Result<()> = threads::share(runs, |&run| {
            let mut bytes = vec![0; to_usize(blocks.size().bytes(run.len() as u64))];
            run.first().map_or(Ok(()), |first| blocks.read(first.block, 0, &mut bytes))?;
            lock(&results).push((run, bytes));
            Ok(())
        });
        self.has_failed |= outcome.is_err();
        let mut results = std::mem::take(&mut *lock(&results));
        results.sort_unstable_by_key(|(run, _)| *run);
        for (run, bytes) in results {
            let read_blocks = bytes.chunks(blocks.size().len());
            run.iter().zip(read_blocks).for_each(|(wanted, bytes)| self.take_in(*wanted, bytes));
        }
    }

    fn take_in(&mut self, wanted: Wanted, bytes: &[u8]) {
        let order = self.blocks.geometry.order;
        let is_table = wanted.level == 0 && wanted.content == Content::Inodes;
        if is_table && (!self.table.spend(bytes.len() as u64) || is_all(bytes, 0)) {
            return;
        }
        let (head, fill) = without_fill(bytes);
        if !(self.memory.spend(BLOCK_OVERHEAD) && self.memory.spend(head.len() as u64)) {
            return;
        }
        let address = self.blocks.geometry.address(wanted.block);
        self.kept.push(Kept { address, head: head.into(), fill });
        if let Some(below) = wanted.level.checked_sub(1) {
            self.want(order.pointers(bytes, 0), below, wanted.content);
        } else if is_table {
            let (records, _) = bytes.as_chunks::<INODE_SIZE>();
            for inode in records.iter().map(|raw| Inode::decode(raw, order)).filter(Inode::in_use) {
                self.inodes.next();
                let is_file = inode.file_type() == crate::FileType::File;
                self.want_tree(&inode.root, if is_file { Content::Data } else { Content::Names });
            }
        }
    }
}

/// Most blocks of metadata end in a long run of one byte. Returns what precedes it, and the byte.
fn without_fill(block: &[u8]) -> (&[u8], u8) {
    let Some(&fill) = block.last() else { return (block, 0) };
    let mut head = block;
    while let Some((before, end)) = head.split_last_chunk::<32>()
        && *end == [fill; 32]
    {
        head = before;
    }
    (head, fill)
}

/// A block, shortened by [`without_fill`].
struct Kept {
    address: u64,
    head: Box<[u8]>,
    fill: u8,
}

struct Preloaded {
    device: Arc<dyn Device>,
    block_size: u64,
    /// Sorted by block number.
    kept: Vec<Kept>,
}

impl Preloaded {
    /// `None` unless every block of the range is held.
    fn copy(&self, mut buf: &mut [u8], offset: u64) -> Option<()> {
        let mut rest = Span::new(offset, buf.len() as u64)?;
        while !rest.is_empty() {
            let following = self.kept.partition_point(|kept| kept.address <= rest.start());
            let kept = self.kept.get(..following)?.last()?;
            let block = Span::new(kept.address, self.block_size)?;
            let wanted = rest.take(block.after(rest.start()).len());
            if wanted.is_empty() {
                return None;
            }
            let from_head = kept.head.get(block.first(kept.head.len() as u64).place_of(wanted))?;
            let piece;
            (piece, buf) = split_mut(buf, wanted.len());
            let (copied, filled) = piece.split_at_mut_checked(from_head.len())?;
            copied.copy_from_slice(from_head);
            filled.fill(kept.fill);
        }
        Some(())
    }
}

impl Device for Preloaded {
    fn size(&self) -> u64 {
        self.device.size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.copy(buf, offset).map_or_else(|| self.device.read_exact_at(buf, offset), Ok)
    }

    fn origin(&self) -> u64 {
        self.device.origin()
    }

    fn next_data(&self, offset: u64) -> u64 {
        self.device.next_data(offset)
    }

    fn lend(&self, offset: u64, len: usize) -> Option<&[u8]> {
        self.device.lend(offset, len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_range_reads_as_on_the_device() {
        let image = std::fs::read("../fixtures/demo.img").unwrap();
        let volume = preloaded(&Volume::from_device(image.clone()).unwrap()).unwrap();
        for (offset, len) in (0..image.len() - 3000).step_by(97).zip([1, 100, 3000].repeat(999)) {
            let mut buf = vec![0x55; len];
            volume.view().blocks.device.read_exact_at(&mut buf, offset as u64).unwrap();
            assert_eq!(buf, image[offset..][..len], "at {offset}");
        }
    }
}
