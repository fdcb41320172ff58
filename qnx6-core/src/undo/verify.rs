//! Decides, before anything is written, whether an undo file belongs to this image.
//!
//! Two things must hold. Each sector that the change touched must have one of the values that it
//! had during the change. And with the old values laid over it, the image must have the checksums
//! that it had at the start.

use std::collections::{BTreeMap, BTreeSet};

use super::file::{self, Index, UndoEntry, damaged};
use super::image::{PIECE_SHIFT, filler, pieces_with_data, salvage_image};
use crate::bytes::is_all;
use crate::count::Budget;
use crate::device::{Device, SECTOR};
use crate::span::Span;
use crate::span_set::SpanSet;
use crate::{Error, Layout, Result, Superblock};

/// The first old value of a range of the image.
#[derive(Clone, Copy)]
struct Original {
    bytes: Span,
    /// Where it is in the undo file, unless it is zeros.
    stored: Option<Span>,
}

/// What the entries of an undo file add up to.
#[derive(Default)]
pub(super) struct History {
    pub size: u64,
    pub is_new_file: bool,
    is_fully_sampled: bool,
    sizes: BTreeSet<u64>,
    samples: Vec<(Span, u32)>,
    touched: SpanSet,
    /// What could not be read when the samples were taken. Their checksums cover the filler.
    unread_at_start: SpanSet,
    /// What could not be read when it was overwritten.
    lost: SpanSet,
    /// Keyed by the end of each range.
    originals: BTreeMap<u64, Original>,
}

fn wrong_image(why: impl std::fmt::Display) -> Error {
    error!(InvalidInput, "the undo file is of another image, or the image has changed since: {why}")
}

impl History {
    pub fn read(file: &dyn Device, index: &Index) -> Result<Self> {
        let mut history = Self::default();
        for (number, &place) in index.records.iter().enumerate() {
            let record = file::read(file, place)?;
            for entry in UndoEntry::all_in(&record)? {
                match (entry, history.sizes.is_empty()) {
                    (UndoEntry::Start { size, is_fully_sampled, is_new_file }, true) => {
                        history = Self {
                            size,
                            is_fully_sampled,
                            is_new_file,
                            sizes: [size].into(),
                            ..history
                        };
                    }
                    (UndoEntry::Start { .. }, _) | (_, true) => {
                        return Err(damaged("its start entry is missing or repeated"));
                    }
                    (UndoEntry::Sample { bytes, checksum }, _) => {
                        history.samples.push((bytes, checksum))
                    }
                    (UndoEntry::Old { bytes, content }, _) => {
                        let Some(start) =
                            content.as_ptr().addr().checked_sub(record.as_ptr().addr())
                        else {
                            return Err(damaged("an entry lies outside its record"));
                        };
                        history
                            .add_original(bytes, Some(place.skip(start as u64).first(bytes.len())));
                    }
                    (UndoEntry::OldZeros(bytes), _) => history.add_original(bytes, None),
                    (UndoEntry::Unreadable(bytes), _) if number == 0 => {
                        history.unread_at_start.insert(bytes);
                    }
                    (UndoEntry::Unreadable(bytes), _) => _ = history.lost.insert(bytes),
                    (UndoEntry::Size(size), _) => _ = history.sizes.insert(size),
                    (UndoEntry::New { .. } | UndoEntry::NewZeros(_) | UndoEntry::End, _) => {}
                }
            }
        }
        let largest = history.sizes.last().filter(|&&size| size <= crate::format::MAX_SIZE);
        match largest.map(|size| size.next_multiple_of(512)) {
            Some(end)
                if history.touched.spans().all(|bytes| bytes.end() <= end)
                    && history.samples.len() <= 2048 =>
            {
                Ok(history)
            }
            _ => Err(damaged("its entries do not fit the image's size")),
        }
    }

    fn add_original(&mut self, bytes: Span, stored: Option<Span>) {
        for part in self.touched.insert(bytes) {
            let stored =
                stored.map(|stored| stored.skip(bytes.offset_of(part.start())).first(part.len()));
            self.originals.insert(part.end(), Original { bytes: part, stored });
        }
    }

    pub fn lost_bytes(&self) -> u64 {
        self.lost.spans().map(Span::len).sum()
    }

    /// Reads the image. Only sectors that were recorded as unreadable may fail.
    fn read_now(&self, image: &dyn Device, bytes: Span) -> Result<Vec<u8>> {
        let known = [&self.unread_at_start, &self.lost];
        salvage_image(image, bytes, |sector| known.iter().any(|set| !set.within(sector).is_empty()))
    }

    /// Whether a range had this checksum at the start, as far as that can be told.
    fn matches_sample(
        &self,
        image: &dyn Device,
        file: &dyn Device,
        bytes: Span,
        checksum: u32,
    ) -> Result<bool> {
        // The checksum covers the bytes of a sector that failed only later, and they are gone.
        if self.lost.within(bytes).iter().any(|&lost| self.unread_at_start.within(lost) != [lost]) {
            return Ok(true);
        }
        let mut content = self.original(image, file, bytes)?;
        for unread in self.unread_at_start.within(bytes) {
            bytes.copy(&mut content, unread, &filler(unread));
        }
        Ok(crc32fast::hash(&content) == checksum)
    }

