//! The superblock record, in its version 4 and MMI arrangements.

use zerocopy::{FromBytes, Immutable, IntoBytes, U16, U32, U64, Unaligned};

use super::order::in_order;
use super::{
    BlockSize, ByteOrder, Geometry, INODE_SIZE, Layout, MAX_BLOCKS, ROOT_POINTERS, Root, Timestamp,
    checksum, flags,
};
use crate::Result;
use crate::bytes::{put, to_u32, until_nul};

pub(crate) const SIZE: usize = 512;
/// Some QNX 7 volumes have a further copy this far into each superblock's area.
pub(crate) const SPARE_COPY: u64 = 0xE00;
const MAGIC: u32 = 0x6819_1122;
const MMI_ID_LEN: usize = 12;

#[derive(FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
struct Head<O: zerocopy::ByteOrder> {
    magic: U32<O>,
    checksum: U32<O>,
    serial: U64<O>,
    format_time: U32<O>,
    commit_time: U32<O>,
}

#[derive(FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
struct RawRoot<O: zerocopy::ByteOrder> {
    size: U64<O>,
    pointers: [U32<O>; ROOT_POINTERS],
    levels: u8,
    flags: u8,
    spare: [u8; 6],
}

#[derive(FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
struct Body<O: zerocopy::ByteOrder> {
    /// Block size, inodes, free inodes, blocks, free blocks, allocation groups.
    counts: [U32<O>; 6],
    /// Inode table, bitmap, long names, iclaim.
    roots: [RawRoot<O>; 4],
}

#[derive(FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
struct Version4<O: zerocopy::ByteOrder> {
    head: Head<O>,
    flags: U32<O>,
    version: U16<O>,
    reserve: U16<O>,
    id: [u8; 16],
    body: Body<O>,
    iextra: RawRoot<O>,
    spare: [u8; 8],
    sparse_blocks: U32<O>,
    inode_checksum: u8,
}

#[derive(FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
struct Mmi<O: zerocopy::ByteOrder> {
    head: Head<O>,
    version: U16<O>,
    flags: U16<O>,
    id: [u8; MMI_ID_LEN],
    body: Body<O>,
}

record! {
    /// A superblock exactly as it is stored. In a damaged one any value may be nonsense.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Superblock {
        /// The layout in which it was read.
        layout: Layout,
        /// The byte order in which it was read.
        byte_order: ByteOrder,
        /// The magic number, 0x68191122.
        magic: u32,
        /// The stored checksum.
        checksum: u32,
        /// The number of the commit that wrote it.
        serial: u64,
        /// When the volume was formatted.
        format_time: Timestamp,
        /// When this snapshot was committed. It is near 0 where the clock was never set.
        commit_time: Timestamp,
        /// The feature flags.
        flags: u32,
        /// The format's version.
        version: u16,
        /// The share of the blocks that is held back, in percent.
        reserved_percent: u16,
        /// The block size in bytes.
        block_size: u32,
        /// The number of inodes.
        inodes: u32,
        /// The number of free inodes.
        free_inodes: u32,
        /// The number of blocks.
        blocks: u32,
        /// The number of free blocks.
        free_blocks: u32,
        /// The number of allocation groups.
        groups: u32,
        /// The tree of the inode table.
        inode_table: Root,
        /// The tree of the bitmap.
        bitmap: Root,
        /// The tree of the long names.
        long_names: Root,
        /// The "iclaim" tree, whose content is not known.
        iclaim: Root,
        /// The "iextra" tree, of keys and ACLs. Its size is 0 where it is absent.
        iextra: Root,
        /// The count of sparse blocks.
        sparse_blocks: u32,
        /// The kind of checksum in inodes: 0 for none.
        inode_checksum: u8,
    }
    hidden {
        id: [u8; 16],
        raw: [u8; SIZE],
    }
}

impl Superblock {
    /// The volume's UUID, unless it has a label instead.
    pub fn uuid(&self) -> Option<[u8; 16]> {
        self.label().is_none().then_some(self.id)
    }

    /// The volume's label, unless it has a UUID instead. The MMI layout has only a label.
    pub fn label(&self) -> Option<&[u8]> {
        (self.layout == Layout::Mmi || self.flags & flags::LABEL != 0).then(|| until_nul(&self.id))
    }

    /// Whether the volume is marked as having sparse files.
    pub fn allows_holes(&self) -> bool {
        self.flags & flags::SPARSE_FILES != 0
    }

    /// Fails if a feature flag forbids reading the volume.
    pub fn check_readable(&self) -> Result<()> {
        flags::check_readable(self.flags)
    }

