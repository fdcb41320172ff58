//! Searches one piece of a disk, segment by segment.

use std::cell::RefCell;
use std::io;

use super::query::{Match, Query};
use super::{Encoding, Hit};
use crate::bytes::{prefix_mut, to_usize};
use crate::device::read_around_errors;
use crate::recover::locator::{Locator, Segment};
use crate::span::Span;
use crate::{File, Result};

/// How many characters a hit shows on each side.
const CONTEXT: usize = 32;

pub(super) struct Searched {
    pub piece: Span,
    pub hits: Vec<Hit>,
    pub lost: Vec<(Span, io::Error)>,
}

/// Bytes of a file or of the disk, with their offsets there.
#[derive(Clone, Copy)]
struct Text<'a> {
    span: Span,
    bytes: &'a [u8],
}

impl<'a> Text<'a> {
    fn part(self, span: Span) -> Self {
        let span = self.span.intersection(span);
        Self { span, bytes: self.bytes.get(self.span.place_of(span)).unwrap_or_default() }
    }
}

/// A span and what is needed around it: the rest of any match that touches it, and its context.
fn with_margins(span: Span, query: &Query) -> Span {
    let margin = query.reach.saturating_add(2 * CONTEXT) as u64;
    Span::between(span.start().saturating_sub(margin), span.end().saturating_add(margin))
}

/// A range of a file, or nothing if any of it is lost. The pass over the disk reports that.
fn read(file: &File, span: Span) -> Vec<u8> {
    let mut bytes = vec![0; to_usize(span.before(file.len()).len())];
    file.read_at(&mut bytes, span.start()).map_or(Vec::new(), |_| bytes)
}

impl Searched {
    pub fn of(locator: &Locator, query: &Query, piece: Span) -> Self {
        thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        let span = with_margins(piece, query).before(locator.device.size());
        let mut searched = Self { piece, hits: Vec::new(), lost: Vec::new() };
        BUFFER.with_borrow_mut(|buffer| {
            buffer.resize(buffer.len().max(to_usize(span.len())), 0);
            let bytes = prefix_mut(buffer, span.len());
            read_around_errors(&*locator.device, bytes, span.start(), &mut |start, len, cause| {
                let lost = span.skip(start as u64).first(len as u64).intersection(piece);
                searched.lost.extend((!lost.is_empty()).then_some((lost, cause)));
            });
            let (disk, mut rest) = (Text { span, bytes }, piece);
            let has_any = query.may_match(disk.bytes);
            while !rest.is_empty() {
                let segment = locator.segment(rest);
                rest = rest.after(segment.run.bytes.end());
                let search = Search { locator, query, segment: &segment, hits: &mut searched.hits };
                match locator.file(&segment) {
                    Some(file) => {
                        search.in_file(&file, disk.part(segment.run.bytes).bytes, has_any)
                    }
                    None if has_any => search.on_disk(disk),
                    None => {}
                }
            }
        });
        // Unreadable sectors were searched as zeros, which are no content.
        let lost = Span::merged(searched.lost.iter().map(|(lost, _)| *lost));
        searched.hits.retain(|hit| {
            let bytes = hit.place.image_offset.and_then(|start| Span::new(start, hit.size));
            bytes.is_none_or(|bytes| bytes.first_overlap(&lost).is_none())
        });
        searched
    }
}

/// Searches a part of a file that has no place in the image.
pub(super) fn search_unplaced(
    locator: &Locator,
    query: &Query,
    segment: &Segment,
    file: &File,
) -> Result<Vec<Hit>> {
    let (mut bytes, mut hits) = (vec![0; to_usize(segment.run.bytes.len())], Vec::new());
    file.read_at(&mut bytes, segment.run.file_offset)?;
    Search { locator, query, segment, hits: &mut hits }.in_file(file, &bytes, true);
    Ok(hits)
}

struct Search<'a> {
    locator: &'a Locator,
    query: &'a Query,
    segment: &'a Segment,
    hits: &'a mut Vec<Hit>,
}