    pub fn verify(&self, image: &dyn Device, file: &dyn Device, index: &Index) -> Result<()> {
        if !self.sizes.contains(&image.size()) {
            return Err(wrong_image(format_args!(
                "it has {} bytes, and had {}",
                image.size(),
                self.size
            )));
        }
        let differs = |bytes: Span| {
            wrong_image(format_args!(
                "it differs from offset {:#x} to {:#x}",
                bytes.start(),
                bytes.end()
            ))
        };
        let mut sampled = SpanSet::default();
        for &(bytes, checksum) in &self.samples {
            sampled.insert(bytes);
            if !self.matches_sample(image, file, bytes, checksum)? {
                return Err(differs(bytes));
            }
        }
        for piece in pieces_with_data(image, Span::between(0, u64::MAX))
            .take_while(|_| self.is_fully_sampled)
        {
            for bytes in sampled.insert(piece) {
                if !is_all(&self.original(image, file, bytes)?, 0) {
                    return Err(differs(bytes));
                }
            }
        }
        // A power cut can tear a sector, but cannot make a valid superblock. One that no entry
        // explains was written by a later commit.
        for bytes in self
            .unexplained(image, file, index)?
            .spans()
            .flat_map(|bytes| bytes.pieces(PIECE_SHIFT))
        {
            if !index.is_open || self.read_now(image, bytes)?.chunks(SECTOR).any(is_superblock) {
                return Err(differs(bytes));
            }
        }
        Ok(())
    }

    /// What a range would hold after the undo.
    pub fn original(&self, image: &dyn Device, file: &dyn Device, bytes: Span) -> Result<Vec<u8>> {
        let mut content = self.read_now(image, bytes)?;
        let later = self.originals.range(bytes.start()..).map(|(_, original)| original);
        for original in later.take_while(|original| original.bytes.start() < bytes.end()) {
            let part = original.bytes.intersection(bytes);
            let old = match original.stored {
                Some(stored) => file::read(
                    file,
                    stored.skip(original.bytes.offset_of(part.start())).first(part.len()),
                )?,
                None => vec![0; crate::bytes::to_usize(part.len())],
            };
            bytes.copy(&mut content, part, &old);
        }
        Ok(content)
    }

    /// Whether the image is as it was, so that there is nothing to undo.
    pub fn is_undone(&self, image: &dyn Device, file: &dyn Device) -> Result<bool> {
        for original in self.originals.values().take_while(|_| image.size() == self.size) {
            let pieces: Vec<Span> = match original.stored {
                Some(_) => original.bytes.pieces(PIECE_SHIFT).collect(),
                None => pieces_with_data(image, original.bytes).collect(),
            };
            for piece in pieces {
                if self.read_now(image, piece)? != self.original(image, file, piece)? {
                    return Ok(false);
                }
            }
        }
        Ok(image.size() == self.size)
    }

    /// The touched sectors whose present value matches no entry.
    fn unexplained(&self, image: &dyn Device, file: &dyn Device, index: &Index) -> Result<SpanSet> {
        let mut comparison = Comparison {
            history: self,
            image,
            unexplained: self.touched.clone(),
            work: work_allowed(image, file),
        };
        for &place in index.records.iter().rev() {
            for entry in UndoEntry::all_in(&file::read(file, place)?)? {
                match entry {
                    UndoEntry::Old { bytes, content } => comparison
                        .explain(bytes, |place, sector| {
                            content.get(bytes.place_of(place)) == Some(sector)
                        })?,
                    UndoEntry::New { bytes, checksums } => {
                        comparison.explain(bytes, |place, sector| {
                            let index = bytes.place_of(place).start / SECTOR;
                            checksums.chunks(4).nth(index)
                                == Some(&crc32fast::hash(sector).to_le_bytes())
                        })?
                    }
                    UndoEntry::OldZeros(bytes) | UndoEntry::NewZeros(bytes) => {
                        comparison.explain_zeros(bytes)?
                    }
                    _ => {}
                }
            }
        }
        Ok(comparison.unexplained)
    }
}

/// A limit on the bytes to process, far above what a real undo file needs. A malicious one could
/// name the same range endlessly.
pub(super) fn work_allowed(image: &dyn Device, file: &dyn Device) -> Budget {
    let bytes = image.size().saturating_add(file.size()).saturating_add(1 << 20);
    Budget::new(bytes.saturating_mul(64))
}

pub(super) fn spend(work: &mut Budget, bytes: Span) -> Result<()> {
    if work.spend(bytes.len().max(SECTOR as u64)) {
        Ok(())
    } else {
        Err(damaged("it names the same ranges too often"))
    }
}

struct Comparison<'a> {
    history: &'a History,
    image: &'a dyn Device,
    unexplained: SpanSet,
    work: Budget,
}

impl Comparison<'_> {
    fn explain(&mut self, bytes: Span, matches: impl Fn(Span, &[u8]) -> bool) -> Result<()> {
        for piece in
            self.unexplained.within(bytes).into_iter().flat_map(|part| part.pieces(PIECE_SHIFT))
        {
            spend(&mut self.work, piece)?;
            let content = self.history.read_now(self.image, piece)?;
            self.unexplained.remove(piece);
            for (place, _) in piece
                .pieces(9)
                .zip(content.chunks(SECTOR))
                .filter(|(place, sector)| !matches(*place, sector))
            {
                self.unexplained.insert(place);
            }
        }
        Ok(())
    }

    fn explain_zeros(&mut self, bytes: Span) -> Result<()> {
        for mut rest in self.unexplained.within(bytes) {
            for piece in pieces_with_data(self.image, rest) {
                let piece = Span::between(piece.start(), piece.end().next_multiple_of(512));
                self.unexplained.remove(rest.before(piece.start()));
                self.explain(piece, |_, sector| is_all(sector, 0))?;
                rest = rest.after(piece.end());
            }
            self.unexplained.remove(rest);
        }
        Ok(())
    }
}

fn is_superblock(sector: &[u8]) -> bool {
    let decoded = sector.first_chunk().zip(Superblock::order_of(sector));
    decoded.is_some_and(|(raw, order)| {
        Superblock::decode(raw, Layout::Standard, order).has_valid_checksum()
    })
}
