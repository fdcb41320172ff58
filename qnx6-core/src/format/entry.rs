//! Directory entries and long-name records.

use super::{ByteOrder, InodeNumber};
use crate::bytes::{put, slice};

pub(crate) const SIZE: usize = 32;
pub(crate) const MAX_SHORT_NAME: usize = 27;
pub(crate) const MAX_NAME: usize = 510;
/// A length, and the longest name.
pub(crate) const LONG_RECORD: usize = 512;
const LONG: u8 = 0xFF;
const ENCRYPTED: u8 = 0xFE;

/// How an entry gives its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Name<'a> {
    Empty,
    Short(&'a [u8]),
    Long { index: u32, checksum: u32 },
    Encrypted,
    BadLength(u8),
}

/// The inode (0 once the entry is removed) and the name.
pub(crate) fn decode(raw: &[u8; SIZE], order: ByteOrder) -> (InodeNumber, Name<'_>) {
    let [_, _, _, _, len, text @ ..] = raw;
    let name = match *len {
        0 => Name::Empty,
        LONG => Name::Long { index: order.pointer(raw, 2), checksum: order.pointer(raw, 3) },
        ENCRYPTED => Name::Encrypted,
        len => text.get(..len.into()).map_or(Name::BadLength(len), Name::Short),
    };
    (InodeNumber(order.pointer(raw, 0)), name)
}

pub(crate) fn short(inode: InodeNumber, name: &[u8], order: ByteOrder) -> [u8; SIZE] {
    let mut raw = [0; SIZE];
    set_inode(&mut raw, inode, order);
    put(&mut raw, 4, &[u8::try_from(name.len()).unwrap_or(0)]);
    put(&mut raw, 5, name);
    raw
}

pub(crate) fn long(inode: InodeNumber, index: u32, checksum: u32, order: ByteOrder) -> [u8; SIZE] {
    let mut raw = [0; SIZE];
    set_inode(&mut raw, inode, order);
    put(&mut raw, 4, &[LONG]);
    order.set_pointers(&mut raw, 2, [index, checksum]);
    raw
}

/// The entries `.` and `..`.
pub(crate) fn dots(dir: InodeNumber, parent: InodeNumber, order: ByteOrder) -> [[u8; SIZE]; 2] {
    [short(dir, b".", order), short(parent, b"..", order)]
}

/// Points an entry at another inode, or removes it with inode 0. The name stays.
pub(crate) fn set_inode(raw: &mut [u8], inode: InodeNumber, order: ByteOrder) {
    order.set_pointers(raw, 0, [inode.0]);
}

/// The name in a long-name record, if its length is legal.
pub(crate) fn decode_long_name(record: &[u8; LONG_RECORD], order: ByteOrder) -> Option<&[u8]> {
    let [a, b, ..] = *record;
    let len = match order {
        ByteOrder::Little => u16::from_le_bytes([a, b]),
        ByteOrder::Big => u16::from_be_bytes([a, b]),
    };
    slice(record, 2, len.into()).filter(|name| !name.is_empty())
}

pub(crate) fn encode_long_name(block: &mut [u8], name: &[u8], order: ByteOrder) {
    let len = u16::try_from(name.len()).unwrap_or(0);
    let len = match order {
        ByteOrder::Little => len.to_le_bytes(),
        ByteOrder::Big => len.to_be_bytes(),
    };
    put(block, 0, &len);
    put(block, 2, name);
}

/// Whether a name can be one component of a path.
pub(crate) fn is_legal_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.iter().any(|byte| matches!(byte, 0 | b'/'))
}