    /// The names of the flags that are set.
    pub fn flag_names(&self) -> Vec<String> {
        flags::names(self.flags)
    }

    /// The byte order, if these bytes start with the magic number.
    #[inline]
    pub(crate) fn order_of(bytes: &[u8]) -> Option<ByteOrder> {
        [ByteOrder::Little, ByteOrder::Big].into_iter().find(|it| it.pointer(bytes, 0) == MAGIC)
    }

    /// A superblock for the formatter to fill in.
    pub(crate) fn blank(layout: Layout, order: ByteOrder) -> Self {
        let mut raw = [0; SIZE];
        in_order!(order, mark_roots(&mut raw, layout));
        let version = if layout == Layout::Mmi { 3 } else { 4 };
        let (long_names, iclaim) = (Root::EMPTY, Root::EMPTY);
        Self { magic: MAGIC, version, long_names, iclaim, ..Self::decode(&raw, layout, order) }
    }

    pub(crate) fn id_len(layout: Layout) -> usize {
        if layout == Layout::Mmi { MMI_ID_LEN } else { 16 }
    }

    pub(crate) fn decode(raw: &[u8; SIZE], layout: Layout, order: ByteOrder) -> Self {
        in_order!(order, decode(raw, layout, order))
    }

    /// Stores the fields over the bytes that were read, so that unknown ones stay, and sums them.
    pub(crate) fn seal(&mut self) {
        in_order!(self.byte_order, encode(self));
        self.checksum = self.expected_checksum();
        self.byte_order.set_pointers(&mut self.raw, 1, [self.checksum]);
    }

    fn expected_checksum(&self) -> u32 {
        checksum::superblock(self.raw.get(8..).unwrap_or_default())
    }

    pub(crate) fn has_valid_checksum(&self) -> bool {
        self.checksum == self.expected_checksum()
    }

    pub(crate) fn verify(&self) -> Result<Geometry> {
        if self.magic != MAGIC {
            fail!(Corrupt, "it has no magic number");
        }
        let (stored, expected) = (self.checksum, self.expected_checksum());
        if stored != expected {
            fail!(Corrupt, "its checksum is {stored:#010x} and should be {expected:#010x}");
        }
        self.geometry()
    }

    /// Checks that the fields agree with one another, which is also what tells MMI apart.
    pub(crate) fn geometry(&self) -> Result<Geometry> {
        let Self { inodes, blocks, .. } = *self;
        let Ok(block_size) = BlockSize::new(self.block_size) else {
            fail!(Corrupt, "its block size, {}, is not legal", self.block_size);
        };
        let table = self.inode_table.size;
        if inodes == 0 || table != u64::from(inodes).saturating_mul(INODE_SIZE as u64) {
            fail!(Corrupt, "it counts {inodes} inodes, but their table has {table} bytes");
        }
        if blocks > MAX_BLOCKS || block_size.blocks_for(table) >= blocks.into() {
            fail!(Corrupt, "its block count, {blocks}, is impossible with {inodes} inodes");
        }
        self.inode_table.check(block_size).map_err(|error| error.within("the inode table"))?;
        Ok(Geometry { layout: self.layout, order: self.byte_order, block_size, blocks })
    }

    /// What two superblocks share only if one run of a formatter wrote both.
    pub(crate) fn identity(&self) -> (Timestamp, u32, u32, u32) {
        (self.format_time, self.block_size, self.blocks, self.inodes)
    }

    pub(crate) fn next_serial(&self) -> Result<u64> {
        let next = self.serial.checked_add(1);
        next.ok_or_else(|| error!(Corrupt, "the serial is at its maximum, so no commit can follow"))
    }

    pub(crate) fn has_name_checksums(&self) -> bool {
        self.flags & flags::NAME_CHECKSUMS != 0
    }

    /// The size that the bitmap must have: its stored size, if that is possible.
    pub(crate) fn bitmap_size(&self, block_size: BlockSize) -> u64 {
        let (stored, needed) = (self.bitmap.size, u64::from(self.blocks).div_ceil(8));
        let may_be_larger = self.flags & flags::LARGE_BITMAP != 0
            && stored > needed
            && block_size.blocks_for(stored) < (self.blocks / 2).into();
        let rounded_down = stored == u64::from(self.blocks / 8) && stored != 0;
        if may_be_larger || rounded_down { stored } else { needed }
    }

