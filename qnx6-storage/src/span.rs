//! Ranges of offsets that are known to fit in 64 bits, so that their users need no arithmetic.

use std::io;
use std::ops::Range;

/// The offsets from `start` up to `end`, which is never less.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    start: u64,
    end: u64,
}

#[expect(clippy::arithmetic_side_effects, reason = "every value lies from `start` to `end`")]
impl Span {
    /// `None` if it would end past the largest offset.
    pub fn new(start: u64, len: u64) -> Option<Self> {
        start.checked_add(len).map(|end| Self { start, end })
    }

    /// The offsets from `start` on that lie before `end`. There may be none.
    pub fn between(start: u64, end: u64) -> Self {
        Self { start, end: end.max(start) }
    }

    /// The range of `len` bytes at `start`. Fails unless it lies within `size` bytes.
    pub fn inside(size: u64, start: u64, len: u64) -> io::Result<Self> {
        Self::new(start, len).filter(|span| span.end <= size).ok_or_else(past_the_end)
    }

    pub fn start(self) -> u64 {
        self.start
    }

    pub fn end(self) -> u64 {
        self.end
    }

    pub fn len(self) -> u64 {
        self.end - self.start
    }

    pub fn is_empty(self) -> bool {
        self.start == self.end
    }

    pub fn range(self) -> Range<u64> {
        self.start..self.end
    }

    /// The highest offset in it.
    pub fn last(self) -> Option<u64> {
        self.range().next_back()
    }

    pub fn contains(self, offset: u64) -> bool {
        self.range().contains(&offset)
    }

    pub fn intersection(self, other: Self) -> Self {
        Self::between(self.start.max(other.start), self.end.min(other.end))
    }

    pub fn overlaps(self, other: Self) -> bool {
        !self.intersection(other).is_empty()
    }

    /// The first span that overlaps this one, in a list that is sorted and disjoint.
    pub fn first_overlap(self, sorted: &[Self]) -> Option<Self> {
        let next = sorted.get(sorted.partition_point(|other| other.end <= self.start));
        next.copied().filter(|&other| self.overlaps(other))
    }

    /// Sorts spans, and merges those that touch or overlap.
    pub fn merged(spans: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let mut spans: Vec<Self> = spans.into_iter().filter(|span| !span.is_empty()).collect();
        spans.sort_unstable();
        spans.dedup_by(|next, last| last.absorb(*next, 0));
        spans
    }

    /// Appends it to a list, or extends the last span if this one starts within `max_gap` of it.
    pub fn append_to(self, spans: &mut Vec<Self>, max_gap: u64) {
        if !spans.last_mut().is_some_and(|last| last.absorb(self, max_gap)) {
            spans.push(self);
        }
    }

    /// Grows to cover `next`, if that starts inside it or at most `max_gap` after its end.
    fn absorb(&mut self, next: Self, max_gap: u64) -> bool {
        let is_near = (self.start..=self.end.saturating_add(max_gap)).contains(&next.start);
        if is_near {
            self.end = self.end.max(next.end);
        }
        is_near
    }

    /// The sum of the lengths, which stops at `u64::MAX`.
    pub fn total_len(spans: &[Self]) -> u64 {
        spans.iter().map(|span| span.len()).fold(0, u64::saturating_add)
    }

    /// The parts of it that none of `spans` covers, in order.
    pub fn without(mut self, spans: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let mut parts = Vec::new();
        for span in Self::merged(spans) {
            parts.push(self.before(span.start));
            self = self.after(span.end);
        }
        parts.push(self);
        parts.retain(|part| !part.is_empty());
        parts
    }

    /// The part that lies before `offset`.
    pub fn before(self, offset: u64) -> Self {
        Self { end: offset.clamp(self.start, self.end), ..self }
    }

    /// How far `offset` lies from the start. One outside the span counts as the nearer end.
    pub fn offset_of(self, offset: u64) -> u64 {
        offset.clamp(self.start, self.end) - self.start
    }

    /// The part that lies at and after `offset`.
    pub fn after(self, offset: u64) -> Self {
        Self { start: self.before(offset).end, ..self }
    }

    /// The first `len` offsets, or all if there are fewer.
    pub fn first(self, len: u64) -> Self {
        Self { end: self.start + len.min(self.len()), ..self }
    }

