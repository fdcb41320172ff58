//! Reads one piece of a disk for a search, or many on every core.
//!
//! A piece gives the same result whichever thread reads it, so a search does too.

use std::io;

use super::{marks, remains};
use crate::bytes::{is_all, prefix_mut, to_usize};
use crate::device::{Device, read_around_errors};
use crate::span::Span;
use crate::threads;

/// Small enough to stay in the processor's cache between being read and being searched.
pub(super) const PIECE: u64 = 256 << 10;
pub(super) const SECTOR: u64 = 512;
const PAGE: usize = 4096;
/// A magic number or a header that starts in one piece may reach this far into the next.
pub(super) const OVERLAP: u64 = 512;
/// How many consecutive pieces one thread reads.
const PIECES_A_JOB: usize = 8;
/// Read-ahead stops at a piece with more magic numbers than this, which bounds the memory.
const MAX_MARKS_AHEAD: usize = 512;

/// What a piece holds.
pub(super) struct Piece {
    pub span: Span,
    /// Neither zeros nor erased flash.
    pub filled: Vec<Span>,
    /// The sectors that start with inodes.
    pub inodes: Vec<Span>,
    /// Each sector that failed.
    pub lost: Vec<Span>,
    pub first_error: Option<io::Error>,
    /// The offsets of magic numbers.
    pub marks: Vec<u64>,
    /// Whether it was searched for the headers of other filesystems, and none starts in it.
    pub is_headerless: bool,
}

impl Piece {
    /// Headers are looked for only if the piece starts at `headers_from` or later.
    pub fn read(device: &dyn Device, span: Span, headers_from: u64, storage: &mut Vec<u8>) -> Self {
        let overlap = Span::between(span.end(), device.size()).first(OVERLAP);
        let wanted = Span::between(span.start(), overlap.end());
        let bytes = page_aligned(storage, wanted.len());
        let (mut lost, mut first_error) = (Vec::new(), None);
        read_around_errors(device, bytes, span.start(), &mut |start, len, error| {
            let failed = span.skip(start as u64).first(len as u64);
            if !failed.is_empty() {
                first_error.get_or_insert(error);
                lost.push(failed);
            }
        });
        let filled: Vec<Span> = filled_runs(span, bytes).collect();
        let searched = if filled.is_empty() { &[][..] } else { &*bytes };
        let marks = marks::positions(searched).map(|position| wanted.skip(position as u64).start());
        let marks = marks.filter(|&offset| span.contains(offset)).collect();
        let is_headerless =
            span.start() >= headers_from && lost.is_empty() && lacks_header(bytes, span.len());
        let sectors = span.range().step_by(to_usize(SECTOR)).zip(searched.chunks(to_usize(SECTOR)));
        let inodes = sectors.filter(|(_, sector)| remains::starts_with_inodes(sector));
        let inodes = Span::merged(inodes.map(|(start, _)| span.after(start).first(SECTOR)));
        Self { span, filled, inodes, lost, first_error, marks, is_headerless }
    }

    /// Reads the pieces of a range in parallel. Returns them in order, up to the first that has a
    /// read error or too many magic numbers.
    pub fn read_ahead(
        device: &dyn Device,
        mut range: Span,
        headers_from: u64,
    ) -> impl Iterator<Item = Self> {
        let spans = std::iter::from_fn(|| Some(range.take(PIECE)).filter(|span| !span.is_empty()));
        let mut slots: Vec<(Span, Option<Self>)> = spans.map(|span| (span, None)).collect();
        let _stopped = threads::share(slots.chunks_mut(PIECES_A_JOB), |job| {
            let mut storage = Vec::new();
            job.iter_mut().try_for_each(|(span, slot)| {
                let piece = Self::read(device, *span, headers_from, &mut storage);
                let is_plain = piece.lost.is_empty() && piece.marks.len() <= MAX_MARKS_AHEAD;
                *slot = is_plain.then_some(piece);
                if is_plain { Ok(()) } else { Err(()) }
            })
        });
        slots.into_iter().map_while(|(_, piece)| piece)
    }
}

#[cfg(feature = "ifs")]
fn lacks_header(bytes: &[u8], len: u64) -> bool {
    super::headers::first(bytes, to_usize(len)).is_none()
}

/// This build looks for no headers.
#[cfg(not(feature = "ifs"))]
fn lacks_header(_bytes: &[u8], _len: u64) -> bool {
    false
}

/// The kernel copies faster to the start of a page.
#[expect(clippy::arithmetic_side_effects, reason = "`len` is about a piece at most")]
fn page_aligned(storage: &mut Vec<u8>, len: u64) -> &mut [u8] {
    storage.resize(storage.len().max(to_usize(len) + PAGE), 0);
    let padding = storage.as_ptr().align_offset(PAGE).min(PAGE);
    let (_padding, aligned) = storage.split_at_mut(padding);
    prefix_mut(aligned, len)
}

/// The runs of sectors in a piece that are neither zeros nor erased flash.
fn filled_runs(piece: Span, bytes: &[u8]) -> impl Iterator<Item = Span> {
    let is_blank =
        |sector: &[u8]| matches!(sector, [fill @ (0 | 0xFF), ..] if is_all(sector, *fill));
    let mut sectors = (0u64..).step_by(to_usize(SECTOR)).zip(bytes.chunks(to_usize(SECTOR)));
    let runs = std::iter::from_fn(move || {
        let (start, _) = sectors.find(|(_, sector)| !is_blank(sector))?;
        let end = sectors.find(|(_, sector)| is_blank(sector)).map_or(piece.len(), |(end, _)| end);
        Some(piece.part(Span::between(start, end)))
    });
    runs.filter(|run| !run.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeros_and_erased_flash_are_blank() {
        let bytes = [[0; 512], [0xFF; 512], [1; 512], [0; 512], [2; 512], [0xFF; 512]].concat();
        let filled: Vec<Span> = filled_runs(Span::between(10, 3082), &bytes).collect();
        assert_eq!(filled, [1034..1546, 2058..2570].map(Span::from));
    }
}
