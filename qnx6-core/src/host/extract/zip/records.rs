//! The records of a zip, as PKWARE's APPNOTE has them.

use crate::{Metadata, Timestamp};

const MADE_ON_UNIX: u16 = 3 << 8 | NEEDS_ZIP64;
const NEEDS_DEFLATE: u16 = 20;
const NEEDS_ZIP64: u16 = 45;
const SIZES_FOLLOW: u16 = 1 << 3;
const NAME_IS_UTF8: u16 = 1 << 11;
const DOS_DIRECTORY: u32 = 0x10;
/// In a field of 32 bits, this says that the value is in the ZIP64 field.
const SEE_ZIP64: u32 = u32::MAX;
/// A file of this size may pass 32 bits when it is deflated.
const LARGE: u64 = 3 << 30;
const SECONDS_FROM_1601_TO_1970: u64 = 11_644_473_600;

/// Joins numbers, each in little-endian order.
macro_rules! numbers {
    ($($number:expr),* $(,)?) => { [$(&$number.to_le_bytes()[..]),*].concat() };
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Method {
    /// The sizes are known beforehand.
    Stored = 0,
    /// The sizes follow the content.
    Deflated = 8,
}

pub(super) struct Member<'a> {
    pub path: &'a [u8],
    pub path_len: u16,
    /// `None` for a directory that stands for none of a volume.
    pub metadata: Option<&'a Metadata>,
    pub method: Method,
    /// Where its header is in the zip.
    pub offset: u64,
    pub len: u64,
    pub packed_len: u64,
    pub crc: u32,
}

fn narrow(value: u64) -> u32 {
    u32::try_from(value).unwrap_or(SEE_ZIP64)
}

#[expect(clippy::cast_possible_truncation, reason = "no field has 100 bytes")]
fn field(id: u16, content: &[u8]) -> Vec<u8> {
    [&numbers![id, content.len() as u16], content].concat()
}

impl Member<'_> {
    fn is_large(&self) -> bool {
        self.len >= LARGE
    }

    fn needs_zip64(&self) -> bool {
        self.is_large() || narrow(self.offset) == SEE_ZIP64
    }

    /// What both headers have, from the version that is needed to the length of the extra fields.
    #[expect(clippy::cast_possible_truncation, reason = "the extra fields have under 200 bytes")]
    fn common(&self, crc: u32, [packed_len, len]: [u32; 2], extra: &[u8]) -> Vec<u8> {
        let version = if self.needs_zip64() { NEEDS_ZIP64 } else { NEEDS_DEFLATE };
        let is_utf8 = !self.path.is_ascii() && str::from_utf8(self.path).is_ok();
        let flags = if is_utf8 { NAME_IS_UTF8 } else { 0 }
            | if self.method == Method::Deflated { SIZES_FOLLOW } else { 0 };
        let time = dos_time(self.metadata.map_or(Timestamp::new(0), Metadata::modified));
        let (method, extra_len) = (self.method as u16, extra.len() as u16);
        numbers![version, flags, method, time, crc, packed_len, len, self.path_len, extra_len]
    }

    /// Times in the forms of Unix and of Windows, and the owner.
    #[expect(clippy::arithmetic_side_effects, reason = "a time has 32 bits")]
    fn attribute_fields(&self) -> Vec<u8> {
        let Some(metadata) = self.metadata else { return Vec::new() };
        let ticks =
            |time: Timestamp| (u64::from(time.get()) + SECONDS_FROM_1601_TO_1970) * 10_000_000;
        let [modified, accessed, created] =
            [metadata.modified(), metadata.accessed(), metadata.created()].map(ticks);
        [
            field(0x5455, &numbers![1u8, metadata.modified().get()]),
            field(0x000A, &numbers![0u32, 1u16, 24u16, modified, accessed, created]),
            field(0x7875, &numbers![1u8, 4u8, metadata.uid(), 4u8, metadata.gid()]),
        ]
        .concat()
    }

    pub fn local_header(&self) -> Vec<u8> {
        let mut extra = self.attribute_fields();
        let common = match self.method {
            Method::Stored => self.common(self.crc, [narrow(self.len); 2], &extra),
            Method::Deflated if self.is_large() => {
                extra.extend(field(1, &[0; 16]));
                self.common(0, [SEE_ZIP64; 2], &extra)
            }
            Method::Deflated => self.common(0, [0; 2], &extra),
        };
        [b"PK\x03\x04", &common[..], self.path, &extra].concat()
    }

    /// What follows deflated content.
    pub fn descriptor(&self) -> Vec<u8> {
        let sizes = match self.is_large() {
            true => numbers![self.crc, self.packed_len, self.len],
            false => numbers![self.crc, narrow(self.packed_len), narrow(self.len)],
        };
        [b"PK\x07\x08", &sizes[..]].concat()
    }

    pub fn central_header(&self) -> Vec<u8> {
        let mut extra = self.attribute_fields();
        let mut fields = [self.packed_len, self.len, self.offset].map(narrow);
        if self.needs_zip64() {
            extra = [field(1, &numbers![self.len, self.packed_len, self.offset]), extra].concat();
            fields = [SEE_ZIP64; 3];
        }
        let [packed_len, len, offset] = fields;
        let mode = u32::from(self.metadata.map_or(0o40755, Metadata::mode));
        let attributes = mode << 16 | if self.path.ends_with(b"/") { DOS_DIRECTORY } else { 0 };
        let common = self.common(self.crc, [packed_len, len], &extra);
        let rest = numbers![0u16, 0u16, 0u16, attributes, offset];
        [b"PK\x01\x02", &numbers![MADE_ON_UNIX][..], &common, &rest, self.path, &extra].concat()
    }
}

