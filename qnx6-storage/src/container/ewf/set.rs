//! The segments of one acquisition, and which chunks of the disk each of their tables lists.
//!
//! A table does not record which chunks it lists; that follows from the tables before it. So chunks
//! are counted forward from the first segment and backward from the last, and tables between two
//! missing segments cannot be located.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use super::super::folder::Location;
use super::segment::{self, Media, Segment, Table};
use crate::StoredHash;
use crate::container::folder::spell_the_same;
use crate::device::Device;
use crate::span::Span;
use crate::{Error, Result};

/// Only a forged set has several last segments, and so more sections of hashes than this.
const MAX_SECTIONS: usize = 64;

pub(super) struct Set {
    pub media: Media,
    pub segments: BTreeMap<u16, Arc<Segment>>,
    pub warnings: Vec<Error>,
}

/// A table, and the chunks of the disk that it lists.
pub(super) struct LocatedTable {
    pub chunks: Span,
    pub segment: Arc<Segment>,
    pub table: Table,
}

impl Set {
    pub fn gather(given: Arc<dyn Device>, location: &Location) -> Result<Self> {
        let mut segments = BTreeMap::new();
        segments.insert(segment::number(&given).unwrap_or(1), Arc::new(Segment::read(given)));
        let stem = Path::new(&location.name).file_stem();
        let is_same = |(own, other): (&OsStr, &OsStr)| {
            spell_the_same(own.as_encoded_bytes(), other.as_encoded_bytes())
        };
        for name in location.folder.names()? {
            let sibling = Path::new(&name);
            let extension = sibling.extension().map(|extension| extension.as_encoded_bytes());
            if stem.zip(sibling.file_stem()).is_some_and(is_same)
                && extension.is_some_and(|extension| is_segment(location, &name, extension))
                && let Some(file) = location.open(&name)?
                && let Some(number) = segment::number(&file)
            {
                segments.entry(number).or_insert_with(|| Arc::new(Segment::read(file)));
            }
        }
        let Some(media) =
            segments.values().find_map(|segment| segment.media.clone().filter(Media::is_complete))
        else {
            fail!(Corrupt, "it has no sound volume section; is its first segment in the folder?");
        };
        let mut warnings = Vec::new();
        segments.retain(|number, segment| {
            let is_ours = segment.media.as_ref().is_none_or(|own| own.agrees_with(&media));
            if !is_ours {
                warnings.push(error!(Corrupt, "E01 segment {number} is of another image"));
            }
            is_ours
        });
        Ok(Self { media, segments, warnings })
    }

    /// The bytes that the acquisition could not read, in order and apart.
    pub fn bad_ranges(&mut self) -> Vec<Span> {
        let sector_size = u64::from(self.media.sector_size);
        let offset = |sector: u64| sector.checked_mul(sector_size).unwrap_or(self.media.size);
        let sectors = self.segments.values().flat_map(|segment| &segment.bad_sectors);
        let ranges =
            Span::merged(sectors.map(|bad| Span::between(offset(bad.start()), offset(bad.end()))));
        if let Some(first) = ranges.first() {
            let (count, offset) = (ranges.len(), first.start());
            self.warnings.push(error!(
                Unreadable,
                "the acquisition could not read {count} ranges, the first at offset {offset}"
            ));
        }
        ranges
    }

    /// The stored hashes, each once, and why any more cannot be read.
    pub fn hashes(&self) -> Vec<Result<StoredHash>> {
        let mut hashes: Vec<Result<StoredHash>> = Vec::new();
        let last = self.segments.values().filter(|segment| segment.is_last);
        for section in last.flat_map(|segment| segment.hashes.clone()).take(MAX_SECTIONS) {
            match section {
                Ok(mut own) => {
                    own.retain(|hash| !hashes.iter().flatten().any(|known| known == hash));
                    hashes.extend(own.into_iter().map(Ok));
                }
                Err(error) => hashes.push(Err(error)),
            }
        }
        hashes
    }

