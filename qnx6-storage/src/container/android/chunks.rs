//! Reads the header and the list of chunks of one Android sparse file.

use zerocopy::FromBytes;
use zerocopy::little_endian::{U16, U32};

use super::super::grid::MAX_DISK_BYTES;
use super::super::stored::{self, cannot_read};
use crate::device::Device;
use crate::limits::SPARSE_CHUNKS;
use crate::span::Span;
use crate::{Error, Result};

const MAGIC: u32 = 0xED26_FF3A;

// Kinds of chunk.
const RAW: u16 = 0xCAC1;
const FILL: u16 = 0xCAC2;
const DONT_CARE: u16 = 0xCAC3;
const CRC32: u16 = 0xCAC4;

#[derive(FromBytes)]
#[repr(C)]
pub(super) struct Header {
    magic: U32,
    major_version: U16,
    _minor_version: U16,
    len: U16,
    chunk_header_len: U16,
    block_size: U32,
    blocks: U32,
    chunks: U32,
    /// Of the whole disk, or 0 for none.
    checksum: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct ChunkHeader {
    kind: U16,
    _reserved: U16,
    blocks: U32,
    /// In the file, with this header.
    len: U32,
}

pub(super) struct Chunk {
    pub span: Span,
    pub content: Content,
}

#[derive(Clone, Copy)]
pub(super) enum Content {
    /// At this offset of the file.
    Stored(u64),
    Fill([u8; 4]),
    /// The file is cut short or damaged before it describes this part.
    Lost,
}

/// The CRC-32 of the disk's bytes before `end`.
pub(super) struct Checksum {
    pub end: u64,
    pub value: u32,
}

pub(super) struct Listing {
    pub block_size: u64,
    /// In the order of the disk. Gaps are left out.
    pub chunks: Vec<Chunk>,
    pub checksums: Vec<Checksum>,
    pub damage: Option<Error>,
}

impl Header {
    pub fn read(file: &dyn Device) -> Result<Self> {
        let header: Self = stored::header(file, 0)?;
        if header.major_version.get() != 1 {
            fail!(Unsupported, "it is of version {}, which is not read", header.major_version);
        }
        let is_sound = header.magic.get() == MAGIC
            && usize::from(header.len) >= size_of::<Self>()
            && usize::from(header.chunk_header_len) >= size_of::<ChunkHeader>()
            && header.block_size.get().is_multiple_of(4)
            && (1..=MAX_DISK_BYTES).contains(&header.size());
        if !is_sound {
            fail!(Corrupt, "its header is damaged");
        }
        Ok(header)
    }

    pub fn size(&self) -> u64 {
        self.bytes(self.blocks)
    }

    fn bytes(&self, blocks: U32) -> u64 {
        // The product of two 32-bit numbers always fits.
        u64::from(blocks).saturating_mul(self.block_size.into())
    }
}

impl Listing {
    pub fn read(file: &dyn Device, header: &Header, max_chunks: usize) -> Result<Self> {
        if crate::bytes::to_usize(header.chunks) > max_chunks {
            fail!(LimitExceeded, "it has more than {SPARSE_CHUNKS} chunks");
        }
        let block_size = header.block_size.into();
        let mut listing =
            Self { block_size, chunks: Vec::new(), checksums: Vec::new(), damage: None };
        let mut unlisted = Span::between(0, header.size());
        if let Err(damage) = listing.read_chunks(file, header, &mut unlisted) {
            listing.damage = Some(damage.within("the Android sparse image"));
            if !unlisted.is_empty() {
                listing.chunks.push(Chunk { span: unlisted, content: Content::Lost });
            }
        } else if header.checksum.get() != 0 {
            listing.checksums.push(Checksum { end: header.size(), value: header.checksum.get() });
        }
        Ok(listing)
    }

    fn read_chunks(
        &mut self,
        file: &dyn Device,
        header: &Header,
        unlisted: &mut Span,
    ) -> Result<()> {
        let mut position = u64::from(header.len);
        for _ in 0..header.chunks.get() {
            let damaged = move || error!(Corrupt, "its chunk at byte {position} is damaged");
            let chunk: ChunkHeader =
                stored::record(file, position).map_err(cannot_read("all of its chunks"))?;
            let whole = Span::new(position, chunk.len.into()).ok_or_else(damaged)?;
            let body = whole.skip(header.chunk_header_len.into());
            let word = || stored::record(file, body.start()).map_err(cannot_read("its last chunk"));
            let len = header.bytes(chunk.blocks);
            if len > unlisted.len() || whole.len() < header.chunk_header_len.into() {
                return Err(damaged());
            }
            let content = match (chunk.kind.get(), body.len()) {
                (RAW, stored) if stored == len => Some(Content::Stored(body.start())),
                (FILL, 4) => Some(Content::Fill(word()?)),
                (DONT_CARE, 0) => None,
                (CRC32, 4) if len == 0 => {
                    let value = u32::from_le_bytes(word()?);
                    self.checksums.push(Checksum { end: unlisted.start(), value });
                    None
                }
                _ => return Err(damaged()),
            };
            let span = unlisted.take(len);
            self.chunks.extend(content.filter(|_| len > 0).map(|content| Chunk { span, content }));
            position = whole.end();
        }
        if position > file.size() {
            fail!(Unreadable, "it is cut short");
        } else if !unlisted.is_empty() {
            fail!(Corrupt, "its chunks end before its disk does");
        }
        Ok(())
    }

    /// The part of the disk from the first chunk to the last that is known to be in this file.
    pub fn extent(&self) -> Span {
        let mut known = self.chunks.iter().filter(|chunk| !matches!(chunk.content, Content::Lost));
        let first = known.next().map_or(Span::between(0, 0), |chunk| chunk.span);
        Span::between(first.start(), known.next_back().map_or(first, |chunk| chunk.span).end())
    }
}
