//! The bytes of an undo file: a header, then checksummed records that are only ever appended.
//!
//! The file's length says whether it is complete. While it is being written or undone, the length
//! is a multiple of 4096. Otherwise it is not, and every byte of the file must then be valid. The
//! length is used because it changes atomically, unlike a rewritten header.

use super::image::PIECE_SHIFT;
use crate::bytes::{is_all, to_usize};
use crate::device::{Device, WritableDevice, read_twice};
use crate::format::fields::{field, set_field};
use crate::span::Span;
use crate::{Error, Result};

const MAGIC: [u8; 8] = *b"QNX6UNDO";
/// Version 1 has no [`UndoEntry::Unreadable`]. Files that cannot contain one still use it.
pub(super) const FIRST_VERSION: u32 = 1;
pub(super) const VERSION: u32 = 2;
const HEADER: u64 = 12;
const RECORD_MAGIC: [u8; 4] = *b"\xB6REC";
const RECORD_HEAD: usize = 20;
/// Twice what a recorder puts in one record.
const MOST_RECORD_BYTES: u64 = 32 << 20;
const OPEN_MULTIPLE: u64 = 4096;
const ENTRY_HEAD: usize = 17;

/// One fact about the image. Offsets of content are multiples of 512.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum UndoEntry<'a> {
    /// The first entry of a file, with the image's size before the change.
    Start {
        size: u64,
        is_fully_sampled: bool,
        is_new_file: bool,
    },
    /// The checksum of a range before the change.
    Sample {
        bytes: Span,
        checksum: u32,
    },
    /// What a range held before this record's writes.
    Old {
        bytes: Span,
        content: &'a [u8],
    },
    OldZeros(Span),
    /// The checksum of each sector after this record's writes.
    New {
        bytes: Span,
        checksums: &'a [u8],
    },
    NewZeros(Span),
    /// The image is given this size next.
    Size(u64),
    End,
    /// A range that could not be read. The other entries of this record have a filler for it.
    Unreadable(Span),
}

impl<'a> UndoEntry<'a> {
    /// Appends the entry: one byte for its kind, two 64-bit numbers, and any data.
    pub fn encode(self, record: &mut Vec<u8>) {
        let range = |bytes: Span| [bytes.start(), bytes.len()];
        let (kind, numbers, data): (u8, _, &[u8]) = match self {
            Self::Start { size, is_fully_sampled, is_new_file } => {
                (1, [size, u64::from(is_fully_sampled) | u64::from(is_new_file) << 1], &[])
            }
            Self::Sample { bytes, checksum } => (2, range(bytes), &checksum.to_le_bytes()),
            Self::Old { bytes, content } => (3, range(bytes), content),
            Self::OldZeros(bytes) => (4, range(bytes), &[]),
            Self::New { bytes, checksums } => (5, range(bytes), checksums),
            Self::NewZeros(bytes) => (6, range(bytes), &[]),
            Self::Size(size) => (7, [size, 0], &[]),
            Self::End => (8, [0, 0], &[]),
            Self::Unreadable(bytes) => (9, range(bytes), &[]),
        };
        record.push(kind);
        record.extend(numbers.into_iter().flat_map(u64::to_le_bytes));
        record.extend(data);
    }

    fn decode(rest: &mut &'a [u8]) -> Option<Self> {
        let head: &[u8; ENTRY_HEAD] = rest.split_off(..ENTRY_HEAD)?.first_chunk()?;
        let [kind, ..] = *head;
        let (first, second) = (
            u64::from_le_bytes(field::<1, 8, _>(head)),
            u64::from_le_bytes(field::<9, 8, _>(head)),
        );
        let range = Span::new(first, second).filter(|bytes| bytes.end() <= crate::format::MAX_SIZE);
        let sectors = range.filter(|_| first.is_multiple_of(512) && second.is_multiple_of(512));
        let mut data = |len: u64| rest.split_off(..to_usize(len));
        Some(match (kind, second) {
            (1, 0..4) => Self::Start {
                size: first,
                is_fully_sampled: second & 1 != 0,
                is_new_file: second & 2 != 0,
            },
            (2, 0..=0x10_0000) => Self::Sample {
                bytes: range?,
                checksum: u32::from_le_bytes(*data(4)?.first_chunk()?),
            },
            (3, _) => Self::Old { bytes: sectors?, content: data(second)? },
            (4, _) => Self::OldZeros(sectors?),
            (5, _) => Self::New { bytes: sectors?, checksums: data(second >> 7)? },
            (6, _) => Self::NewZeros(sectors?),
            (7, 0) => Self::Size(first),
            (8, 0) => Self::End,
            (9, _) => Self::Unreadable(range?),
            _ => return None,
        })
    }

