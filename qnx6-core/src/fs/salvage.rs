//! Reads all of a file that can be read, and notes the rest.

use std::io::{self, Write};
use std::ops::Range;

use sha2::{Digest, Sha256};

use super::{File, Location};
use crate::bytes::{prefix_mut, split_mut, to_usize};
use crate::device::read_around_errors;
use crate::span::{Span, append_range};
use crate::{Error, Result};

const BUFFER: u64 = 128 << 10;
const LARGEST_LENT: u64 = 4 << 20;
const RANGES_SHOWN: usize = 32;

record! {
    /// The parts of a file that could not be read.
    #[derive(Clone, Debug, Default)]
    #[must_use = "a file with losses must not pass for a whole one"]
    pub struct Losses {
        /// Byte ranges of the file, in order.
        ranges: Vec<Range<u64>> => as_slice -> &[Range<u64>],
    }
    hidden {
        cause: Option<Error>,
        has_odd_holes: bool,
    }
}

impl Losses {
    fn add(&mut self, bytes: Span, cause: impl FnOnce() -> Error) {
        self.cause.get_or_insert_with(cause);
        append_range(&mut self.ranges, bytes.range());
    }

    /// Adds the losses of a later part of the file.
    #[cfg(feature = "host")]
    pub(crate) fn append(&mut self, later: Self) {
        self.has_odd_holes |= later.has_odd_holes;
        if let Some(cause) = later.cause {
            later.ranges.into_iter().for_each(|range| self.add(range.into(), || cause.clone()));
        }
    }

    /// A warning if the file has holes though its volume is not marked as having any. They read as
    /// zeros, as the format says. If the volume also has used blocks that no file names, the holes
    /// are erased pointers, and are among the [ranges](Self::ranges) instead.
    pub fn doubt(&self) -> Option<Error> {
        let cause =
            "it has holes, though the volume is not marked as sparse, so blocks may be lost";
        self.has_odd_holes.then(|| {
            error!(Corrupt, "{cause}")
                .with_remedy(crate::Remedy::Check)
                .with_diagnostic(crate::Diagnostic::UnexpectedHoles)
        })
    }

    /// An error that lists the ranges and the first cause, unless the file was whole.
    pub fn error(&self) -> Option<Error> {
        let cause = self.cause.clone()?;
        let (shown, further) = self.ranges.split_at(self.ranges.len().min(RANGES_SHOWN));
        let words =
            |range: &Range<u64>| Some(format!("{}-{}", range.start, range.clone().next_back()?));
        let mut list = shown.iter().filter_map(words).collect::<Vec<_>>().join(", ");
        if !further.is_empty() {
            list = format!("{list} and {} more ranges", further.len());
        }
        Some(cause.within(format_args!("bytes {list} are unreadable, and given as zeros")))
    }
}

/// The next part of a file.
pub(crate) enum Piece<'a> {
    Bytes(&'a [u8]),
    /// A hole, or a range that is lost.
    Zeros(u64),
}

/// A range of a file that is stored throughout, or else one gap.
#[cfg(feature = "host")]
pub(crate) struct Part {
    bytes: Span,
    gap: Option<Location>,
}

#[cfg(feature = "host")]
impl Part {
    pub fn start(&self) -> u64 {
        self.bytes.start()
    }
}

/// The SHA-256 of a file's pieces.
#[derive(Default)]
pub(crate) struct Hasher(Sha256);

impl Hasher {
    pub fn add(&mut self, piece: &Piece<'_>) -> io::Result<()> {
        match piece {
            Piece::Bytes(bytes) => self.write_all(bytes),
            Piece::Zeros(len) => write_zeros(self, *len),
        }
    }

    pub fn finish(self) -> [u8; 32] {
        self.0.finalize().into()
    }
}

impl Write for Hasher {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) fn write_zeros(out: &mut dyn Write, len: u64) -> io::Result<()> {
    static ZEROS: [u8; 1 << 16] = [0; 1 << 16];
    let mut pieces = Span::between(0, len).pieces(16);
    pieces.try_for_each(|piece| out.write_all(ZEROS.get(..to_usize(piece.len())).unwrap_or(&ZEROS)))
}

impl File {
    /// Writes the whole file, with zeros for what cannot be read. It fails only if `out` does.
    ///
    /// Holes are written as zeros, so compare an untrusted file's size with [`Self::stored_len`] first.
    pub fn copy_to(&self, out: &mut dyn Write) -> Result<Losses> {
        let copied = self.salvage(false, &mut |_, piece| match piece {
            Piece::Bytes(bytes) => out.write_all(bytes),
            Piece::Zeros(len) => write_zeros(out, len),
        });
        copied.map_err(|error| Error::io("cannot write", error))
    }

