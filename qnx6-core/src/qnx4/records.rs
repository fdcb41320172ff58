//! The records of a QNX4 volume.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, transmute};

use crate::Result;
use crate::format::{Inode, Timestamp};

pub(super) const BLOCK: usize = 512;
pub(super) const ENTRY: usize = 64;
const USED: u8 = 0x01;
const BUSY: u8 = 0x04;
const LINK: u8 = 0x08;
const NAMED_ELSEWHERE: u8 = 0x10;
const CLEAN: u8 = 0x20;
const KEEPS_BLOCKS: u8 = 0x40;

pub(super) fn address_of(block: u32) -> Result<u64> {
    let before = block.checked_sub(1).ok_or_else(|| error!(Corrupt, "there is no block 0"))?;
    Ok(u64::from(before) << BLOCK.ilog2())
}

/// Where an entry lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Position {
    pub block: u32,
    pub index: u8,
}

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub(super) struct Extent {
    pub block: U32,
    pub blocks: U32,
}

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub(super) struct InodeEntry {
    pub name: [u8; 16],
    size: U32,
    pub first_extent: Extent,
    pub extent_block: U32,
    /// Birth, modification, access and change.
    times: [U32; 4],
    pub extents: U16,
    mode: U16,
    uid: U16,
    gid: U16,
    links: U16,
    _spare: [u8; 5],
    status: u8,
}

impl InodeEntry {
    pub fn record(&self) -> Inode {
        let [created, modified, accessed, changed] =
            self.times.map(|time| Timestamp::new(time.get()));
        let mut record = Inode::new(self.mode.get(), self.links.get(), created);
        (record.modified, record.accessed, record.changed) = (modified, accessed, changed);
        (record.uid, record.gid) = (self.uid.get().into(), self.gid.get().into());
        record.root.size = self.size.get().into();
        record
    }

    /// Whether a change of its size was interrupted.
    pub fn is_busy(&self) -> bool {
        self.status & BUSY != 0
    }

    /// Whether link entries should name it.
    pub fn is_named_elsewhere(&self) -> bool {
        self.status & NAMED_ELSEWHERE != 0 && self.links.get() > 0
    }

    /// Whether it may have blocks past its end.
    pub fn keeps_blocks(&self) -> bool {
        self.status & KEEPS_BLOCKS != 0
    }

    /// Of the root: whether the volume was unmounted in order.
    pub fn is_clean(&self) -> bool {
        self.status & CLEAN != 0
    }
}

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub(super) struct LinkEntry {
    pub name: [u8; 48],
    inode_block: U32,
    inode_index: u8,
    pub long_name_block: U32,
    _rest: [u8; 7],
}

impl LinkEntry {
    pub fn target(&self) -> Position {
        Position { block: self.inode_block.get(), index: self.inode_index }
    }
}

pub(super) enum RawEntry {
    Free,
    Inode(InodeEntry),
    Link(LinkEntry),
}

impl RawEntry {
    pub fn parse(raw: &[u8; ENTRY]) -> Self {
        match *raw {
            [.., status] if status & LINK != 0 => Self::Link(transmute!(*raw)),
            [.., status] if status & USED != 0 => Self::Inode(transmute!(*raw)),
            _ => Self::Free,
        }
    }
}

#[derive(FromBytes)]
#[repr(C)]
pub(super) struct LongName {
    link_block: U32,
    link_index: u8,
    _kind: u8,
    pub name: [u8; 506],
}

impl LongName {
    pub fn parse(raw: [u8; BLOCK]) -> Self {
        transmute!(raw)
    }

    /// The link entry that it is the name of.
    pub fn owner(&self) -> Position {
        Position { block: self.link_block.get(), index: self.link_index }
    }
}

/// A block of a file's chain of further extents.
#[derive(FromBytes)]
#[repr(C)]
pub(super) struct ExtentBlock {
    pub next: U32,
    _previous: U32,
    count: u8,
    _spare: [u8; 3],
    _blocks: U32,
    extents: [Extent; 60],
    signature: [u8; 8],
    _first_extent: Extent,
}

impl ExtentBlock {
    pub fn parse(raw: [u8; BLOCK]) -> Self {
        transmute!(raw)
    }

    /// `None` if this is not an extent block.
    pub fn extents(&self) -> Option<&[Extent]> {
        let extents = self.extents.get(..self.count.into()).filter(|extents| !extents.is_empty());
        extents.filter(|_| self.signature.starts_with(b"IamXblk"))
    }
}