    /// The last `len` offsets, or all if there are fewer.
    pub fn last_part(self, len: u64) -> Self {
        Self { start: self.end - len.min(self.len()), ..self }
    }

    /// What follows the first `len` offsets.
    pub fn skip(self, len: u64) -> Self {
        Self { start: self.first(len).end, ..self }
    }

    /// Cuts off and returns the first `len` offsets, or all if there are fewer.
    pub fn take(&mut self, len: u64) -> Self {
        let taken = self.first(len);
        self.start = taken.end;
        taken
    }

    /// Where the offsets that it shares with `other` lie in a buffer that holds this span.
    pub fn place_of(self, other: Self) -> Range<usize> {
        let place = |offset| crate::bytes::to_usize(self.offset_of(offset));
        place(other.start)..place(other.end)
    }

    /// Copies what two spans share, from the buffer that holds `source` to the one that holds this.
    pub fn copy(self, buffer: &mut [u8], source: Self, source_buffer: &[u8]) {
        let shared = self.intersection(source);
        if let (Some(to), Some(from)) =
            (buffer.get_mut(self.place_of(shared)), source_buffer.get(source.place_of(shared)))
        {
            to.copy_from_slice(from);
        }
    }

    /// The offsets of a `part` that is counted from the start of this span.
    pub fn part(self, part: Self) -> Self {
        self.skip(part.start).first(part.len())
    }

    /// Cuts it at every multiple of `1 << shift`.
    pub fn pieces(mut self, shift: u32) -> impl Iterator<Item = Self> {
        let low_bits = !(u64::MAX << shift);
        std::iter::from_fn(move || {
            let to_boundary = (!self.start & low_bits) + 1;
            Some(self.take(to_boundary)).filter(|piece| !piece.is_empty())
        })
    }
}

impl From<Range<u64>> for Span {
    fn from(range: Range<u64>) -> Self {
        Self::between(range.start, range.end)
    }
}

/// As [`Span::append_to`] without a gap, for the plain ranges that the public interfaces give.
pub fn append_range(ranges: &mut Vec<Range<u64>>, next: Range<u64>) {
    match ranges.last_mut() {
        Some(last) if (last.start..=last.end).contains(&next.start) => {
            last.end = last.end.max(next.end);
        }
        _ => ranges.push(next),
    }
}

pub fn past_the_end() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the image ends before this point")
}

#[cfg(test)]
mod tests {
    use super::Span;

    #[test]
    fn a_span_cannot_wrap() {
        assert_eq!(Span::new(u64::MAX, 1), None);
        assert!(Span::inside(14, 10, 5).is_err());
        assert_eq!(Span::between(9, 3).len(), 0);
        assert_eq!(Span::between(3, 9).skip(u64::MAX), Span::between(9, 9));
    }

    #[test]
    fn spans_merge_and_leave_gaps() {
        let spans = [8..9, 2..4, 6..6, 3..5].map(Span::from);
        let merged = Span::merged(spans);
        assert_eq!(merged, [2..5, 8..9].map(Span::from));
        assert_eq!(Span::between(3, 10).without(spans), [5..8, 9..10].map(Span::from));
        assert_eq!(Span::between(5, 8).first_overlap(&merged), None);
        assert_eq!(Span::between(5, 9).first_overlap(&merged), Some(Span::between(8, 9)));
    }

    #[test]
    fn an_appended_span_joins_only_a_near_one_before_it() {
        let mut spans = Vec::new();
        for range in [10..20, 22..30, 33..40, 0..5] {
            Span::from(range).append_to(&mut spans, 2);
        }
        assert_eq!(spans, [10..30, 33..40, 0..5].map(Span::from));
    }

    #[test]
    fn pieces_end_at_multiples() {
        let pieces: Vec<_> = Span::between(500, 1030).pieces(9).map(Span::range).collect();
        assert_eq!(pieces, [500..512, 512..1024, 1024..1030]);
        assert_eq!(Span::between(u64::MAX - 3, u64::MAX).pieces(9).count(), 1);
    }

    #[test]
    fn a_shared_part_is_placed_in_either_buffer() {
        let (left, right) = (Span::between(10, 20), Span::between(15, 40));
        assert_eq!((left.place_of(right), right.place_of(left)), (5..10, 0..5));
        assert!(left.overlaps(right) && !left.overlaps(Span::between(20, 30)));
    }
}
