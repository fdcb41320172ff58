//! Compiles patterns into one search for all of them, in all encodings.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::ops::Range;

use aho_corasick::{AhoCorasick, packed};
use regex_automata::Input;
use regex_automata::meta::Regex;
use regex_syntax::ParserBuilder;
use regex_syntax::hir::Hir;

use super::Encoding;
use crate::{Escaped, Result};

/// A match of an expression without a bound on its length may be missed or cut if it is longer
/// than this and crosses from one piece into another.
const LONGEST_UNBOUNDED: usize = 4096;
/// `\b` needs one character on each side.
const LOOK_BYTES: usize = 4;

/// How to read patterns.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct QueryOptions {
    fixed: bool,
    ignore_case: bool,
}

/// Patterns that are ready to be [searched for](crate::recover::Locator::search).
#[derive(Debug)]
pub struct Query {
    engine: Engine,
    /// Each of several expressions by itself, so that the match of one hides none of another.
    parts: Vec<Query>,
    /// For each of the engine's patterns, the index of the user's and its encoding.
    variants: Vec<(usize, Encoding)>,
    /// The expressions as they were given, if any has an assertion that the engine lacks.
    exact: Option<Regex>,
    /// The most bytes that a match takes.
    pub(super) reach: usize,
}

#[derive(Debug)]
enum Engine {
    /// For a few strings, the packed searcher rules out most bytes many times faster.
    Strings(AhoCorasick, Option<packed::Searcher>),
    Expressions(Regex),
}

#[derive(Clone, Debug)]
pub(super) struct Match {
    pub bytes: Range<usize>,
    pub pattern: usize,
    pub encoding: Encoding,
}

fn too_large(error: impl std::fmt::Display) -> crate::Error {
    error!(InvalidInput, "the patterns cannot be compiled: {error}")
}

impl QueryOptions {
    /// Regular expressions in the syntax of the `regex` crate, in which case matters.
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes each pattern as a string, which need not be UTF-8.
    pub fn fixed(self, fixed: bool) -> Self {
        Self { fixed, ..self }
    }

    /// Ignores case.
    pub fn ignore_case(self, ignore_case: bool) -> Self {
        Self { ignore_case, ..self }
    }

    /// Compiles the patterns.
    ///
    /// # Errors
    ///
    /// `InvalidInput` if there is none, or if one is not valid or matches where there is nothing.
    pub fn compile(self, patterns: &[impl AsRef<[u8]>]) -> Result<Query> {
        if patterns.is_empty() {
            fail!(InvalidInput, "there is no pattern");
        }
        let expressions = patterns.iter().map(|pattern| self.parse(pattern.as_ref()));
        let expressions = expressions.collect::<Result<Vec<Hir>>>()?;
        let translated = (0..).zip(&expressions).flat_map(|(index, expression)| {
            Encoding::ALL.map(|encoding| ((index, encoding), encoding.translate(expression)))
        });
        let possible =
            translated.filter(|(_, expression)| expression.properties().minimum_len().is_some());
        let (variants, translated): (Vec<_>, Vec<Hir>) = possible.unzip();
        let longest =
            |expression: &Hir| expression.properties().maximum_len().unwrap_or(LONGEST_UNBOUNDED);
        let reach = translated.iter().map(longest).max().unwrap_or(0).saturating_add(LOOK_BYTES);
        let compile = |expressions: &[Hir]| {
            let config = Regex::config().utf8_empty(false).hybrid_cache_capacity(16 << 20);
            Regex::builder().configure(config).build_many_from_hir(expressions).map_err(too_large)
        };
        let has_looks =
            expressions.iter().any(|expression| !expression.properties().look_set().is_empty());
        let strings = translated.iter().map(string_of).collect::<Option<Vec<&[u8]>>>();
        let engine = match strings.filter(|_| !has_looks) {
            Some(strings) => Engine::Strings(
                AhoCorasick::new(&strings).map_err(too_large)?,
                packed::Searcher::new(&strings),
            ),
            None => Engine::Expressions(compile(&translated)?),
        };
        let needs_parts = matches!(engine, Engine::Expressions(_)) && patterns.len() > 1;
        let parts =
            patterns.iter().filter(|_| needs_parts).map(|own| self.compile(&[own.as_ref()]));
        Ok(Query {
            parts: parts.collect::<Result<_>>()?,
            engine,
            variants,
            exact: has_looks.then(|| compile(&expressions)).transpose()?,
            reach,
        })
    }

