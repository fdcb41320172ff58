//! Compiles patterns into one search for all of them, in all encodings.

use std::ops::Range;

use aho_corasick::{AhoCorasick, MatchKind};
use regex_automata::meta::Regex;
use regex_automata::{Anchored, Input};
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
    /// For each of the engine's patterns, the index of the user's and its encoding.
    variants: Vec<(usize, Encoding)>,
    /// The expressions as they were given, if any has an assertion that the engine lacks.
    exact: Option<Regex>,
    /// The most bytes that a match takes.
    pub(super) reach: usize,
}

#[derive(Debug)]
enum Engine {
    Strings(AhoCorasick),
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
        let engine = match translated.iter().map(string_of).collect::<Option<Vec<&[u8]>>>() {
            Some(strings) => {
                let mut builder = AhoCorasick::builder();
                Engine::Strings(
                    builder
                        .match_kind(MatchKind::LeftmostLongest)
                        .build(strings)
                        .map_err(too_large)?,
                )
            }
            None => Engine::Expressions(compile(&translated)?),
        };
        let has_looks =
            expressions.iter().any(|expression| !expression.properties().look_set().is_empty());
        Ok(Query {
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
    /// The first match within a range, without regard to assertions.
    fn candidate(&self, bytes: &[u8], within: Range<usize>) -> Option<Match> {
        bytes.get(within.clone())?;
        let (variant, range) = match &self.engine {
            Engine::Strings(strings) => {
                let found = strings.find(aho_corasick::Input::new(bytes).range(within))?;
                (found.pattern().as_usize(), found.range())
            }
            Engine::Expressions(regex) => {
                let found = regex.find(Input::new(bytes).range(within))?;
                (found.pattern().as_usize(), found.range())
            }
        };
        let &(pattern, encoding) = self.variants.get(variant)?;
        Some(Match { bytes: range, pattern, encoding })
    }

    /// Whether a match may lie in these bytes, whatever is around them.
    pub(super) fn may_match(&self, bytes: &[u8]) -> bool {
        self.candidate(bytes, 0..bytes.len()).is_some()
    }

    /// The matches from left to right. `offset` is that of the first byte in its file.
    pub(super) fn matches<'a>(
        &'a self,
        bytes: &'a [u8],
        offset: u64,
    ) -> impl Iterator<Item = Match> + 'a {
        let mut from = 0;
        std::iter::from_fn(move || {
            loop {
                let candidate = self.candidate(bytes, from..bytes.len())?;
                from = candidate.bytes.start.saturating_add(1);
                if let Some(found) = self.confirmed(bytes, self.aligned(bytes, offset, candidate)) {
                    from = from.max(found.bytes.end);
                    return Some(found);
                }
            }
        })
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

    /// Holds a candidate against the exact expressions, on its text as UTF-8.
    fn confirmed(&self, bytes: &[u8], found: Match) -> Option<Match> {
        let Some(exact) = &self.exact else { return Some(found) };
        let (before, after) = bytes.split_at_checked(found.bytes.start)?;
        let before = before.last_chunk::<LOOK_BYTES>().map_or(before, |last| last);
        let before =
            before.get(if found.encoding == Encoding::Utf8 { 0 } else { before.len() % 2 }..)?;
        let after = after
            .get(..self.reach.max(found.bytes.len().saturating_add(LOOK_BYTES)))
            .unwrap_or(after);
        let mut text = found.encoding.decode(before);
        let start = text.len();
        text.extend(found.encoding.decode(after));
        let own = exact.find(Input::new(&text).range(start..).anchored(Anchored::Yes))?;
        let len = found.encoding.encode(text.get(own.range())?)?.len();
        let pattern = own.pattern().as_usize();
        Some(Match {
            bytes: found.bytes.start..found.bytes.start.saturating_add(len),
            pattern,
            ..found
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(pattern: &str, bytes: &[u8]) -> Vec<(Range<usize>, Encoding)> {
        let query = QueryOptions::new().compile(&[pattern]).unwrap();
        query.matches(bytes, 0).map(|found| (found.bytes, found.encoding)).collect()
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
