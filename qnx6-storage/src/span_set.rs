//! A set of offsets that is kept as spans, so that long runs cost nothing.

use std::collections::BTreeMap;

use crate::span::Span;

#[derive(Clone, Debug, Default)]
pub struct SpanSet {
    /// The end of each span by its start. No two touch.
    ends: BTreeMap<u64, u64>,
}

impl SpanSet {
    pub fn spans(&self) -> impl Iterator<Item = Span> {
        self.ends.iter().map(|(&start, &end)| Span::between(start, end))
    }

    /// The spans that overlap or touch this one.
    fn near(&self, span: Span) -> Vec<Span> {
        let earlier =
            self.ends.range(..=span.end()).rev().map(|(&start, &end)| Span::between(start, end));
        let mut near: Vec<Span> = earlier.take_while(|held| held.end() >= span.start()).collect();
        near.reverse();
        near
    }

    /// The parts of a span that are in the set, in order.
    pub fn within(&self, span: Span) -> Vec<Span> {
        self.near(span)
            .into_iter()
            .map(|held| held.intersection(span))
            .filter(|part| !part.is_empty())
            .collect()
    }

    /// Adds a span, and returns the parts of it that are new.
    pub fn insert(&mut self, span: Span) -> Vec<Span> {
        let (mut joined, mut rest, mut new) = (span, span, Vec::new());
        for held in self.near(span) {
            self.ends.remove(&held.start());
            joined = Span::between(joined.start().min(held.start()), joined.end().max(held.end()));
            new.push(rest.before(held.start()));
            rest = rest.after(held.end());
        }
        self.keep(joined);
        new.push(rest);
        new.retain(|part| !part.is_empty());
        new
    }

    pub fn remove(&mut self, span: Span) {
        for held in self.near(span).into_iter().filter(|held| held.overlaps(span)) {
            self.ends.remove(&held.start());
            self.keep(held.before(span.start()));
            self.keep(held.after(span.end()));
        }
    }

    fn keep(&mut self, span: Span) {
        if !span.is_empty() {
            self.ends.insert(span.start(), span.end());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ranges(spans: impl IntoIterator<Item = Span>) -> Vec<(u64, u64)> {
        spans.into_iter().map(|span| (span.start(), span.end())).collect()
    }

    #[test]
    fn spans_that_touch_are_joined_and_only_new_parts_are_returned() {
        let mut set = SpanSet::default();
        [10..20, 30..40].map(Span::from).into_iter().for_each(|span| drop(set.insert(span)));
        assert_eq!(ranges(set.insert(Span::between(5, 45))), [(5, 10), (20, 30), (40, 45)]);
        set.insert(Span::between(45, 50));
        assert_eq!(ranges(set.spans()), [(5, 50)]);
    }

    #[test]
    fn a_removal_cuts_a_span_in_two() {
        let mut set = SpanSet::default();
        set.insert(Span::between(0, 100));
        set.remove(Span::between(40, 60));
        assert_eq!(ranges(set.within(Span::between(30, 200))), [(30, 40), (60, 100)]);
    }
}
