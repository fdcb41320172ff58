//! The records that list a zip's members, as PKWARE's APPNOTE.TXT defines them.

use std::io::{self, Read};
use std::sync::Arc;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use super::pieces::{FIRST_PIECE_MAGIC, Pieces, starts_with};
use crate::Result;
use crate::bytes::to_usize;
use crate::container::archive::check_count;
use crate::container::stream::input::Input;
use crate::container::stream::invalid;
use crate::device::Device;
use crate::span::Span;

pub(super) const LOCAL_MAGIC: [u8; 4] = *b"PK\x03\x04";
const CENTRAL_MAGIC: [u8; 4] = *b"PK\x01\x02";
const END_MAGIC: [u8; 4] = *b"PK\x05\x06";
const END64_MAGIC: [u8; 4] = *b"PK\x06\x06";
const LOCATOR_MAGIC: [u8; 4] = *b"PK\x06\x07";
const ZIP64_FIELD: u16 = 1;
const IS_ENCRYPTED: u16 = 1;
/// The sizes and the checksum follow the data.
const HAS_DESCRIPTOR: u16 = 1 << 3;
/// The end record, and the longest comment after it.
const TAIL_BYTES: u64 = 22 + 0xffff;

/// What a local header and a central one have in common.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Common {
    version: U16,
    flags: U16,
    method: U16,
    modified: U32,
    crc: U32,
    packed_len: U32,
    len: U32,
    name_len: U16,
    extra_len: U16,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Local {
    magic: [u8; 4],
    common: Common,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Central {
    magic: [u8; 4],
    made_by: U16,
    common: Common,
    comment_len: U16,
    piece: U16,
    attributes: [u8; 6],
    offset: U32,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct End {
    magic: [u8; 4],
    last_piece: U16,
    piece: U16,
    count_here: U16,
    count: U16,
    len: U32,
    offset: U32,
    comment_len: U16,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Locator {
    magic: [u8; 4],
    piece: U32,
    offset: U64,
    pieces: U32,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct End64 {
    magic: [u8; 4],
    record_len: U64,
    versions: U32,
    last_piece: U32,
    piece: U32,
    count_here: U64,
    count: U64,
    len: U64,
    offset: U64,
}

/// What a member must unpack to.
#[derive(Clone, Copy)]
pub(super) struct Content {
    pub len: u64,
    pub crc: u32,
}

pub(super) struct Entry {
    pub path: Vec<u8>,
    pub method: u16,
    pub packed_len: u64,
    /// `None` if it was stated only in the part of the zip that is lost.
    pub content: Option<Content>,
    flags: u16,
    header_offset: u64,
}

impl Entry {
    /// Reads the name and the extra fields after a header. Also returns what is left of the ZIP64
    /// field, which holds each number that did not fit the header, in order.
    fn read(common: &Common, input: &mut Input) -> io::Result<(Self, Vec<u8>)> {
        let path = read_bytes(input, common.name_len)?;
        let extra = read_bytes(input, common.extra_len)?;
        let mut wide = zip64_field(&extra).unwrap_or_default();
        let content = Content { len: widen(common.len, &mut wide), crc: common.crc.get() };
        let entry = Self {
            path,
            method: common.method.get(),
            packed_len: widen(common.packed_len, &mut wide),
            content: Some(content),
            flags: common.flags.get(),
            header_offset: 0,
        };
        Ok((entry, wide.to_vec()))
    }

    pub fn is_directory(&self) -> bool {
        self.path.ends_with(b"/") && self.content.is_some_and(|content| content.len == 0)
    }

    pub fn is_encrypted(&self) -> bool {
        self.flags & IS_ENCRYPTED != 0
    }

    pub fn data_offset(&self, zip: &Arc<dyn Device>) -> Result<u64> {
        let mut header = Local { magic: [0; 4], common: zerocopy::FromZeros::new_zeroed() };
        let is_read = zip.read_exact_at(header.as_mut_bytes(), self.header_offset).is_ok();
        if !is_read || header.magic != LOCAL_MAGIC {
            fail!(Corrupt, "its header is damaged or missing");
        }
        let Common { name_len, extra_len, .. } = header.common;
        let lengths = [size_of::<Local>() as u64, name_len.get().into(), extra_len.get().into()];
        Ok(lengths.into_iter().fold(self.header_offset, u64::saturating_add))
    }
}

fn record<T: FromBytes + IntoBytes>(input: &mut Input) -> io::Result<T> {
    let mut record = T::new_zeroed();
    input.read_exact(record.as_mut_bytes()).map(|()| record)
}

fn read_bytes(input: &mut Input, len: U16) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; len.get().into()];
    input.read_exact(&mut bytes).map(|()| bytes)
}

fn zip64_field(mut extra: &[u8]) -> Option<&[u8]> {
    loop {
        let ([id, len], rest) = <[U16; 2]>::read_from_prefix(extra).ok()?;
        let field;
        (field, extra) = rest.split_at_checked(len.get().into())?;
        if id == ZIP64_FIELD {
            return Some(field);
        }
    }
}

fn widen(narrow: U32, wide: &mut &[u8]) -> u64 {
    match U64::read_from_prefix(wide) {
        Ok((number, rest)) if narrow == u32::MAX => {
            *wide = rest;
            number.get()
        }
        _ => narrow.get().into(),
    }
}

fn locate(pieces: &Pieces, piece: u32, offset: u64) -> io::Result<u64> {
    let start = pieces.starts.get(to_usize(piece)).ok_or_else(|| invalid("a piece is missing"))?;
    Ok(start.saturating_add(offset))
}

/// Where the central directory is, and how many entries it has.
fn find_directory(pieces: &Pieces) -> io::Result<(Span, u64)> {
    let at = |offset| Input::at(Arc::clone(&pieces.whole), offset);
    let tail = Span::between(0, pieces.whole.size()).last_part(TAIL_BYTES);
    let mut bytes = Vec::new();
    at(tail.start()).read_to_end(&mut bytes)?;
    let found = bytes.windows(size_of::<End>()).rposition(|end| end.starts_with(&END_MAGIC));
    let found = found.ok_or_else(|| invalid("it is cut short"))?;
    let end_offset = tail.start().saturating_add(found as u64);
    let end: End = record(&mut at(end_offset))?;
    let locator: Locator = record(&mut at(end_offset.saturating_sub(size_of::<Locator>() as u64)))?;
    let (start, len, count, record_offset) = if locator.magic == LOCATOR_MAGIC {
        let offset = locate(pieces, locator.piece.get(), locator.offset.get())?;
        let end: End64 = record(&mut at(offset))?;
        if end.magic != END64_MAGIC {
            return Err(invalid("the ZIP64 end record is missing"));
        }
        (locate(pieces, end.piece.get(), end.offset.get())?, end.len.get(), end.count.get(), offset)
    } else {
        let start = locate(pieces, end.piece.get().into(), end.offset.get().into())?;
        (start, end.len.get().into(), end.count.get().into(), end_offset)
    };
    // This also rejects the end record of a zip that is stored inside one that is cut short.
    let directory = Span::new(start, len).filter(|directory| directory.end() == record_offset);
    Ok((directory.ok_or_else(|| invalid("it is not where the end record says"))?, count))
}

fn central_entry(pieces: &Pieces, input: &mut Input) -> io::Result<Entry> {
    let header: Central = record(input)?;
    if header.magic != CENTRAL_MAGIC {
        return Err(invalid("an entry is damaged"));
    }
    let (entry, wide) = Entry::read(&header.common, input)?;
    read_bytes(input, header.comment_len)?;
    let mut wide = wide.as_slice();
    let offset = widen(header.offset, &mut wide);
    let piece = match U32::read_from_prefix(wide) {
        Ok((piece, _)) if header.piece == u16::MAX => piece.get(),
        _ => header.piece.get().into(),
    };
    Ok(Entry { header_offset: locate(pieces, piece, offset)?, ..entry })
}

/// The members according to the central directory.
pub(super) fn read_central(pieces: &Pieces) -> Result<Vec<Entry>> {
    let failed = |cause| error!(Corrupt, "its directory cannot be read: {cause}");
    let (directory, count) = find_directory(pieces).map_err(failed)?;
    check_count(to_usize(count))?;
    let mut input = Input::at(Arc::clone(&pieces.whole), directory.start());
    let mut entries = Vec::new();
    while input.position() < directory.end() {
        entries.push(central_entry(pieces, &mut input).map_err(failed)?);
        check_count(entries.len())?;
    }
    // Members that share their data could unpack to any size.
    let packed = entries.iter().map(|entry| entry.packed_len).fold(0, u64::saturating_add);
    if packed > pieces.whole.size() || (entries.len() as u64) < count {
        fail!(Corrupt, "its directory does not fit its members");
    }
    Ok(entries)
}

/// The members that can be found from the start, for a zip without a usable directory.
pub(super) fn read_local(zip: &Arc<dyn Device>) -> Result<Vec<Entry>> {
    let mut offset = if starts_with(zip, FIRST_PIECE_MAGIC) { 4 } else { 0 };
    let mut entries = Vec::new();
    loop {
        let mut input = Input::at(Arc::clone(zip), offset);
        let header = record::<Local>(&mut input).ok().filter(|header| header.magic == LOCAL_MAGIC);
        let Some(Ok((mut entry, _))) = header.map(|header| Entry::read(&header.common, &mut input))
        else {
            return Ok(entries);
        };
        entry.header_offset = offset;
        offset = input.position().saturating_add(entry.packed_len);
        if entry.flags & HAS_DESCRIPTOR != 0 {
            let end = find_descriptor(&mut input);
            (entry.packed_len, offset) = end.unwrap_or((u64::MAX, u64::MAX));
            entry.content = None;
        }
        entries.push(entry);
        check_count(entries.len())?;
    }
}

/// Finds the end of data whose length follows it. Returns that length, and the next header's offset.
fn find_descriptor(input: &mut Input) -> Option<(u64, u64)> {
    use std::io::{BufRead, Seek, SeekFrom};

    let start = input.position();
    loop {
        input.skip_until(b'P').ok().filter(|&len| len > 0)?;
        let after = input.position();
        let len = after.saturating_sub(start).saturating_sub(1);
        // The rest of the signature and the CRC-32 come before the low half of the length.
        if let [b'K', 7, 8, _, _, _, _, low @ ..] = input.array::<11>().ok()?
            && u64::from(u32::from_le_bytes(low)) == len & u64::from(u32::MAX)
        {
            // The other numbers take 4 bytes, or 12 with ZIP64.
            let short_end = input.position().saturating_add(4);
            let is_short = input.array::<8>().is_ok_and(|rest| rest.ends_with(&LOCAL_MAGIC));
            return Some((len, short_end.saturating_add(if is_short { 0 } else { 8 })));
        }
        input.seek(SeekFrom::Start(after)).ok()?;
    }
}
