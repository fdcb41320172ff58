//! One file of an E01 set: a chain of sections, each with a checksum.
//!
//! What was read before a fault in the chain stays usable, and the fault is kept.

use std::io;
use std::sync::Arc;

use zerocopy::FromBytes;
use zerocopy::little_endian::{U16, U32, U64};

use super::super::format::EWF_MAGIC;
use super::super::stored::{self, cannot_read, damaged};
use super::checksum::{CHECKSUM_BYTES, read_checksummed};
use super::{case, hashes};
use crate::StoredHash;
use crate::bytes::{is_all, until_nul};
use crate::device::Device;
use crate::span::Span;
use crate::{Error, Result};

const MAX_HASH_SECTIONS: usize = 8;
const MAX_HEADERS: usize = 4;
const MAX_ENTRIES: u32 = 1 << 20;
/// The volume section without its checksum, and its older form, which SMART uses.
const VOLUME_BYTES: u64 = 1048;
const SMART_VOLUME_BYTES: u64 = 90;
const ERRORS_HEADER_BYTES: u64 = 516;

#[derive(FromBytes)]
#[repr(C)]
struct FileHeader {
    magic: [u8; 8],
    _one: u8,
    number: U16,
    _zero: U16,
}

#[derive(FromBytes)]
#[repr(C)]
struct SectionHeader {
    kind: [u8; 16],
    next: U64,
    _size_and_padding: [u8; 48],
}

#[derive(FromBytes)]
#[repr(C)]
struct VolumeSection {
    _media_type: U32,
    chunks: U32,
    chunk_sectors: U32,
    sector_size: U32,
    sectors: U64,
    _geometry_and_flags: [u8; 40],
    set: [u8; 16],
}

#[derive(FromBytes)]
#[repr(C)]
struct TableHeader {
    count: U32,
    _padding: U32,
    base: U64,
    _more_padding: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct BadSectors {
    first: U32,
    count: U32,
}

/// The shape of the disk, from the volume section.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Media {
    pub sector_size: u32,
    pub chunk_size: u64,
    /// Of the whole sectors. The last chunk may hold part of one more.
    pub size: u64,
    pub chunks: u32,
    set: [u8; 16],
    /// The SMART variant has no checksum over a table's entries.
    pub is_smart: bool,
}

impl Media {
    /// Whether it says enough to find the chunks.
    pub fn is_complete(&self) -> bool {
        self.chunk_size != 0 && self.size != 0
    }

    /// Whether this copy contradicts `whole` in nothing. Some tools leave fields of a copy zero.
    pub fn agrees_with(&self, whole: &Self) -> bool {
        let numbers = |media: &Self| {
            [media.sector_size.into(), media.chunk_size, media.size, media.chunks.into()]
        };
        let mut pairs = numbers(self).into_iter().zip(numbers(whole));
        pairs.all(|(own, stated): (u64, u64)| own == 0 || own == stated)
            && (self.set == whole.set || (is_all(&self.set, 0) && !self.is_complete()))
            && self.is_smart == whole.is_smart
    }
}

/// A table of chunks, not read yet.
#[derive(Clone, Debug)]
pub(super) struct Table {
    /// Where its entries are, and then those of its mirror.
    pub copies: Vec<u64>,
    pub count: u32,
    pub base: u64,
    /// Where in the file its chunks can lie.
    pub bounds: Span,
}

pub(super) struct Segment {
    pub file: Arc<dyn Device>,
    pub media: Option<Media>,
    pub tables: Vec<Table>,
    /// Sectors that the acquisition could not read, and stored a filler for.
    pub bad_sectors: Vec<Span>,
    /// What each section of hashes holds.
    pub hashes: Vec<Result<Vec<StoredHash>>>,
    /// The sections that describe the case, each with its kind. Those in UTF-16 come first.
    headers: Vec<(&'static [u8], Span)>,
    pub is_last: bool,
    /// Why the chain of sections ends early.
    pub fault: Option<Error>,
}

/// Takes a record and its checksum from the start of `place`.
fn take_record<T: FromBytes>(file: &dyn Device, place: &mut Span) -> io::Result<T> {
    let len = size_of::<T>() as u64;
    let raw = read_checksummed(file, place.start(), len)?;
    *place = place.skip(len).skip(CHECKSUM_BYTES);
    stored::parse(&raw)
}

/// The number of the segment that a file is.
pub(super) fn number(file: &dyn Device) -> Option<u16> {
    match stored::record::<FileHeader>(file, 0) {
        Ok(header) if header.magic == EWF_MAGIC => Some(header.number.get()),
        // If it was a segment, that is reported as missing.
        _ => None,
    }
}

impl Segment {
    pub fn read(file: Arc<dyn Device>) -> Self {
        let mut segment = Self {
            file,
            media: None,
            tables: Vec::new(),
            bad_sectors: Vec::new(),
            hashes: Vec::new(),
            headers: Vec::new(),
            is_last: false,
            fault: None,
        };
        segment.fault = segment.read_sections().err();
        segment
    }

