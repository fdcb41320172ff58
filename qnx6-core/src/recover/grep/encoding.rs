//! Rewrites a regular expression so that it matches the same text in another encoding.

use std::fmt;

use regex_syntax::hir::{
    Class, ClassBytes, ClassBytesRange, ClassUnicode, ClassUnicodeRange, Hir, HirKind, Repetition,
};

/// Nearly any two bytes are a letter in UTF-16, most often a Chinese one. So a class that has ASCII
/// in it, as `.` and `\w` do, stops after the European and Middle Eastern scripts.
const LAST_IN_WIDE_CLASS: char = '\u{7FF}';

/// How a match is encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Encoding {
    /// UTF-8, which includes ASCII.
    Utf8,
    /// UTF-16 with the low byte first.
    Utf16Le,
    /// UTF-16 with the high byte first.
    Utf16Be,
}

impl fmt::Display for Encoding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Utf8 => "utf-8",
            Self::Utf16Le => "utf-16le",
            Self::Utf16Be => "utf-16be",
        })
    }
}

impl Encoding {
    pub(super) const ALL: [Self; 3] = [Self::Utf8, Self::Utf16Le, Self::Utf16Be];

    /// Puts a high and a low byte in the order in which they are stored, or back.
    fn ordered<T>(self, [high, low]: [T; 2]) -> [T; 2] {
        if self == Self::Utf16Le { [low, high] } else { [high, low] }
    }

    /// `None` for bytes that are not text, and so have no form in UTF-16.
    pub(super) fn encode(self, bytes: &[u8]) -> Option<Vec<u8>> {
        if self == Self::Utf8 {
            return Some(bytes.to_vec());
        }
        let units = str::from_utf8(bytes).ok()?.encode_utf16();
        Some(units.flat_map(|unit| self.ordered(unit.to_be_bytes())).collect())
    }

    /// Gives UTF-16 as UTF-8, and leaves other bytes as they are.
    pub(super) fn decode(self, bytes: &[u8]) -> Vec<u8> {
        if self == Self::Utf8 {
            return bytes.to_vec();
        }
        let units = bytes.as_chunks().0.iter().map(|&pair| u16::from_be_bytes(self.ordered(pair)));
        String::from_utf16_lossy(&units.collect::<Vec<_>>()).into_bytes()
    }

    /// The expression in this encoding. It lacks `^`, `$` and `\b`, which look at single bytes, and
    /// so it may match more.
    pub(super) fn translate(self, expression: &Hir) -> Hir {
        let all = |parts: &[Hir]| parts.iter().map(|part| self.translate(part)).collect();
        match expression.kind() {
            HirKind::Empty | HirKind::Look(_) => Hir::empty(),
            HirKind::Literal(literal) => {
                self.encode(&literal.0).map_or_else(Hir::fail, Hir::literal)
            }
            HirKind::Class(_) if self == Self::Utf8 => expression.clone(),
            HirKind::Class(Class::Unicode(class)) => self.class(class.clone()),
            HirKind::Class(Class::Bytes(class)) => {
                class.to_unicode_class().map_or_else(Hir::fail, |class| self.class(class))
            }
            HirKind::Repetition(repetition) => {
                let sub = Box::new(self.translate(&repetition.sub));
                Hir::repetition(Repetition {
                    sub,
                    min: repetition.min,
                    max: repetition.max,
                    greedy: repetition.greedy,
                })
            }
            HirKind::Capture(capture) => self.translate(&capture.sub),
            HirKind::Concat(parts) => Hir::concat(all(parts)),
            HirKind::Alternation(parts) => Hir::alternation(all(parts)),
        }
    }

    /// The characters of a class that take one unit of UTF-16.
    fn class(self, mut class: ClassUnicode) -> Hir {
        let has_ascii = class.ranges().first().is_some_and(|range| range.start().is_ascii());
        let size: usize = class.iter().map(ClassUnicodeRange::len).sum();
        let last = if has_ascii && size > 256 { LAST_IN_WIDE_CLASS } else { '\u{FFFF}' };
        class.intersect(&ClassUnicode::new([ClassUnicodeRange::new('\0', last)]));
        let mut lows_by_high = std::collections::BTreeMap::<u8, Vec<ClassBytesRange>>::new();
        for range in class.iter() {
            let ([.., first_high, first_low], [.., last_high, last_low]) =
                (u32::from(range.start()).to_be_bytes(), u32::from(range.end()).to_be_bytes());
            for high in first_high..=last_high {
                let from = if high == first_high { first_low } else { 0 };
                let to = if high == last_high { last_low } else { u8::MAX };
                lows_by_high.entry(high).or_default().push(ClassBytesRange::new(from, to));
            }
        }
        let unit = |(high, lows): (u8, Vec<ClassBytesRange>)| {
            Hir::concat(
                self.ordered([
                    Hir::literal([high]),
                    Hir::class(Class::Bytes(ClassBytes::new(lows))),
                ])
                .into(),
            )
        };
        Hir::alternation(lows_by_high.into_iter().map(unit).collect())
    }
}