    pub fn all_in(mut record: &'a [u8]) -> Result<Vec<Self>> {
        let mut entries = Vec::new();
        while !record.is_empty() {
            entries.push(Self::decode(&mut record).ok_or_else(|| damaged("an entry is invalid"))?);
        }
        Ok(entries)
    }
}

pub(super) fn damaged(why: impl std::fmt::Display) -> Error {
    error!(Corrupt, "the undo file is damaged: {why}")
}

/// Appends records, each of which is flushed before the call returns.
#[derive(Debug)]
pub(super) struct Appender {
    file: Box<dyn WritableDevice>,
    /// Where the next record starts.
    next_offset: u64,
    numbers: std::ops::Range<u32>,
    version: u32,
}

impl Appender {
    pub fn new(file: Box<dyn WritableDevice>, version: u32) -> Result<Self> {
        if file.size() != 0 {
            fail!(AlreadyExists, "the undo file is not empty, and is never overwritten");
        }
        Ok(Self { file, next_offset: 0, numbers: 0..u32::MAX, version })
    }

    pub fn append(&mut self, entries: &[u8]) -> Result<()> {
        let (Some(number), Ok(len)) = (self.numbers.next(), u32::try_from(entries.len())) else {
            fail!(LimitExceeded, "the undo file has too many records");
        };
        let mut head = [0; RECORD_HEAD];
        set_field::<0, _, _>(&mut head, RECORD_MAGIC);
        set_field::<4, _, _>(&mut head, number.to_le_bytes());
        set_field::<8, _, _>(&mut head, len.to_le_bytes());
        set_field::<12, _, _>(&mut head, crc32fast::hash(entries).to_le_bytes());
        let head_checksum = crc32fast::hash(&field::<0, 16, _>(&head));
        set_field::<16, _, _>(&mut head, head_checksum.to_le_bytes());
        let header = if number == 0 {
            [&MAGIC[..], &self.version.to_le_bytes()].concat()
        } else {
            Vec::new()
        };
        let bytes = [&header, &head[..], entries].concat();
        let place = Span::inside(crate::format::MAX_SIZE, self.next_offset, bytes.len() as u64)
            .map_err(cannot_write)?;
        // A torn write must not reach the record before, so each starts a sector.
        self.next_offset = place.end().next_multiple_of(512);
        self.file.set_size(place.end().next_multiple_of(OPEN_MULTIPLE)).map_err(cannot_write)?;
        self.file
            .write_all_at(&bytes, place.start())
            .and_then(|()| self.file.flush())
            .map_err(cannot_write)
    }

    pub fn close(&mut self) -> Result<()> {
        let (start, mut end) = (self.next_offset, Vec::new());
        UndoEntry::End.encode(&mut end);
        self.append(&end)?;
        set_length(
            &*self.file,
            start.saturating_add(RECORD_HEAD as u64).saturating_add(end.len() as u64),
        )
    }
}

fn cannot_write(error: std::io::Error) -> Error {
    Error::io("cannot write the undo file", error)
}

pub(super) fn set_length(file: &dyn WritableDevice, len: u64) -> Result<()> {
    file.set_size(len).and_then(|()| file.flush()).map_err(cannot_write)
}

/// Where the records of a file lie. All their checksums are right.
#[derive(Debug)]
pub(super) struct Index {
    pub records: Vec<Span>,
    /// Whether a change or an undo was cut short, so that sectors of the image may be torn.
    pub is_open: bool,
    /// The length that marks the file as whole, if the change came to its end.
    pub closed_length: Option<u64>,
}

struct Head {
    number: u32,
    len: u64,
    checksum: u32,
}