    /// What the first sound header says of the case.
    pub fn case(&self) -> Option<Vec<(&'static str, String)>> {
        self.headers.iter().find_map(|&(kind, body)| case::read(&self.file, kind, body))
    }

    fn read_sections(&mut self) -> Result<()> {
        let mut rest = Span::between(size_of::<FileHeader>() as u64, u64::MAX);
        // Chunks lie in a section of their own before their table, or else in the table's section.
        let mut chunks = None;
        // The chunks of a table whose header is bad, which waits for its mirror.
        let mut unlisted = None;
        loop {
            let offset = rest.start();
            let Ok(header) = take_record::<SectionHeader>(&self.file, &mut rest) else {
                fail!(Unreadable, "it is cut short or damaged at offset {offset}");
            };
            let (kind, next) = (until_nul(&header.kind), header.next.get());
            let body = rest.before(next);
            if unlisted.is_some() && kind != b"table2" {
                fail!(Corrupt, "the table before offset {offset} is damaged");
            }
            match kind {
                b"done" | b"next" => {
                    self.is_last = kind == b"done";
                    return Ok(());
                }
                _ if next < rest.start() => fail!(Corrupt, "its sections loop at offset {offset}"),
                b"volume" | b"disk" | b"data" if self.media.is_none() => {
                    self.media = self.read_media(body);
                }
                b"hash" | b"digest" | b"xhash" if self.hashes.len() < MAX_HASH_SECTIONS => {
                    let read = hashes::read(&self.file, kind, body);
                    self.hashes.push(read.map_err(cannot_read("a hash that the E01 image stores")));
                }
                b"header2" if self.headers.len() < MAX_HEADERS => {
                    self.headers.insert(0, (b"header2", body))
                }
                b"header" if self.headers.len() < MAX_HEADERS => {
                    self.headers.push((b"header", body))
                }
                b"sectors" => chunks = Some(body),
                b"table" => {
                    let bounds = chunks.take().unwrap_or(body);
                    match self.read_table(body, bounds) {
                        Some(table) => self.tables.push(table),
                        None => unlisted = Some(bounds),
                    }
                }
                b"table2" => unlisted = self.read_mirror(body, unlisted),
                b"error2" if self.bad_sectors.is_empty() => self.read_bad_sectors(body)?,
                _ => {}
            }
            rest = rest.after(next);
        }
    }

    /// `None` if this copy is damaged. Each segment has one.
    fn read_media(&self, body: Span) -> Option<Media> {
        let is_smart = body.len() <= VOLUME_BYTES;
        let len = if is_smart { SMART_VOLUME_BYTES } else { VOLUME_BYTES };
        let read =
            read_checksummed(&self.file, body.start(), len).and_then(|raw| stored::parse(&raw));
        let Ok(VolumeSection { chunks, chunk_sectors, sector_size, sectors, set, .. }) = read
        else {
            return None;
        };
        let sectors = sectors.get() & if is_smart { u32::MAX.into() } else { u64::MAX };
        Some(Media {
            sector_size: sector_size.get(),
            chunk_size: u64::from(chunk_sectors).checked_mul(sector_size.into())?,
            size: sectors.checked_mul(sector_size.into())?,
            chunks: chunks.get(),
            set,
            is_smart,
        })
    }

    /// `None` if this copy is damaged.
    fn read_table(&self, mut body: Span, bounds: Span) -> Option<Table> {
        match take_record::<TableHeader>(&self.file, &mut body) {
            Ok(TableHeader { count, base, .. }) if count.get() <= MAX_ENTRIES => Some(Table {
                copies: vec![body.start()],
                count: count.get(),
                base: base.get(),
                bounds,
            }),
            _ => None,
        }
    }

    /// Returns the chunks that no table lists even now.
    fn read_mirror(&mut self, body: Span, unlisted: Option<Span>) -> Option<Span> {
        if let Some(bounds) = unlisted {
            let Some(mirror) = self.read_table(body, bounds) else { return unlisted };
            self.tables.push(mirror);
        } else if let Some(mirror) = self.read_table(body, body)
            && let Some(table) = self.tables.last_mut().filter(|table| table.copies.len() == 1)
        {
            table.copies.extend(mirror.copies);
        }
        None
    }

    fn read_bad_sectors(&mut self, body: Span) -> Result<()> {
        let read = || {
            let count: U32 =
                stored::parse(&read_checksummed(&self.file, body.start(), ERRORS_HEADER_BYTES)?)?;
            if count.get() > MAX_ENTRIES {
                return Err(damaged("it is too long"));
            } else if count.get() == 0 {
                // An empty list need not have a checksum after it.
                return Ok(Vec::new());
            }
            let entries = body.skip(ERRORS_HEADER_BYTES).skip(CHECKSUM_BYTES);
            read_checksummed(&self.file, entries.start(), u64::from(count) << 3)
        };
        let failed = || cannot_read("its list of unreadable sectors");
        for raw in read().map_err(failed())?.chunks(size_of::<BadSectors>()) {
            let BadSectors { first, count } = stored::parse(raw).map_err(failed())?;
            self.bad_sectors.extend(Span::new(first.into(), count.into()));
        }
        Ok(())
    }
}
