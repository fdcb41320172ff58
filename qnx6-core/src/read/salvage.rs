//! Reads all of a file that can be read, and notes the rest.

use std::fmt::Write as _;
use std::io::{self, Write};
use std::ops::Range;

use super::File;
use crate::bytes::{split_mut, to_usize};
use crate::device::read_around_errors;
use crate::tree::{Blocks, Place};
use crate::{Error, Result};

const BUFFER: u64 = 128 << 10;
const LOAN: u64 = 4 << 20;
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
    fn add(&mut self, range: Range<u64>, cause: impl FnOnce() -> Error) {
        self.cause.get_or_insert_with(cause);
        match self.ranges.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => self.ranges.push(range),
        }
    }

    /// A warning if the file has holes though its volume is not marked as having any. They read as
    /// zeros, as the format says, but erased flash looks the same.
    pub fn doubt(&self) -> Option<Error> {
        let cause =
            "it has holes, though the volume is not marked as sparse, so blocks may be lost";
        self.has_odd_holes.then(|| error!(Corrupt, "{cause}").with_remedy(crate::Remedy::Check))
    }

    /// An error that lists the ranges and the first cause, unless the file was whole.
    pub fn error(&self) -> Option<Error> {
        let mut list = String::new();
        for range in self.ranges.iter().take(RANGES_SHOWN) {
            let comma = if list.is_empty() { "" } else { ", " };
            let _ = write!(list, "{comma}{}-{}", range.start, range.end.saturating_sub(1));
        }
        if self.ranges.len() > RANGES_SHOWN {
            let _ =
                write!(list, " and {} more ranges", self.ranges.len().saturating_sub(RANGES_SHOWN));
        }
        Some(
            self.cause
                .clone()?
                .within(format_args!("bytes {list} are unreadable, and given as zeros")),
        )
    }
}

/// The next part of a file.
pub(crate) enum Piece<'a> {
    Bytes(&'a [u8]),
    /// A hole, or a range that is lost.
    Zeros(u64),
}

pub(crate) fn write_zeros(out: &mut dyn Write, mut len: u64) -> io::Result<()> {
    static ZEROS: [u8; 64 << 10] = [0; 64 << 10];
    while len > 0 {
        let piece = ZEROS.get(..to_usize(len)).unwrap_or(&ZEROS);
        out.write_all(piece)?;
        len = len.saturating_sub(piece.len() as u64);
    }
    Ok(())
}

impl File {
    /// Writes the whole file, with zeros for what cannot be read. It fails only if `out` does.
    ///
    /// Holes are spelled out, so compare an untrusted file's size with [`Self::stored_len`] first.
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
        let blocks = &self.volume.view().blocks;
        let size = blocks.size();
        let mut losses = Losses::default();
        let mut buf = vec![0; to_usize(self.len().min(BUFFER))];
        let mut offset = 0;
        while offset < self.len() {
            let left = self.len().saturating_sub(offset);
            let run = self.run_at(size.index(offset), size.blocks_for(left.min(LOAN)));
            let mut len = size.bytes(run.count).min(left);
            if !matches!(run.place, Place::Stored(_)) {
                let run = self.run_at(size.index(offset), size.blocks_for(left));
                len = size.bytes(run.count).min(left);
                if let Place::Lost(fault) = run.place {
                    losses.add(offset..offset.saturating_add(len), || fault.into());
                } else {
                    losses.has_odd_holes = !self.volume.superblock().allows_holes();
                }
                sink(offset, Piece::Zeros(len))?;
            } else if lend
                && len >= left.min(BUFFER)
                && let Some(bytes) = self.lend(offset, to_usize(len))
            {
                if sink(offset, Piece::Bytes(bytes)).is_err() {
                    // The image may have shrunk. Reading it will tell, or else the error returns.
                    (lend, len) = (false, 0);
                }
            } else {
                let filled = self.gather(split_mut(&mut buf, left).0, offset, &mut losses);
                len = filled.len() as u64;
                sink(offset, Piece::Bytes(filled))?;
            }
            offset = offset.saturating_add(len);
        }
        Ok(losses)
    }

    /// Fills `buf` from stored runs, up to the first run that is not stored.
    fn gather<'b>(&self, buf: &'b mut [u8], offset: u64, losses: &mut Losses) -> &'b [u8] {
        let blocks = &self.volume.view().blocks;
        let size = blocks.size();
        let mut filled = 0u64;
        loop {
            let (at, rest) = (offset.saturating_add(filled), split_mut(buf, filled).1);
            if rest.is_empty() {
                break;
            }
            let run = self.run_at(size.index(at), size.blocks_for(rest.len() as u64));
            let Place::Stored(block) = run.place else { break };
            let piece = split_mut(rest, size.bytes(run.count)).0;
            let address = blocks.geometry.address(block);
            read_around_errors(&blocks.device, piece, address, &mut |start, len, error| {
                let (block, start) =
                    (block.plus(size.index(start as u64)), at.saturating_add(start as u64));
                losses.add(start..start.saturating_add(len as u64), || {
                    Blocks::unreadable(block, error)
                });
            });
            filled = filled.saturating_add(piece.len() as u64);
        }
        split_mut(buf, filled).0
    }
}
