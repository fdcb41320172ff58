//! Finds a volume's byte order, block size and block 0 from the first block of its inode table.

use crate::count::Budget;
use crate::device::{Device, SECTOR, read_around_errors, read_array};
use crate::format::{BlockSize, ByteOrder, INODE_SIZE, Inode, InodeNumber, entry};
use crate::span::Span;

/// Only the bitmap and pointer blocks lie before the table. This is enough for 2^28 blocks.
const LATEST_TABLE: u64 = 40 << 20;
const PIECE_SHIFT: u32 = 16;
/// How many places all attempts on one disk may try together.
const MOST_PROBES: u32 = 1 << 18;

/// Where a volume lies on a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Origin {
    pub order: ByteOrder,
    pub block_size: BlockSize,
    /// The address of block 0.
    pub block_0: u64,
    /// The block that holds the first inodes. It may be either home.
    pub(super) table: u32,
    /// The first block of `/.boot`.
    pub(super) boot: u32,
}

/// The first two inodes, if they can be the root and `/.boot`.
pub(super) fn first_inodes(sector: &[u8], order: ByteOrder) -> Option<[Inode; 2]> {
    let ([root, boot, ..], _) = sector.as_chunks::<INODE_SIZE>() else { return None };
    let is_directory = |inode: &Inode| {
        inode.is_dir()
            && matches!(inode.status, 1 | 3)
            && inode.links >= 2
            && inode.root.size.is_multiple_of(SECTOR as u64)
            && inode.root.levels <= 3
    };
    let root = Some(Inode::decode(root, order)).filter(is_directory)?;
    Some([root, Some(Inode::decode(boot, order)).filter(is_directory)?])
}

fn order_of(sector: &[u8]) -> Option<(ByteOrder, [Inode; 2])> {
    let orders = [ByteOrder::Little, ByteOrder::Big];
    orders.into_iter().find_map(|order| Some((order, first_inodes(sector, order)?)))
}

/// The addresses near a device's start at which an inode table may begin.
pub(super) fn tables_near_start(device: &dyn Device) -> impl Iterator<Item = u64> {
    Span::between(0, device.size().min(LATEST_TABLE)).pieces(PIECE_SHIFT).flat_map(|piece| {
        let mut bytes = vec![0; crate::bytes::to_usize(piece.len())];
        read_around_errors(device, &mut bytes, piece.start(), &mut |_, _, _| {});
        let sectors = piece.range().step_by(SECTOR).zip(bytes.chunks(SECTOR));
        sectors
            .filter_map(|(address, sector)| order_of(sector).map(|_| address))
            .collect::<Vec<_>>()
    })
}

impl Origin {
    /// The allowance for the calls of [`Self::of_table`] on one device.
    pub fn probes() -> Budget {
        Budget::new(MOST_PROBES)
    }

    /// The origin with which both directories are where the inodes at `address` say.
    pub fn of_table(device: &dyn Device, address: u64, probes: &mut Budget) -> Option<Self> {
        let (order, [root, boot]) = order_of(&read_array::<SECTOR>(device, address).ok()?)?;
        let divides =
            |size: &BlockSize| [root, boot].iter().all(|dir| size.within(dir.root.size) == 0);
        let sizes: Vec<BlockSize> = BlockSize::all().filter(divides).collect();
        let [first_of_boot, ..] = boot.root.pointers;
        // The table lies before every directory, and near the start, so low numbers come first.
        let tables = 0..first_of_boot.min(MOST_PROBES >> 2);
        let readings = tables.flat_map(|table| sizes.iter().map(move |&size| (table, size)));
        let mut origins =
            readings.take_while(|_| probes.spend(1)).filter_map(|(table, block_size)| {
                let block_0 = address.checked_sub(block_size.bytes(table))?;
                Some(Self { order, block_size, block_0, table, boot: first_of_boot })
            });
        origins.find(|origin| {
            origin.has_directory(device, InodeNumber::BOOT, &boot)
                && origin.has_directory(device, InodeNumber::ROOT, &root)
        })
    }

    /// Whether an inode leads to a block whose `.` is that inode, and whose `..` is the root.
    fn has_directory(&self, device: &dyn Device, number: InodeNumber, inode: &Inode) -> bool {
        let start_of = |block: u32| {
            let address = self.block_0.checked_add(self.block_size.bytes(block))?;
            read_array::<{ 2 * entry::SIZE }>(device, address).ok()
        };
        let [first, ..] = inode.root.pointers;
        let descend = |block, _| self.order.pointers(&start_of(block)?, 0).next();
        let start = (0..inode.root.levels).try_fold(first, descend).and_then(start_of);
        start.is_some_and(|start| {
            let names = start.as_chunks().0.iter().map(|raw| entry::decode(raw, self.order));
            names.eq([
                (number, entry::Name::Short(b".")),
                (InodeNumber::ROOT, entry::Name::Short(b"..")),
            ])
        })
    }
}
