//! Works out where a volume's blocks lie on a device, which no superblock says.
//!
//! The layout decides that only for a volume that has its start. A carver cuts at the first
//! superblock, and a partial copy can begin anywhere, so each possible place is tested against what
//! must be there: the root directory, and the second superblock after the last block.

use std::sync::Arc;

use super::superblocks::boot_pointer;
use super::{Slot, View};
use crate::Result;
use crate::bytes::to_usize;
use crate::device::{Device, read_around_errors};
use crate::format::{
    BlockNumber, Geometry, InodeNumber, Layout, Start, Superblock, entry, superblock,
};

/// How far from the end to look for a second superblock when nothing says where it is.
const TAIL_SEARCH: u64 = 1 << 20;
const TAIL_CANDIDATES: usize = 16;
/// The sizes that the area of a second superblock can have.
const TAIL_SIZES: [u64; 4] = [4096, 8192, 16384, 32768];

/// Returns the first superblock with the address of block 0 that the device's content confirms.
pub(super) fn locate(device: &Arc<dyn Device>, first: &Superblock) -> Superblock {
    let starts = Start::possible(first.layout, first.block_size);
    if starts.len() == 1 || first.geometry().is_err() {
        return first.clone();
    }
    let weighed = starts.iter().map(|&start| {
        let reading = first.with_start(start);
        let evidence = [has_root, has_second, has_root_inode].map(|test| test(device, &reading));
        (evidence, reading)
    });
    let best = weighed.filter(|(evidence, _)| evidence.contains(&true));
    let best = best.max_by_key(|(evidence, _)| *evidence);
    best.map_or_else(|| first.with_start(Start::Unknown), |(_, reading)| reading)
}

/// Works back from a second superblock when there is no valid first one.
pub(super) fn lone_second(
    device: &Arc<dyn Device>,
    layouts: &[Layout],
    firsts: &[Slot],
) -> Option<(Superblock, u64)> {
    let size = device.size();
    let by_first =
        firsts.iter().filter_map(|slot| Some(slot.marked()?.geometry().ok()?.data_end()));
    let likely =
        by_first.chain(boot_pointer(device, Layout::Standard)).chain([Geometry::last_area(size)]);
    let in_tail = std::iter::once_with(|| {
        let start = size.saturating_sub(TAIL_SEARCH) & !511;
        let mut tail = vec![0; to_usize(size.saturating_sub(start))];
        read_around_errors(device, &mut tail, start, &mut |_, _, _| {});
        let sectors = (start..size).step_by(superblock::SIZE).zip(tail.chunks(superblock::SIZE));
        let marked = sectors.filter(|(_, bytes)| Superblock::order_of(bytes).is_some());
        let mut addresses: Vec<u64> = marked.map(|(address, _)| address).collect();
        addresses.drain(..addresses.len().saturating_sub(TAIL_CANDIDATES));
        addresses
    });
    // A cut at any byte leaves the superblock off the device's sector boundaries.
    let unaligned = TAIL_SIZES.into_iter().filter_map(|tail| size.checked_sub(tail));
    let unaligned = unaligned.filter(|address| !address.is_multiple_of(512));
    likely.chain(in_tail.flatten()).chain(unaligned).find_map(|address| {
        let read = |&layout| Slot::read(device, address, layout, None).valid().cloned();
        let seconds: Vec<Superblock> = layouts.iter().filter_map(read).collect();
        let cut = seconds.iter().filter_map(|second| without_first_superblock(second, address));
        let whole = seconds.iter().flat_map(|second| {
            let starts = Start::possible(second.layout, second.block_size);
            starts.iter().map(|&start| second.with_start(start))
        });
        let weighed = whole.filter_map(|reading| {
            let end = reading.geometry().ok()?.data_end();
            let evidence = (address >= end && has_root(device, &reading), address == end);
            (evidence != (false, false)).then_some((evidence, reading))
        });
        let best = weighed.max_by_key(|(evidence, _)| *evidence).map(|(_, reading)| reading);
        // Such a reading fits the address by construction, so only the root can bear it out.
        let best = best.or_else(|| cut.rev().find(|reading| has_root(device, reading)));
        best.map(|reading| (reading, address))
    })
}

/// The reading of a second superblock at `address` in which the device begins after the first
/// superblock. `None` if the blocks do not fit before the address, or if a whole area does too.
pub(crate) fn without_first_superblock(second: &Superblock, address: u64) -> Option<Superblock> {
    let geometry = second.geometry().ok()?;
    let block_0 = address.checked_sub(geometry.block_size.bytes(geometry.blocks))?;
    Start::superblock_cut(block_0).map(|start| second.with_start(start))
}

/// Whether the root directory is where this superblock says: proof of where the volume starts.
pub(crate) fn has_root(device: &Arc<dyn Device>, superblock: &Superblock) -> bool {
    let probe = || -> Result<bool> {
        let view = View::new(Arc::clone(device), superblock.clone())?;
        let root = view.live_inode(InodeNumber::ROOT)?;
        let block: BlockNumber = view.tree(&root.root)?.block_at(0)?;
        let mut raw = [0; entry::SIZE];
        view.blocks.read(block, 0, &mut raw)?;
        Ok(entry::decode(&raw, view.order()) == (InodeNumber::ROOT, entry::Name::Short(b".")))
    };
    probe().unwrap_or(false)
}

/// Whether the first two inodes are directories, as the root and `/.boot` are.
fn has_root_inode(device: &Arc<dyn Device>, superblock: &Superblock) -> bool {
    View::new(Arc::clone(device), superblock.clone()).is_ok_and(|view| {
        let is_dir = |number| view.live_inode(number).is_ok_and(|inode| inode.is_dir());
        is_dir(InodeNumber::ROOT) && is_dir(InodeNumber::BOOT)
    })
}

/// Whether a superblock of the same format follows the last block.
fn has_second(device: &Arc<dyn Device>, first: &Superblock) -> bool {
    first.geometry().is_ok_and(|geometry| {
        let slot = Slot::read_like(device, geometry.data_end(), first);
        slot.valid().is_some_and(|second| second.identity() == first.identity())
    })
}