    /// The tables whose place is known, in the order of the disk's `total` chunks.
    pub fn place(&mut self, total: u64) -> Vec<LocatedTable> {
        let mut placed = Vec::new();
        let mut unplaced = Span::between(0, u64::MAX);
        for number in 1..=u16::MAX {
            let Some(segment) = self.segments.remove(&number) else {
                self.warnings.push(error!(Unreadable, "E01 segment {number} is missing"));
                break;
            };
            for table in segment.tables.iter().cloned() {
                let chunks = unplaced.take(table.count.into());
                placed.push(LocatedTable { chunks, segment: Arc::clone(&segment), table });
            }
            if let Some(fault) = segment.fault.clone() {
                self.warnings.push(fault.within(format_args!("E01 segment {number}")));
                break;
            } else if segment.is_last {
                let listed = unplaced.start();
                if listed < total {
                    let short = error!(Corrupt, "the E01 image has {listed} of its {total} chunks");
                    self.warnings.push(short);
                }
                return placed;
            }
        }
        placed.extend(self.place_from_the_end(unplaced.before(total)).into_iter().rev());
        placed
    }

    fn place_from_the_end(&self, mut unplaced: Span) -> Vec<LocatedTable> {
        let mut placed = Vec::new();
        let last = self.segments.iter().find(|(_, segment)| segment.is_last);
        let Some((&last, _)) = last else { return placed };
        let whole = |number| self.segments.get(&number).filter(|segment| segment.fault.is_none());
        for segment in (1..=last).rev().map_while(whole) {
            for table in segment.tables.iter().rev().cloned() {
                let Some(before) = unplaced.len().checked_sub(table.count.into()) else {
                    return placed;
                };
                let chunks = unplaced.skip(before);
                unplaced = unplaced.first(before);
                placed.push(LocatedTable { chunks, segment: Arc::clone(segment), table });
            }
        }
        placed
    }
}

/// Whether a file that has the image's stem is one of its segments.
fn is_segment(location: &Location, name: &OsStr, extension: &[u8]) -> bool {
    if matches!(extension, [b'E' | b'e' | b'S' | b's', b'0'..=b'9', b'0'..=b'9']) {
        return true;
    }
    // Later segments have three letters, and so have `case.TXT` and `case.OLD`. Such a neighbour
    // may be a folder or locked, so it counts only if it is the segment that its name stands for.
    let mut numbers =
        [b'e', b's'].into_iter().filter_map(|first| number_of(extension, first)).peekable();
    numbers.peek().is_some()
        && matches!(location.peek(name), Ok(Some(file))
            if segment::number(&file).is_some_and(|own| numbers.any(|number| number == own)))
}

/// The segment that three letters stand for, where `eaa` or `saa` is segment 100 and `zzz` the last.
fn number_of(extension: &[u8], first: u8) -> Option<u16> {
    let letters = <[u8; 3]>::try_from(extension).ok()?;
    let mut digits = letters.into_iter().zip([first, b'a', b'a']);
    let index = digits.try_fold(0u16, |index, (letter, lowest)| {
        let letter = Some(letter.to_ascii_lowercase()).filter(u8::is_ascii_lowercase)?;
        index.checked_mul(26)?.checked_add(letter.checked_sub(lowest)?.into())
    })?;
    index.checked_add(100)
}

#[cfg(test)]
mod tests {
    use super::number_of;

    #[test]
    fn letters_count_on_from_segment_100_in_either_case() {
        let numbers = [b"EAA", b"eab", b"EZZ", b"faa", b"zzz", b"DZZ", b"E1A"];
        let wanted = [Some(100), Some(101), Some(775), Some(776), Some(14_971), None, None];
        assert_eq!(numbers.map(|extension| number_of(extension, b'e')), wanted);
        assert_eq!(number_of(b"taa", b's'), Some(776));
    }
}
