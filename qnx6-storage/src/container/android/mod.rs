//! Android's sparse image: a list of chunks, each of which is stored bytes, a repeated word or a gap.
//!
//! A gap reads as zeros, as it does after `simg2img`. What follows a cut or a damaged chunk is
//! unreadable.

mod checksum;
mod chunks;

use std::ffi::OsStr;
use std::io;
use std::sync::Arc;

use chunks::{Chunk, Content, Header, Listing};

use super::folder::Location;
use super::format::{Context, Layer};
use super::stored::damaged;
use super::transfer::Transfer;
use crate::device::Device;
use crate::limits::SPARSE_CHUNKS;
use crate::{Error, Result};

/// The most files that one image is looked for in.
const MAX_PIECES: usize = 1024;

/// One file of an image.
struct Piece {
    file: Arc<dyn Device>,
    listing: Listing,
}

struct Sparse {
    size: u64,
    pieces: Vec<Piece>,
}

pub(super) fn open(file: Arc<dyn Device>, location: &Location, _: &Context) -> Result<Layer> {
    open_pieces(file, location).map_err(|error| error.within("the Android sparse image"))
}

fn open_pieces(file: Arc<dyn Device>, location: &Location) -> Result<Layer> {
    let header = Header::read(&file)?;
    let own = Piece { listing: Listing::read(&file, &header, SPARSE_CHUNKS)?, file };
    let mut warnings = Vec::new();
    let pieces = with_other_pieces(own, &header, location, &mut warnings)?;
    for Piece { file, listing } in &pieces {
        warnings.extend(listing.damage.clone());
        warnings.extend(checksum::verify(file, listing).err());
    }
    // A piece of a cut image looks like a whole image with gaps, so only the user can tell.
    let lacks_start = pieces.first().is_some_and(|piece| piece.listing.extent().start() > 0);
    let lacks_end = numbered(&location.name).is_some()
        && pieces.last().is_some_and(|piece| piece.listing.extent().end() < header.size());
    let notes = Vec::from_iter((lacks_start || lacks_end).then(|| {
        error!(
            InvalidInput,
            "this Android sparse image starts or ends with a gap, which reads as zeros; if it was cut into several files, check that all are there"
        )
    }));
    let device = Arc::new(Sparse { size: header.size(), pieces });
    Ok(Layer { notes, ..Layer::new("android-sparse", device, warnings) })
}

/// Splits a name such as `system.img_sparsechunk.2` before its final number.
fn numbered(name: &OsStr) -> Option<(&str, u64)> {
    let name = name.to_str()?;
    let stem = name.trim_end_matches(|c: char| c.is_ascii_digit());
    let number = name.strip_prefix(stem)?.parse().ok()?;
    stem.ends_with('.').then_some((stem, number))
}

/// `simg2simg` cuts an image into numbered files. Each has the size of the whole disk, with gaps in
/// place of what the others hold, so one that was read alone would give zeros for those parts.
/// Numbered files whose contents do not follow one another are separate images.
fn with_other_pieces(
    own: Piece,
    header: &Header,
    location: &Location,
    warnings: &mut Vec<Error>,
) -> Result<Vec<Piece>> {
    let Some((stem, own_number)) = numbered(&location.name) else { return Ok(vec![own]) };
    let mut chunks_left = SPARSE_CHUNKS.saturating_sub(own.listing.chunks.len());
    let mut pieces = Vec::new();
    for name in location.visible_names()? {
        let sibling = numbered(&name).filter(|&(other, _)| other == stem && name != location.name);
        let Some((_, number)) = sibling else { continue };
        let Ok(Some(peeked)) = location.peek(&name) else { continue };
        let Ok(other) = Header::read(&peeked) else { continue };
        if other.size() != header.size() {
            continue;
        }
        let listing = Listing::read(&peeked, &other, chunks_left)?;
        if listing.extent().overlaps(own.listing.extent()) {
            return Ok(vec![own]);
        } else if pieces.len() >= MAX_PIECES {
            fail!(LimitExceeded, "it is cut into more than {MAX_PIECES} files");
        }
        chunks_left = chunks_left.saturating_sub(listing.chunks.len());
        pieces.extend(location.open(&name)?.map(|file| (number, Piece { file, listing })));
    }
    pieces.push((own_number, own));
    pieces.sort_by_key(|(number, _)| *number);
    let lacks_start = pieces
        .first()
        .is_some_and(|(number, first)| *number > 0 && first.listing.extent().start() > 0);
    let is_gapless = pieces.is_sorted_by(|(one, _), (next, _)| one.checked_add(1) == Some(*next));
    if lacks_start || !is_gapless {
        warnings.push(error!(
            Unreadable,
            "one of the numbered files of this Android sparse image is missing; its part reads as zeros"
        ));
    }
    if !pieces.is_sorted_by(|(_, one), (_, next)| {
        one.listing.extent().end() <= next.listing.extent().start()
    }) {
        fail!(Corrupt, "its numbered files overlap; move those of other images out of the folder");
    }
    Ok(pieces.into_iter().map(|(_, piece)| piece).collect())
}

impl Sparse {
    /// The first chunk that is no gap and ends after `offset`.
    fn next_chunk(&self, offset: u64) -> Option<(&Piece, &Chunk)> {
        self.pieces.iter().find_map(|piece| {
            let chunks = &piece.listing.chunks;
            Some((piece, chunks.get(chunks.partition_point(|chunk| chunk.span.end() <= offset))?))
        })
    }
}

impl Device for Sparse {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let mut transfer = Transfer::new(self.size, offset, buf)?;
        while let Some(offset) = transfer.next_offset() {
            let (piece, chunk) = match self.next_chunk(offset) {
                Some((piece, chunk)) if chunk.span.contains(offset) => (piece, chunk),
                next => {
                    let gap_end = next.map_or(self.size, |(_, chunk)| chunk.span.start());
                    transfer.target_before(gap_end).fill(0);
                    continue;
                }
            };
            let skipped = offset.saturating_sub(chunk.span.start());
            let target = transfer.target_before(chunk.span.end());
            match chunk.content {
                Content::Stored(start) => {
                    piece.file.read_exact_at(target, start.saturating_add(skipped))?;
                }
                Content::Fill(mut word) => {
                    word.rotate_left(crate::bytes::to_usize(skipped % 4));
                    let (words, rest) = target.as_chunks_mut();
                    words.fill(word);
                    rest.iter_mut().zip(word).for_each(|(byte, value)| *byte = value);
                }
                Content::Lost => return Err(damaged("the sparse image lacks this part")),
            }
        }
        Ok(())
    }

    fn next_data(&self, mut offset: u64) -> u64 {
        while let Some((_, chunk)) = self.next_chunk(offset) {
            if !matches!(chunk.content, Content::Fill([0, 0, 0, 0])) {
                return offset.max(chunk.span.start());
            }
            offset = chunk.span.end();
        }
        offset.max(self.size)
    }
}