    fn parse(self, pattern: &[u8]) -> Result<Hir> {
        let shown = Escaped::new(pattern);
        let expression = match str::from_utf8(pattern) {
            _ if self.fixed && !self.ignore_case => Hir::literal(pattern),
            Err(_) => fail!(
                InvalidInput,
                "the pattern \"{shown}\" is not UTF-8; write a byte as (?-u:\\xff)"
            ),
            Ok(text) => {
                let text = if self.fixed { regex_syntax::escape(text) } else { text.into() };
                let mut parser = ParserBuilder::new();
                parser.utf8(false).multi_line(true).crlf(true).case_insensitive(self.ignore_case);
                parser.build().parse(&text).map_err(|error| {
                    let error = error.to_string();
                    let cause = error.rsplit("error: ").next().unwrap_or_default();
                    error!(
                        InvalidInput,
                        "the pattern \"{shown}\" is no regular expression: {cause}"
                    )
                })?
            }
        };
        if expression.properties().minimum_len() == Some(0) {
            fail!(
                InvalidInput,
                "the pattern \"{shown}\" matches everywhere, since it needs no character"
            );
        }
        Ok(expression)
    }
}

fn string_of(expression: &Hir) -> Option<&[u8]> {
    match expression.kind() {
        regex_syntax::hir::HirKind::Literal(literal) => Some(&literal.0),
        _ => None,
    }
}

impl Query {
    fn variant_match(&self, variant: usize, bytes: Range<usize>) -> Option<Match> {
        let &(pattern, encoding) = self.variants.get(variant)?;
        Some(Match { bytes, pattern, encoding })
    }

    /// Whether a match may lie in these bytes, whatever is around them.
    pub(super) fn may_match(&self, bytes: &[u8]) -> bool {
        match &self.engine {
            Engine::Strings(_, Some(packed)) => packed.find(bytes).is_some(),
            Engine::Strings(strings, None) => strings.is_match(bytes),
            Engine::Expressions(regex) => regex.is_match(bytes),
        }
    }

    /// The matches in order of their start. Those of one pattern do not overlap. `offset` is that of
    /// the first byte in its file.
    pub(super) fn matches(&self, bytes: &[u8], offset: u64) -> Vec<Match> {
        let mut matches: Vec<Match> = match &self.engine {
            _ if !self.may_match(bytes) => return Vec::new(),
            Engine::Strings(strings, _) => strings
                .find_overlapping_iter(bytes)
                .filter_map(|found| self.variant_match(found.pattern().as_usize(), found.range()))
                .map(|found| self.aligned(bytes, offset, found))
                .collect(),
            Engine::Expressions(regex) if self.parts.is_empty() => {
                return self.matches_of_expression(regex, bytes, offset);
            }
            Engine::Expressions(_) => (0..)
                .zip(&self.parts)
                .flat_map(|(pattern, part)| {
                    part.matches(bytes, offset).into_iter().map(move |own| Match { pattern, ..own })
                })
                .collect(),
        };
        matches.sort_by_key(|found| (found.bytes.start, found.pattern, Reverse(found.bytes.end)));
        let mut ends = HashMap::new();
        matches.retain(|found| {
            let end = ends.entry(found.pattern).or_insert(0);
            let is_apart = found.bytes.start >= *end;
            if is_apart {
                *end = found.bytes.end;
            }
            is_apart
        });
        matches
    }

    fn matches_of_expression(&self, regex: &Regex, bytes: &[u8], offset: u64) -> Vec<Match> {
        let (mut matches, mut from) = (Vec::new(), 0);
        while from < bytes.len()
            && let Some(found) = regex.find(Input::new(bytes).range(from..))
            && let Some(candidate) = self.variant_match(found.pattern().as_usize(), found.range())
        {
            let candidate = self.aligned(bytes, offset, candidate);
            let next = match self.first_exact(bytes, &candidate) {
                Some(exact) if exact.start == candidate.bytes.start => {
                    matches.push(Match { bytes: exact.clone(), ..candidate });
                    exact.end
                }
                later => later.map_or(usize::MAX, |own| own.start).min(candidate.bytes.end),
            };
            from = next.max(found.start().saturating_add(1));
        }
        matches
    }