/// What follows a central directory of `count` entries at these offsets.
pub(super) fn ending(count: u64, directory: crate::span::Span) -> Vec<u8> {
    let (start, len) = (directory.start(), directory.len());
    let short_count = u16::try_from(count).unwrap_or(u16::MAX);
    let mut ending = Vec::new();
    if short_count == u16::MAX || narrow(directory.end()) == SEE_ZIP64 {
        ending.extend(b"PK\x06\x06");
        ending.extend(numbers![44u64, MADE_ON_UNIX, NEEDS_ZIP64, 0u64, count, count, len, start]);
        ending.extend(b"PK\x06\x07");
        ending.extend(numbers![0u32, directory.end(), 1u32]);
    }
    ending.extend(b"PK\x05\x06");
    ending.extend(numbers![0u32, short_count, short_count, narrow(len), narrow(start), 0u16]);
    ending
}

/// The date and time in UTC, as DOS has them: in steps of two seconds, and from 1980 on.
#[expect(clippy::arithmetic_side_effects, reason = "each loop subtracts only what is there")]
fn dos_time(time: Timestamp) -> u32 {
    const START_OF_1980: u32 = 315_532_800;
    let seconds = time.get().max(START_OF_1980) - START_OF_1980;
    let (mut day, mut month, mut year) = (seconds / 86_400, 1, 1980u32);
    loop {
        let days_in_month = match month {
            2 if year.is_multiple_of(4) && year != 2100 => 29,
            2 => 28,
            4 | 6 | 9 | 11 => 30,
            _ => 31,
        };
        if day < days_in_month {
            break;
        }
        day -= days_in_month;
        (month, year) = if month == 12 { (1, year + 1) } else { (month + 1, year) };
    }
    let (hour, minute, second) = (seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    (year - 1980) << 25 | month << 21 | (day + 1) << 16 | hour << 11 | minute << 5 | (second / 2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dos_times_know_leap_years_and_start_in_1980() {
        let date = |seconds| dos_time(Timestamp::new(seconds)) >> 16;
        assert_eq!(date(0), 1 << 5 | 1);
        assert_eq!(date(1_709_164_800), 44 << 9 | 2 << 5 | 29);
        assert_eq!(date(4_107_542_400), 120 << 9 | 3 << 5 | 1);
        assert_eq!(dos_time(Timestamp::new(1_709_251_199)) & 0xFFFF, 23 << 11 | 59 << 5 | 29);
    }
}
