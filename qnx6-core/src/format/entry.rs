//! Directory entries and long-name records. A name that does not fit is refused, never cut.

use super::fields::{field, padded, set_field};
use super::{ByteOrder, InodeNumber};
use crate::bytes::slice;

pub(crate) const SIZE: usize = 32;
pub(crate) const MAX_SHORT_NAME: usize = 27;
pub(crate) const MAX_NAME: usize = 510;
/// A length, and the longest name.
pub(crate) const LONG_RECORD: usize = 512;
const LONG: u8 = 0xFF;
const ENCRYPTED: u8 = 0xFE;

/// The bytes of one entry.
pub(crate) type Raw = [u8; SIZE];

/// How an entry gives its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Name<'a> {
    Empty,
    Short(&'a [u8]),
    Long { index: u32, checksum: u32 },
    Encrypted,
    BadLength(u8),
}

/// Where a slot lies in its directory.
pub(crate) fn offset(slot: u32) -> u64 {
    u64::from(slot) << 5
}

/// The slot that starts at an offset in a directory.
pub(crate) fn slot_at(offset: u64) -> crate::Result<u32> {
    u32::try_from(offset >> 5).map_err(|_| error!(Corrupt, "no directory has {offset} bytes"))
}

#[expect(clippy::arithmetic_side_effects, reason = "the limit on a directory's size is 2^22 slots")]
pub(crate) fn next_slot(slot: u32) -> u32 {
    slot + 1
}

/// The inode that an entry names: 0 once it is removed.
pub(crate) fn inode(raw: &Raw, order: ByteOrder) -> InodeNumber {
    InodeNumber(order.u32(field::<0, 4, _>(raw)))
}

/// The inode and the name.
pub(crate) fn decode(raw: &Raw, order: ByteOrder) -> (InodeNumber, Name<'_>) {
    let [_, _, _, _, len, text @ ..] = raw;
    let name = match *len {
        0 => Name::Empty,
        LONG => Name::Long {
            index: order.u32(field::<8, 4, _>(raw)),
            checksum: order.u32(field::<12, 4, _>(raw)),
        },
        ENCRYPTED => Name::Encrypted,
        len => text.get(..len.into()).map_or(Name::BadLength(len), Name::Short),
    };
    (inode(raw, order), name)
}

fn start(inode: InodeNumber, len: u8, order: ByteOrder) -> Raw {
    let mut raw = [0; SIZE];
    set_inode(&mut raw, inode, order);
    set_field::<4, _, _>(&mut raw, [len]);
    raw
}

/// An entry that holds its name, if the name is short enough.
pub(crate) fn short(inode: InodeNumber, name: &[u8], order: ByteOrder) -> Option<Raw> {
    let mut raw = start(inode, name.len().try_into().ok()?, order);
    set_field::<5, MAX_SHORT_NAME, _>(&mut raw, padded(name)?);
    Some(raw)
}

pub(crate) fn long(inode: InodeNumber, index: u32, checksum: u32, order: ByteOrder) -> Raw {
    let mut raw = start(inode, LONG, order);
    set_field::<8, _, _>(&mut raw, order.bytes(index));
    set_field::<12, _, _>(&mut raw, order.bytes(checksum));
    raw
}

/// The entries `.` and `..`.
pub(crate) fn dots(dir: InodeNumber, parent: InodeNumber, order: ByteOrder) -> [Raw; 2] {
    let (mut dot, mut dot_dot) = (start(dir, 1, order), start(parent, 2, order));
    set_field::<5, _, _>(&mut dot, *b".");
    set_field::<5, _, _>(&mut dot_dot, *b"..");
    [dot, dot_dot]
}

/// The root's entry for `/.boot`.
pub(crate) fn boot(order: ByteOrder) -> Raw {
    let mut raw = start(InodeNumber::BOOT, 5, order);
    set_field::<5, _, _>(&mut raw, *b".boot");
    raw
}

/// Points an entry at another inode, or removes it with [`InodeNumber::NONE`]. The name stays.
pub(crate) fn set_inode(raw: &mut Raw, inode: InodeNumber, order: ByteOrder) {
    set_field::<0, _, _>(raw, order.bytes(inode.get()));
}

/// The name in a long-name record, if its length is legal.
pub(crate) fn decode_long_name(record: &[u8; LONG_RECORD], order: ByteOrder) -> Option<&[u8]> {
    let stored = field::<0, 2, _>(record);
    let len = match order {
        ByteOrder::Little => u16::from_le_bytes(stored),
        ByteOrder::Big => u16::from_be_bytes(stored),
    };
    slice(record, 2, len.into()).filter(|name| !name.is_empty())
}

/// The record of a long name, if the name is short enough.
pub(crate) fn encode_long_name(name: &[u8], order: ByteOrder) -> Option<[u8; LONG_RECORD]> {
    let len = u16::try_from(name.len()).ok()?;
    let stored = match order {
        ByteOrder::Little => len.to_le_bytes(),
        ByteOrder::Big => len.to_be_bytes(),
    };
    let mut record = [0; LONG_RECORD];
    set_field::<0, _, _>(&mut record, stored);
    set_field::<2, MAX_NAME, _>(&mut record, padded(name)?);
    Some(record)
}

/// Whether a name can be one component of a path.
pub(crate) fn is_legal_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.iter().any(|byte| matches!(byte, 0 | b'/'))
}

#[cfg(test)]
mod tests {
    use super::*;

    const INODE: InodeNumber = InodeNumber::new(0x0102_0304);

    #[test]
    fn a_short_name_has_up_to_27_bytes() {
        let raw = short(INODE, &[b'n'; 27], ByteOrder::Big).unwrap();
        assert_eq!(raw[..6], [1, 2, 3, 4, 27, b'n']);
        assert_eq!(decode(&raw, ByteOrder::Big), (INODE, Name::Short(&[b'n'; 27])));
        assert_eq!(short(INODE, &[b'n'; 28], ByteOrder::Big), None);
    }

    #[test]
    fn a_long_name_has_up_to_510_bytes() {
        let record = encode_long_name(&[b'n'; 510], ByteOrder::Big).unwrap();
        assert_eq!(decode_long_name(&record, ByteOrder::Big), Some(&[b'n'; 510][..]));
        assert_eq!(decode_long_name(&record, ByteOrder::Little), None);
        assert_eq!(encode_long_name(&[b'n'; 511], ByteOrder::Big), None);
        assert_eq!(decode_long_name(&[0; 512], ByteOrder::Big), None);
    }

    #[test]
    fn the_length_byte_tells_the_kinds_of_name_apart() {
        let mut raw = long(INODE, 7, 9, ByteOrder::Little);
        assert_eq!(decode(&raw, ByteOrder::Little).1, Name::Long { index: 7, checksum: 9 });
        for (len, name) in [(0, Name::Empty), (28, Name::BadLength(28)), (0xFE, Name::Encrypted)] {
            raw[4] = len;
            assert_eq!(decode(&raw, ByteOrder::Little).1, name);
        }
    }

    #[test]
    fn names_that_would_change_a_path_are_illegal() {
        for name in [&b""[..], b".", b"..", b"a/b", b"a\0"] {
            assert!(!is_legal_name(name), "{name:?}");
        }
        assert!(is_legal_name(b"...") && is_legal_name(b"M\xe4rz"));
    }

    #[test]
    fn a_slot_is_found_again_from_its_offset() {
        assert_eq!([0, 1, 70_000].map(|slot| slot_at(offset(slot)).unwrap()), [0, 1, 70_000]);
        assert!(slot_at(1 << 37).is_err());
    }
}