impl Head {
    fn decode(raw: &[u8; RECORD_HEAD]) -> Option<Self> {
        let [magic, number, len, checksum, own] = [
            field::<0, 4, _>(raw),
            field::<4, 4, _>(raw),
            field::<8, 4, _>(raw),
            field::<12, 4, _>(raw),
            field::<16, 4, _>(raw),
        ];
        let is_whole = magic == RECORD_MAGIC
            && u32::from_le_bytes(own) == crc32fast::hash(&field::<0, 16, _>(raw));
        is_whole.then(|| Self {
            number: u32::from_le_bytes(number),
            len: u32::from_le_bytes(len).into(),
            checksum: u32::from_le_bytes(checksum),
        })
    }
}

pub(super) fn read(file: &dyn Device, place: Span) -> Result<Vec<u8>> {
    let mut bytes = vec![0; to_usize(place.len())];
    read_twice(file, &mut bytes, place.start())
        .map_err(|error| Error::io("cannot read the undo file", error))?;
    Ok(bytes)
}

impl Index {
    pub fn of(file: &dyn Device) -> Result<Self> {
        let header: [u8; 12] =
            match read(file, Span::between(0, file.size().min(HEADER)))?.first_chunk() {
                Some(header) if field::<0, 8, _>(header) == MAGIC => *header,
                _ => fail!(
                    InvalidInput,
                    "that is not an undo file, or it was cut short before anything was changed"
                ),
            };
        let version = u32::from_le_bytes(field::<8, 4, _>(&header));
        if !(FIRST_VERSION..=VERSION).contains(&version) {
            fail!(
                Unsupported,
                "the undo file has version {version}, and the newest known is {VERSION}"
            );
        }
        let mut index = Self {
            records: Vec::new(),
            is_open: file.size().is_multiple_of(OPEN_MULTIPLE),
            closed_length: None,
        };
        let mut rest = Span::between(HEADER, file.size());
        while index.closed_length.is_none()
            && let Some(record) = index.record_at(file, rest)?
        {
            rest = rest.after(record.end().next_multiple_of(512));
        }
        match index.closed_length {
            Some(length) if index.is_open || length == file.size() => Ok(index),
            None if index.is_open
                && !index.records.is_empty()
                && !index.has_later_record(file, rest)? =>
            {
                Ok(index)
            }
            _ => {
                Err(damaged(format_args!("it is cut short or wrong from byte {} on", rest.start())))
            }
        }
    }

    /// Adds the record at the start of `rest` to the index, if it is complete.
    fn record_at(&mut self, file: &dyn Device, mut rest: Span) -> Result<Option<Span>> {
        let head = read(file, rest.take(RECORD_HEAD as u64))?;
        let is_next = |head: &Head| {
            to_usize(head.number) == self.records.len()
                && head.len <= rest.len().min(MOST_RECORD_BYTES)
        };
        let Some(head) = head.first_chunk().and_then(Head::decode).filter(is_next) else {
            return Ok(None);
        };
        let record = rest.take(head.len);
        let entries = read(file, record)?;
        if crc32fast::hash(&entries) != head.checksum {
            return Ok(None);
        } else if !is_all(&read(file, rest.before(record.end().next_multiple_of(512)))?, 0)
            && !self.is_open
        {
            return Err(damaged(format_args!("there are stray bytes after byte {}", record.end())));
        }
        if UndoEntry::all_in(&entries)? == [UndoEntry::End] {
            self.closed_length = Some(record.end());
        }
        self.records.push(record);
        Ok(Some(record))
    }

    /// Only the last record can be torn by a power cut, since each is flushed before the next.
    fn has_later_record(&self, file: &dyn Device, rest: Span) -> Result<bool> {
        for piece in rest.after(rest.start().next_multiple_of(512)).pieces(PIECE_SHIFT) {
            let bytes = read(file, piece)?;
            let mut heads =
                bytes.chunks(512).filter_map(|sector| Head::decode(sector.first_chunk()?));
            if heads.any(|head| to_usize(head.number) > self.records.len()) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The length that marks a whole file as being undone.
    pub fn open_length(&self) -> Option<u64> {
        self.closed_length.map(|length| length.next_multiple_of(OPEN_MULTIPLE))
    }
}
