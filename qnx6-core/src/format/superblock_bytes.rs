//! The bytes of a superblock, in its version 4 and MMI arrangements.
//!
//! Encoding writes over the bytes that were read, so fields that we do not know survive a commit.

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, U16, U32, U64, Unaligned};

use super::fields::{field, read_record, set_field, write_record};
use super::order::in_order;
use super::superblock::{MAGIC, MMI_ID_LEN, SIZE};
use super::{ByteOrder, Layout, ROOT_POINTERS, Root, Start, Superblock, Timestamp};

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

fn edit_record<T: FromBytes + IntoBytes + Immutable>(
    raw: &mut [u8; SIZE],
    edit: impl FnOnce(&mut T),
) {
    let mut record = read_record(raw);
    edit(&mut record);
    write_record(raw, &record);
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

impl Superblock {
    /// A superblock for the formatter to fill in.
    pub(crate) fn blank(layout: Layout, order: ByteOrder) -> Self {
        let mut raw = [0; SIZE];
        in_order!(order, mark_roots(&mut raw, layout));
        let version = if layout == Layout::Mmi { 3 } else { 4 };
        let (long_names, iclaim) = (Root::EMPTY, Root::EMPTY);
        Self { magic: MAGIC, version, long_names, iclaim, ..Self::decode(&raw, layout, order) }
    }

    pub(crate) fn decode(raw: &[u8; SIZE], layout: Layout, order: ByteOrder) -> Self {
        in_order!(order, decode(raw, layout, order))
    }

    /// Encodes the fields over the bytes that were read, so that unknown ones are kept, and sets
    /// the checksum.
    pub(crate) fn seal(&mut self) {
        in_order!(self.byte_order, encode(self));
        self.checksum = self.expected_checksum();
        set_field::<4, _, _>(&mut self.raw, self.byte_order.bytes(self.checksum));
    }
}

fn mark_roots<O: zerocopy::ByteOrder>(raw: &mut [u8; SIZE], layout: Layout) {
    let mark = |body: &mut Body<O>| body.roots.iter_mut().for_each(|root| root.flags = 1);
    match layout {
        Layout::Mmi => edit_record(raw, |record: &mut Mmi<O>| mark(&mut record.body)),
        _ => edit_record(raw, |record: &mut Version4<O>| mark(&mut record.body)),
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
        let mut record = Version4 { head, version, flags, body, ..Version4::new_zeroed() };
        set_field::<0, _, _>(&mut record.id, id);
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
        format_time: Timestamp::new(record.head.format_time.get()),
        commit_time: Timestamp::new(record.head.commit_time.get()),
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
        inferred: None,
        start: Start::Whole,
    }
}

fn encode<O: zerocopy::ByteOrder>(superblock: &mut Superblock) {
    let fields = &*superblock;
    let common = |head: &mut Head<O>, body: &mut Body<O>| {
        head.magic = fields.magic.into();
        head.serial = fields.serial.into();
        head.format_time = fields.format_time.get().into();
        head.commit_time = fields.commit_time.get().into();
        let counts = [
            fields.block_size,
            fields.inodes,
            fields.free_inodes,
            fields.blocks,
            fields.free_blocks,
            fields.groups,
        ];
        body.counts = counts.map(U32::new);
        let roots = [fields.inode_table, fields.bitmap, fields.long_names, fields.iclaim];
        body.roots.iter_mut().zip(roots).for_each(|(raw, root)| raw.set(root));
    };
    let mut raw = fields.raw;
    match fields.layout {
        Layout::Mmi => edit_record(&mut raw, |record: &mut Mmi<O>| {
            common(&mut record.head, &mut record.body);
            record.version = fields.version.into();
            // The flags came from these 16 bits, or from a formatter that sets no others.
            record.flags = u16::from_le_bytes(field::<0, 2, _>(&fields.flags.to_le_bytes())).into();
            record.id = field::<0, MMI_ID_LEN, _>(&fields.id);
        }),
        _ => edit_record(&mut raw, |record: &mut Version4<O>| {
            common(&mut record.head, &mut record.body);
            record.version = fields.version.into();
            record.flags = fields.flags.into();
            record.reserve = fields.reserved_percent.into();
            record.id = fields.id;
            record.iextra.set(fields.iextra);
        }),
    }
    superblock.raw = raw;
}