impl Search<'_> {
    /// `bytes` are the segment's. Unless they `may_match` by themselves, only its ends are searched.
    fn in_file(mut self, file: &File, bytes: &[u8], may_match: bool) {
        let start = self.segment.run.file_offset;
        let own = Span::between(start, start.saturating_add(bytes.len() as u64));
        let (wide, reach) = (with_margins(own, self.query), self.query.reach);
        let (before, after) =
            (read(file, wide.before(own.start())), read(file, wide.after(own.end())));
        let (head, tail) =
            (bytes.iter().take(reach), bytes.iter().skip(bytes.len().saturating_sub(reach)));
        let has_candidate = (may_match && self.query.may_match(bytes))
            || (!after.is_empty()
                && self.query.may_match(&tail.chain(&after).copied().collect::<Vec<_>>()))
            || (!before.is_empty()
                && self.query.may_match(&before.iter().chain(head).copied().collect::<Vec<_>>()));
        if !has_candidate {
            return;
        }
        let first = own.start().saturating_sub(before.len() as u64);
        let joined = [&before, bytes, &after].concat();
        let text = Text {
            span: Span::between(first, first.saturating_add(joined.len() as u64)),
            bytes: &joined,
        };
        let image_offset = |offset: u64| {
            let extent =
                file.extents_from(offset).find(|extent| extent.range().contains(&offset))?;
            extent.image_offset?.checked_add(offset.checked_sub(extent.offset)?)
        };
        let holder = self.segment.run.holder;
        self.collect(text, own, image_offset, |other| other.run.holder == holder);
    }

    fn on_disk(mut self, disk: Text<'_>) {
        let own = self.segment.run.bytes;
        self.collect(disk.part(with_margins(own, self.query)), own, Some, |other| {
            !other.run.is_content()
        });
    }

    /// Takes the matches that start in `own`. It also takes one that only ends there, unless it
    /// starts in a segment that `is_searched_alike`, and so finds it too.
    fn collect(
        &mut self,
        text: Text<'_>,
        own: Span,
        image_offset: impl Fn(u64) -> Option<u64>,
        is_searched_alike: impl Fn(&Segment) -> bool,
    ) {
        for found in self.query.matches(text.bytes, text.span.start()) {
            let bytes =
                text.span.part(Span::between(found.bytes.start as u64, found.bytes.end as u64));
            if bytes.start() >= own.end() {
                break;
            } else if bytes.end() <= own.start() {
                continue;
            }
            let start = image_offset(bytes.start());
            let segment_at = |offset| self.locator.segment(Span::between(offset, u64::MAX));
            let ends_here = || {
                let is_found_before = |offset| {
                    image_offset(offset).is_none_or(|offset| is_searched_alike(&segment_at(offset)))
                };
                !is_found_before(bytes.start()) && !is_found_before(own.start().saturating_sub(1))
            };
            if bytes.start() >= own.start() || ends_here() {
                let file_offset = self
                    .segment
                    .run
                    .file_offset
                    .saturating_add(bytes.start())
                    .saturating_sub(own.start());
                self.hits.push(hit(
                    text.bytes,
                    &found,
                    self.locator.place(self.segment, start, file_offset),
                ));
            }
        }
    }
}

pub(super) fn hit(bytes: &[u8], found: &Match, place: crate::recover::Place) -> Hit {
    let Match { bytes: range, pattern, encoding } = found.clone();
    let unit = if encoding == Encoding::Utf8 { 1 } else { 2 };
    let context = CONTEXT.saturating_mul(unit);
    let before = range.start.checked_sub(context).or(range.start.checked_rem(unit)).unwrap_or(0)
        ..range.start;
    let after = range.end..range.end.saturating_add(context).min(bytes.len());
    let size = range.len() as u64;
    let [before, text, after] =
        [before, range, after].map(|part| encoding.decode(bytes.get(part).unwrap_or_default()));
    Hit { place, pattern, encoding, size, text, before, after }
}
