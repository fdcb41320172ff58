//! Unpacks the body of a boot image into memory. What cannot be unpacked stays unreadable.

use std::io::{self, Read};

use super::nrv2b;
use crate::bytes::to_usize;
use crate::device::Device;
use crate::span::Span;
use crate::{Error, threads};

/// What one chunk unpacks to at most.
const CHUNK: usize = 64 << 10;
/// Chunks are unpacked so many at a time, so that no more are done than the image has room for.
const CHUNKS_AT_ONCE: usize = 256;

#[derive(Clone, Copy)]
pub(super) enum Codec {
    Lzo,
    Ucl,
}

impl Codec {
    fn unpack(self, packed: &[u8], most: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; most];
        let len = match self {
            Self::Lzo => lzo::decompress_into(packed, &mut bytes).ok(),
            Self::Ucl => nrv2b::unpack(packed, &mut bytes),
        }?;
        bytes.truncate(len);
        bytes.shrink_to_fit();
        Some(bytes)
    }
}

/// An unpacked image. A range that no piece holds is an error to read.
pub(super) struct Unpacked {
    size: u64,
    /// Each with its offset, in order.
    pieces: Vec<(u64, Vec<u8>)>,
    /// Why some of it is missing or too much.
    pub damage: Option<Error>,
}

impl Unpacked {
    fn whole(bytes: Vec<u8>, size: u64, is_sound: bool) -> Self {
        let len = bytes.len() as u64;
        let damage = (!is_sound || len != size).then(|| {
            error!(Corrupt, "its compressed body is damaged, and gives {len} of {size} bytes")
        });
        Self { size, pieces: vec![(0, bytes)], damage }
    }

    /// One gzip member, which gives what lies before any damage.
    pub fn from_gzip(packed: &[u8], size: u64) -> Self {
        let (mut decoder, mut bytes) =
            (flate2::bufread::GzDecoder::new(packed), Vec::with_capacity(to_usize(size)));
        let read = decoder.by_ref().take(size).read_to_end(&mut bytes);
        // The member's own checksum is compared when its end is read.
        let is_sound = read.is_ok() && matches!(decoder.read(&mut [0]), Ok(0));
        Self::whole(bytes, size, is_sound)
    }

    pub fn from_stream(packed: &[u8], codec: Codec, size: u64) -> Self {
        let bytes = codec.unpack(packed, to_usize(size));
        let is_sound = bytes.is_some();
        Self::whole(bytes.unwrap_or_default(), size, is_sound)
    }

    /// Chunks state no unpacked size. So those before the first bad one are placed from the start
    /// of the image, and those after the last bad one from its end.
    pub fn from_chunks(packed: &[u8], codec: Codec, size: u64) -> Self {
        let (chunks, has_end) = split(packed);
        let (mut unpacked, mut total) = (Vec::<Option<Vec<u8>>>::new(), 0u64);
        let mut bad = 0usize;
        for some in chunks.chunks(CHUNKS_AT_ONCE) {
            if total > size || bad >= CHUNKS_AT_ONCE {
                break;
            }
            let mut results = vec![None; some.len()];
            threads::for_each(some.iter().zip(&mut results), |(chunk, result)| {
                *result = codec.unpack(chunk, CHUNK).filter(|bytes| !bytes.is_empty());
            });
            total = total
                .saturating_add(results.iter().flatten().map(|bytes| bytes.len() as u64).sum());
            bad = bad.saturating_add(results.iter().filter(|result| result.is_none()).count());
            unpacked.extend(results);
        }
        let reaches_end = has_end && unpacked.len() == chunks.len() && total <= size;
        let (mut rest, mut unplaced) = (Span::from(0..size), unpacked.into_iter());
        let mut pieces: Vec<_> = unplaced
            .by_ref()
            .map_while(|bytes| bytes)
            .map(|bytes| (rest.take(bytes.len() as u64).start(), bytes))
            .collect();
        for bytes in unplaced.rev().map_while(|bytes| bytes.filter(|_| reaches_end)) {
            let place = rest.last_part(bytes.len() as u64);
            rest = rest.before(place.start());
            pieces.push((place.start(), bytes));
        }
        pieces.sort_by_key(|(offset, _)| *offset);
        let is_sound = reaches_end && bad == 0 && total == size;
        let damage = (!is_sound).then(|| {
            error!(
                Corrupt,
                "its compressed body is damaged, and {} of its {size} bytes are lost",
                rest.len()
            )
        });
        Self { size, pieces, damage }
    }
}

/// The chunks of a body, and whether the mark of their end was there.
fn split(mut packed: &[u8]) -> (Vec<&[u8]>, bool) {
    let mut chunks = Vec::new();
    while let Some((len, rest)) = packed.split_first_chunk() {
        // The length is big-endian in every image.
        match rest.split_at_checked(u16::from_be_bytes(*len).into()) {
            Some(([], _)) => return (chunks, true),
            Some((chunk, rest)) => {
                chunks.push(chunk);
                packed = rest;
            }
            None => break,
        }
    }
    (chunks, false)
}

impl Device for Unpacked {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let wanted = Span::inside(self.size, offset, buf.len() as u64)?;
        let mut rest = wanted;
        while !rest.is_empty() {
            let following = self.pieces.partition_point(|(start, _)| *start <= rest.start());
            let piece = self.pieces.get(..following).and_then(<[_]>::last);
            let held = piece
                .and_then(|(start, bytes)| Some((Span::new(*start, bytes.len() as u64)?, bytes)));
            let Some((held, bytes)) = held.filter(|(held, _)| held.contains(rest.start())) else {
                return Err(io::Error::other("that part could not be unpacked"));
            };
            wanted.copy(buf, held, bytes);
            rest = rest.after(held.end());
        }
        Ok(())
    }

    fn lend(&self, offset: u64, len: usize) -> Option<&[u8]> {
        let following = self.pieces.partition_point(|(start, _)| *start <= offset);
        let (start, bytes) = self.pieces.get(..following)?.last()?;
        crate::bytes::slice(bytes, to_usize(offset.checked_sub(*start)?), len)
    }
}
