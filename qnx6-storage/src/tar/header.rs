//! The 512-byte records of a tar, for reading and writing alike.

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::bytes::until_nul;

pub const BLOCK: usize = 512;
pub const GNU_MAGIC: [u8; 8] = *b"ustar  \0";

/// The values of [`Header::kind`].
pub mod kind {
    pub const FILE: u8 = b'0';
    pub const OLD_FILE: u8 = 0;
    pub const LINK: u8 = b'1';
    pub const SYMLINK: u8 = b'2';
    pub const CHAR_DEVICE: u8 = b'3';
    pub const BLOCK_DEVICE: u8 = b'4';
    pub const DIRECTORY: u8 = b'5';
    pub const FIFO: u8 = b'6';
    pub const CONTIGUOUS: u8 = b'7';
    pub const SOLARIS_ACL: u8 = b'A';
    pub const LISTED_DIRECTORY: u8 = b'D';
    pub const LONG_TARGET: u8 = b'K';
    pub const LONG_NAME: u8 = b'L';
    pub const CONTINUED: u8 = b'M';
    pub const SPARSE: u8 = b'S';
    pub const LABEL: u8 = b'V';
    pub const SOLARIS_PAX: u8 = b'X';
    pub const GLOBAL_PAX: u8 = b'g';
    pub const PAX: u8 = b'x';
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Header {
    pub name: [u8; 100],
    pub mode: Number<8>,
    pub uid: Number<8>,
    pub gid: Number<8>,
    pub size: Number<12>,
    pub modified: Number<12>,
    checksum: Number<8>,
    pub kind: u8,
    pub target: [u8; 100],
    pub magic: [u8; 8],
    owner_names_and_device: [u8; 80],
    pub gnu: GnuFields,
}

/// They lie where POSIX has the start of a long path. Some readers look for that under either
/// magic, so a writer must leave the times empty.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct GnuFields {
    pub accessed: Number<12>,
    unused: [u8; 29],
    pub regions: [Region; 4],
    pub has_more_regions: u8,
    pub real_size: Number<12>,
    padding: [u8; 17],
}

/// Follows the header of a sparse file that has more regions than fit there.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct MoreRegions {
    pub regions: [Region; 21],
    pub has_more_regions: u8,
    padding: [u8; 7],
}

/// A stored range of a sparse file.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Region {
    pub offset: Number<12>,
    pub len: Number<12>,
}

const _: () = assert!(size_of::<Header>() == BLOCK && size_of::<MoreRegions>() == BLOCK);

/// Octal digits; or, after a high bit, a big-endian number in two's complement.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct Number<const N: usize>([u8; N]);

impl<const N: usize> Number<N> {
    /// Eight bytes hold any 32-bit value, and twelve any value.
    pub fn new(value: impl Into<u64>) -> Self {
        let value: u64 = value.into();
        let mut field = [0; N];
        let mut digits_left = value;
        for digit in field.iter_mut().rev().skip(1) {
            *digit = b'0' | (digits_left & 7) as u8;
            digits_left >>= 3;
        }
        if digits_left > 0 {
            field.fill(0);
            field.iter_mut().rev().zip(value.to_le_bytes()).for_each(|(to, byte)| *to = byte);
            field.iter_mut().take(1).for_each(|first| *first = 0x80);
        }
        Self(field)
    }

    pub fn is_empty(&self) -> bool {
        until_nul(self.as_bytes()).is_empty()
    }

    /// `None` if it is no number, or not one of this type. An empty field is 0.
    pub fn get<T: TryFrom<i128>>(&self) -> Option<T> {
        let value = match self.as_bytes() {
            [first @ 0x80..=0xFF, rest @ ..] => {
                // The bit below the mark is the sign.
                let top = i128::from((first << 1).cast_signed() >> 1);
                rest.iter().fold(top, |value, &byte| value << 8 | i128::from(byte))
            }
            text => until_nul(text).trim_ascii().iter().try_fold(0, |value: i128, digit| {
                matches!(digit, b'0'..=b'7').then(|| value << 3 | i128::from(digit & 7))
            })?,
        };
        T::try_from(value).ok()
    }
}

impl Header {
    pub fn new(kind: u8) -> Self {
        Self { kind, magic: GNU_MAGIC, ..Self::new_zeroed() }
    }

    /// The sum of its bytes, each taken as `value` says, with spaces in place of the checksum.
    fn sum(mut self, value: fn(u8) -> i64) -> i64 {
        self.checksum = Number([b' '; 8]);
        self.as_bytes().iter().map(|&byte| value(byte)).sum()
    }

    pub fn sealed(self) -> Self {
        let Number([_, digits @ ..]) = Number::<8>::new(self.sum(i64::from).unsigned_abs());
        let mut checksum = [b' '; 8];
        checksum.iter_mut().zip(digits).for_each(|(to, digit)| *to = digit);
        Self { checksum: Number(checksum), ..self }
    }

    /// Old programs summed signed bytes.
    pub fn is_sealed(&self) -> bool {
        let stated = self.checksum.get();
        stated == Some(self.sum(i64::from))
            || stated == Some(self.sum(|byte| byte.cast_signed().into()))
    }

    /// The name, after the prefix that a POSIX header may have.
    pub fn path(&self) -> Vec<u8> {
        let is_posix = self.magic.starts_with(b"ustar\0");
        let prefix = self.gnu.as_bytes().first_chunk::<155>().map(|field| until_nul(field));
        match prefix.filter(|prefix| is_posix && !prefix.is_empty()) {
            Some(prefix) => [prefix, b"/", until_nul(&self.name)].concat(),
            None => until_nul(&self.name).to_vec(),
        }
    }
}

/// How many zeros fill the last block of so many bytes.
pub fn padding(len: u64) -> u64 {
    len.wrapping_neg() % 512
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_octal_for_as_long_as_it_fits() {
        assert_eq!(Number::<8>::new(0o7_777_777u32).as_bytes(), b"7777777\0");
        assert_eq!(Number::<8>::new(0o10_000_000u32).as_bytes(), b"\x80\0\0\0\0\x20\0\0");
        assert_eq!(Number::<12>::new(u64::MAX).get(), Some(u64::MAX));
    }

    #[test]
    fn numbers_are_read_as_old_programs_wrote_them() {
        assert_eq!(Number(*b"   644 \0").get(), Some(0o644));
        assert_eq!(Number([0; 8]).get(), Some(0));
        assert_eq!(Number([0xFF; 12]).get(), Some(-1i64));
        assert_eq!(Number([0xFF; 12]).get::<u64>(), None);
        assert_eq!(Number(*b"0000089\0").get::<u64>(), None);
    }

    #[test]
    fn a_changed_header_is_not_sealed() {
        let header = Header::new(kind::FILE).sealed();
        assert!(header.is_sealed());
        assert!(!Header { kind: kind::LINK, ..header }.is_sealed());
    }
}