    /// R, the blocks in each half of the system area, when both trees have their smallest level.
    pub(crate) fn system_half(&self, block_size: BlockSize) -> u32 {
        let blocks = |size| Root::blocks_to_store(block_size, size);
        to_u32(blocks(self.bitmap_size(block_size)).saturating_add(blocks(self.inode_table.size)))
    }
}

/// Reads a record from the start of bytes that are known to be long enough.
pub(super) fn read_record<T: FromBytes>(bytes: &[u8]) -> T {
    T::read_from_prefix(bytes).map_or_else(|_| T::new_zeroed(), |(record, _)| record)
}

fn edit_record<T: FromBytes + IntoBytes + Immutable>(bytes: &mut [u8], edit: impl FnOnce(&mut T)) {
    let mut record = read_record(bytes);
    edit(&mut record);
    put(bytes, 0, record.as_bytes());
}

impl<O: zerocopy::ByteOrder> RawRoot<O> {
    fn get(&self) -> Root {
        Root { size: self.size.get(), pointers: self.pointers.map(U32::get), levels: self.levels }
    }

    fn set(&mut self, root: Root) {
        self.size = root.size.into();
        self.pointers = root.pointers.map(U32::new);
        self.levels = root.levels;
    }
}

fn mark_roots<O: zerocopy::ByteOrder>(raw: &mut [u8; SIZE], layout: Layout) {
    let mark = |body: &mut Body<O>| body.roots.iter_mut().for_each(|root| root.flags = 1);
    match layout {
        Layout::Mmi => edit_record(raw, |it: &mut Mmi<O>| mark(&mut it.body)),
        _ => edit_record(raw, |it: &mut Version4<O>| mark(&mut it.body)),
    }
}

fn decode<O: zerocopy::ByteOrder>(
    raw: &[u8; SIZE],
    layout: Layout,
    order: ByteOrder,
) -> Superblock {
    let record: Version4<O> = if layout == Layout::Mmi {
        let Mmi::<O> { head, version, flags, id, body } = read_record(raw);
        let flags = u32::from(flags.get()).into();
        let mut record = Version4 { head, version, flags, body, ..read_record(&[]) };
        put(&mut record.id, 0, &id);
        record
    } else {
        read_record(raw)
    };
    let [block_size, inodes, free_inodes, blocks, free_blocks, groups] =
        record.body.counts.map(U32::get);
    let [inode_table, bitmap, long_names, iclaim] = record.body.roots.each_ref().map(RawRoot::get);
    Superblock {
        layout,
        byte_order: order,
        magic: record.head.magic.get(),
        checksum: record.head.checksum.get(),
        serial: record.head.serial.get(),
        format_time: Timestamp(record.head.format_time.get()),
        commit_time: Timestamp(record.head.commit_time.get()),
        flags: record.flags.get(),
        version: record.version.get(),
        reserved_percent: record.reserve.get(),
        block_size,
        inodes,
        free_inodes,
        blocks,
        free_blocks,
        groups,
        inode_table,
        bitmap,
        long_names,
        iclaim,
        iextra: record.iextra.get(),
        sparse_blocks: record.sparse_blocks.get(),
        inode_checksum: record.inode_checksum,
        id: record.id,
        raw: *raw,
    }
}

fn encode<O: zerocopy::ByteOrder>(superblock: &mut Superblock) {
    let it = &*superblock;
    let common = |head: &mut Head<O>, body: &mut Body<O>| {
        head.magic = it.magic.into();
        head.serial = it.serial.into();
        head.format_time = it.format_time.0.into();
        head.commit_time = it.commit_time.0.into();
        let counts =
            [it.block_size, it.inodes, it.free_inodes, it.blocks, it.free_blocks, it.groups];
        body.counts = counts.map(U32::new);
        let roots = [it.inode_table, it.bitmap, it.long_names, it.iclaim];
        body.roots.iter_mut().zip(roots).for_each(|(raw, root)| raw.set(root));
    };
    let mut raw = it.raw;
    match it.layout {
        Layout::Mmi => edit_record(&mut raw, |record: &mut Mmi<O>| {
            common(&mut record.head, &mut record.body);
            record.version = it.version.into();
            record.flags = u16::try_from(it.flags).unwrap_or_default().into();
            put(&mut record.id, 0, &it.id);
        }),
        _ => edit_record(&mut raw, |record: &mut Version4<O>| {
            common(&mut record.head, &mut record.body);
            record.version = it.version.into();
            record.flags = it.flags.into();
            record.reserve = it.reserved_percent.into();
            record.id = it.id;
            record.iextra.set(it.iextra);
        }),
    }
    superblock.raw = raw;
}
