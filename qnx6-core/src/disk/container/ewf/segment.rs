//! One file of an E01 set: a chain of sections, each with a checksum.

use std::ops::Range;

use byteorder::{ByteOrder, LE};

use crate::Result;
use crate::bytes::{slice, to_usize, until_nul};
use crate::device::{Device, FileDevice, read_array};

const MAGIC: &[u8] = b"EVF\x09\x0d\x0a\xff\x00";
const FIRST_SECTION: u64 = 13;
const SECTION_HEADER: u64 = 76;
const TABLE_HEADER: u64 = 24;
const MOST_ENTRIES: u32 = 1 << 20;

/// The shape of the disk, from the volume section.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Media {
    pub sector_size: u64,
    pub chunk_size: u64,
    pub size: u64,
    set: Vec<u8>,
    /// The SMART variant has no checksum over a table's entries.
    pub is_smart: bool,
}

/// A table of chunks, not read yet.
#[derive(Clone, Debug)]
pub(super) struct Table {
    /// Where its entries are, and then those of its mirror.
    pub copies: Vec<u64>,
    pub count: u32,
    pub base: u64,
    /// Where in the file its chunks can lie.
    pub bounds: Range<u64>,
}

pub(super) struct Segment {
    pub file: FileDevice,
    pub media: Option<Media>,
    pub tables: Vec<Table>,
    /// Sectors that the acquisition could not read, and filled with zeros.
    pub bad_sectors: Vec<Range<u64>>,
    pub is_last: bool,
    /// Why the chain of sections ends early.
    pub fault: Option<crate::Error>,
}

/// `len` bytes that are followed by their Adler-32.
pub(super) fn summed(file: &dyn Device, offset: u64, len: usize) -> Option<Vec<u8>> {
    let with_sum =
        len.checked_add(4).filter(|&it| offset.saturating_add(it as u64) <= file.size())?;
    let mut raw = vec![0; with_sum];
    file.read_exact_at(&mut raw, offset).ok()?;
    let sum = raw.split_off(len);
    (adler2::adler32_slice(&raw) == LE::read_u32(&sum)).then_some(raw)
}

fn field(raw: &[u8], offset: usize, len: usize) -> u64 {
    slice(raw, offset, len).map_or(0, |bytes| LE::read_uint(bytes, len))
}

/// The number of the segment that a file is.
pub(super) fn number(file: &FileDevice) -> Option<u64> {
    let raw: [u8; 13] = read_array(file, 0).ok()?;
    raw.starts_with(MAGIC).then(|| field(&raw, 9, 2))
}

impl Segment {
    pub fn read(file: FileDevice) -> Self {
        let (media, tables, bad_sectors, is_last, fault) = Default::default();
        let mut segment = Self { file, media, tables, bad_sectors, is_last, fault };
        segment.fault = segment.read_sections().err();
        segment
    }

    fn read_sections(&mut self) -> Result<()> {
        let (mut at, mut chunks_from) = (FIRST_SECTION, FIRST_SECTION);
        // A table whose header is bad waits for its mirror.
        let mut unread = None;
        loop {
            let Some(header) = summed(&self.file, at, 72) else {
                fail!(Unreadable, "it is cut short or damaged at offset {at}");
            };
            let (kind, next) =
                (until_nul(slice(&header, 0, 16).unwrap_or_default()), field(&header, 16, 8));
            let body = at.saturating_add(SECTION_HEADER);
            if unread.is_some() && kind != b"table2" {
                fail!(Corrupt, "the table before offset {at} is damaged");
            }
            match kind {
                b"done" | b"next" => {
                    self.is_last = kind == b"done";
                    return Ok(());
                }
                _ if next < body => fail!(Corrupt, "its sections loop at offset {at}"),
                b"volume" | b"disk" | b"data" if self.media.is_none() => {
                    self.media = self.read_media(body, next)
                }
                b"table" => {
                    let bounds = std::mem::replace(&mut chunks_from, next)..next;
                    match self.read_table(body, bounds.clone()) {
                        Some(table) => self.tables.push(table),
                        None => unread = Some(bounds),
                    }
                }
                b"table2" => match (
                    self.read_table(body, unread.clone().unwrap_or_default()),
                    self.tables.last_mut(),
                ) {
                    (Some(mirror), _) if unread.take().is_some() => self.tables.push(mirror),
                    (Some(mirror), Some(table)) if table.copies.len() == 1 => {
                        table.copies.extend(mirror.copies)
                    }
                    _ => {}
                },
                b"error2" if self.bad_sectors.is_empty() => self.read_bad_sectors(body)?,
                _ => {}
            }
            at = next;
        }
    }

    fn read_media(&self, body: u64, end: u64) -> Option<Media> {
        let is_smart = end.saturating_sub(body) < 1052;
        let raw = summed(&self.file, body, if is_smart { 90 } else { 1048 })?;
        let (sector_size, sectors) =
            (field(&raw, 12, 4), field(&raw, 16, if is_smart { 4 } else { 8 }));
        Some(Media {
            sector_size,
            chunk_size: field(&raw, 8, 4).saturating_mul(sector_size),
            size: sectors.saturating_mul(sector_size),
            set: slice(&raw, 64, 16)?.to_vec(),
            is_smart,
        })
    }

    fn read_table(&self, body: u64, bounds: Range<u64>) -> Option<Table> {
        let raw = summed(&self.file, body, 20)?;
        let count = u32::try_from(field(&raw, 0, 4)).ok().filter(|&count| count <= MOST_ENTRIES)?;
        Some(Table {
            copies: vec![body.saturating_add(TABLE_HEADER)],
            count,
            base: field(&raw, 8, 8),
            bounds,
        })
    }

    fn read_bad_sectors(&mut self, body: u64) -> Result<()> {
        let count =
            summed(&self.file, body, 516).map(|raw| field(&raw, 0, 4).min(MOST_ENTRIES.into()));
        let Some(raw) =
            count.and_then(|it| summed(&self.file, body.saturating_add(520), to_usize(it << 3)))
        else {
            fail!(Corrupt, "its list of unreadable sectors is damaged");
        };
        let range = |entry: &[u8]| {
            field(entry, 0, 4)..field(entry, 0, 4).saturating_add(field(entry, 4, 4))
        };
        self.bad_sectors.extend(raw.chunks(8).map(range));
        Ok(())
    }
}