    /// Latin text in one order of UTF-16 reads as the other order too, one byte off. The reading at
    /// an even offset is the likelier.
    fn aligned(&self, bytes: &[u8], offset: u64, found: Match) -> Match {
        let is_odd = (offset ^ found.bytes.start as u64) & 1 == 1;
        if found.encoding == Encoding::Utf8 || !is_odd {
            return found;
        }
        let encoding =
            if found.encoding == Encoding::Utf16Le { Encoding::Utf16Be } else { Encoding::Utf16Le };
        let shifted = found.bytes.start.saturating_add(1)..found.bytes.end.saturating_add(1);
        let text = |range: &Range<usize>, encoding: Encoding| {
            bytes.get(range.clone()).map(|bytes| encoding.decode(bytes))
        };
        match text(&shifted, encoding) == text(&found.bytes, found.encoding) {
            true => Match { bytes: shifted, encoding, ..found },
            false => found,
        }
    }

    /// The first match that meets the assertions, from a candidate's start on and in its encoding.
    fn first_exact(&self, bytes: &[u8], found: &Match) -> Option<Range<usize>> {
        let Some(exact) = &self.exact else { return Some(found.bytes.clone()) };
        let (before, after) = bytes.split_at_checked(found.bytes.start)?;
        let before = before.last_chunk::<LOOK_BYTES>().map_or(before, |last| last);
        let before =
            before.get(if found.encoding == Encoding::Utf8 { 0 } else { before.len() % 2 }..)?;
        let after = after.get(..self.reach.saturating_add(found.bytes.len())).unwrap_or(after);
        let mut text = found.encoding.decode(before);
        let start = text.len();
        text.extend(found.encoding.decode(after));
        let own = exact.find(Input::new(&text).range(start..))?;
        let position = |end: usize| {
            found.bytes.start.checked_add(found.encoding.encode(text.get(start..end)?)?.len())
        };
        Some(position(own.start())?..position(own.end())?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(pattern: &str, bytes: &[u8]) -> Vec<(Range<usize>, Encoding)> {
        let query = QueryOptions::new().compile(&[pattern]).unwrap();
        query.matches(bytes, 0).into_iter().map(|found| (found.bytes, found.encoding)).collect()
    }

    #[test]
    fn text_in_utf_16_is_found_once_in_its_own_order() {
        for encoding in [Encoding::Utf16Le, Encoding::Utf16Be] {
            let text = encoding.encode("x Köln 0171 €".as_bytes()).unwrap();
            assert_eq!(found("Köln", &text), [(4..12, encoding)]);
            assert_eq!(found(r"(?i)kÖ\w+ \d{4} [€$]", &text), [(4..26, encoding)]);
            assert_eq!(found(r"\b\d+\b", &text), [(14..22, encoding)]);
            assert_eq!(found(r"\b171", &text), []);
        }
    }

    #[test]
    fn no_pattern_hides_another() {
        for options in [QueryOptions::new(), QueryOptions::new().ignore_case(true)] {
            let query = options.compile(&["a0171", "a0171555", "5550123"]).unwrap();
            let patterns = query.matches(b"a01715550123", 0).into_iter().map(|own| own.pattern);
            assert_eq!(patterns.collect::<Vec<_>>(), [0, 1, 2]);
        }
    }

    #[test]
    fn a_long_run_that_fails_an_assertion_is_passed_once() {
        let text = [&b"a"[..], &[b'7'; 1 << 19], b" 42"].concat();
        assert_eq!(found(r"\b\d+\b", &text), [(text.len() - 2..text.len(), Encoding::Utf8)]);
    }

    #[test]
    fn assertions_hold_and_ascii_is_not_taken_for_utf_16() {
        assert_eq!(found(r"\b\d{3}\b", b"1234 567"), [(5..8, Encoding::Utf8)]);
        assert_eq!(found(r"^\w+$", b"a b\r\nword\r\n"), [(5..9, Encoding::Utf8)]);
        assert_eq!(found(r"\w{9}", b"some words of plain text here"), []);
    }

    #[test]
    fn a_pattern_that_needs_no_character_is_refused() {
        for pattern in ["", "a*", "^", "(", "+49"] {
            assert!(QueryOptions::new().compile(&[pattern]).is_err(), "{pattern}");
        }
    }
}