    /// Hands the file to `sink` in order, with each piece's offset. Set `lend` only if the bytes go
    /// straight to a system call.
    pub(crate) fn salvage(
        &self,
        mut lend: bool,
        sink: &mut dyn FnMut(u64, Piece<'_>) -> io::Result<()>,
    ) -> io::Result<Losses> {
        let mut losses = Losses::default();
        let mut buf = vec![0; to_usize(self.len().min(BUFFER))];
        let mut rest = self.bytes();
        while !rest.is_empty() {
            let (stored, place) = self.locate(rest.first(LARGEST_LENT));
            let done = if !matches!(place, Location::Stored(_)) {
                let (gap, place) = self.locate(rest);
                self.note_gap(gap, place, &mut losses);
                sink(gap.start(), Piece::Zeros(gap.len()))?;
                gap.len()
            } else if lend
                && stored.len() >= rest.len().min(BUFFER)
                && let Some(bytes) = self.lend(stored.start(), to_usize(stored.len()))
            {
                // The image may have shrunk. An ordinary read then reports that; any other error recurs.
                lend = sink(stored.start(), Piece::Bytes(bytes)).is_ok();
                if lend { stored.len() } else { 0 }
            } else {
                let filled = self.gather(&mut buf, rest.first(BUFFER), &mut losses);
                sink(rest.start(), Piece::Bytes(prefix_mut(&mut buf, filled)))?;
                filled
            };
            rest = rest.skip(done);
        }
        Ok(losses)
    }

    /// The [doubt](Losses::doubt) that copying it would give. It reads only the file's pointers.
    pub fn doubt(&self) -> Option<Error> {
        let is_hole = |extent: super::Extent| extent.kind() == super::ExtentKind::Hole;
        let has_odd_holes = !self.files.usage().allows_holes && self.extents().any(is_hole);
        Losses { has_odd_holes, ..Losses::default() }.doubt()
    }

    fn note_gap(&self, gap: Span, place: Location, losses: &mut Losses) {
        match place {
            Location::Lost(fault) => losses.add(gap, || fault.into()),
            _ => losses.has_odd_holes = !self.files.usage().allows_holes,
        }
    }

    /// Cuts the file into parts that can be read in parallel: gaps of any size, and up to `most`
    /// stored bytes, which must be whole blocks.
    #[cfg(feature = "host")]
    pub(crate) fn parts(&self, most: u64) -> impl Iterator<Item = Part> {
        let mut rest = self.bytes();
        std::iter::from_fn(move || {
            let wanted = rest.first(most);
            let mut unstored = wanted;
            while !unstored.is_empty()
                && let (stored, Location::Stored(_)) = self.locate(unstored)
            {
                unstored.take(stored.len());
            }
            let mut part = Part { bytes: wanted.before(unstored.start()), gap: None };
            if part.bytes.is_empty() && !rest.is_empty() {
                let (bytes, place) = self.locate(rest);
                // A failing medium may answer differently the second time.
                part = match place {
                    Location::Stored(_) => Part { bytes: bytes.first(most), gap: None },
                    gap => Part { bytes, gap: Some(gap) },
                };
            }
            (!rest.take(part.bytes.len()).is_empty()).then_some(part)
        })
    }

    /// As [`Self::salvage`], for one part.
    #[cfg(feature = "host")]
    pub(crate) fn salvage_part<'b>(
        &self,
        part: &Part,
        buf: &'b mut Vec<u8>,
    ) -> (Piece<'b>, Losses) {
        let mut losses = Losses::default();
        if let Some(place) = part.gap.clone() {
            self.note_gap(part.bytes, place, &mut losses);
            return (Piece::Zeros(part.bytes.len()), losses);
        }
        *buf = vec![0; to_usize(part.bytes.len())];
        let unread = part.bytes.skip(self.gather(buf, part.bytes, &mut losses));
        if !unread.is_empty() {
            losses.add(unread, || error!(Unreadable, "the pointers to them can be read no longer"));
        }
        (Piece::Bytes(buf), losses)
    }

    /// Reads a range into `buf`, up to the first run that is not stored. Returns how much that was.
    fn gather(&self, mut buf: &mut [u8], wanted: Span, losses: &mut Losses) -> u64 {
        let mut rest = wanted;
        while !rest.is_empty() {
            let (bytes, Location::Stored(address)) = self.locate(rest) else { break };
            let (piece, after) = split_mut(buf, bytes.len());
            let filesystem = self.files.filesystem();
            read_around_errors(filesystem.device(), piece, address, &mut |start, len, cause| {
                let lost = bytes.skip(start as u64).first(len as u64);
                losses.add(lost, || {
                    filesystem.read_error(address.saturating_add(start as u64), cause)
                });
            });
            (buf, rest) = (after, rest.skip(bytes.len()));
        }
        wanted.offset_of(rest.start())
    }
}
