//! The names that could be the segments of one split image: the same but for a counter.
//!
//! Names only propose a set. Whether its files are one disk is for their content to show.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};

use crate::container::folder::spell_the_same;

/// The longest counter, which bounds the number of ways to parse one name.
const MAX_DIGITS: usize = 8;
/// After a longer gap in the numbers, a matching name is a coincidence: `disk.dd` beside `disk.aa`.
const LONGEST_GAP: u32 = 16;

/// In the order in which they win a tie.
const ALPHABETS: [&[u8]; 4] =
    [DECIMAL, b"abcdefghijklmnopqrstuvwxyz", b"ABCDEFGHIJKLMNOPQRSTUVWXYZ", b"0123456789abcdef"];
const DECIMAL: &[u8] = b"0123456789";

/// What a counter does when it runs out of digits.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Growth {
    /// `99`, `100`.
    Carry,
    /// `89`, `9000`, or `yz`, `zaaa`: as `split` does, so that the names still sort.
    Widen,
}

/// One way to parse a name into a prefix, a counter and a suffix.
#[derive(Clone, Copy)]
pub(super) struct Pattern<'a> {
    prefix: &'a [u8],
    suffix: &'a [u8],
    alphabet: &'static [u8],
    width: usize,
    growth: Growth,
}

/// How strongly the names alone suggest a set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Naming {
    /// `disk1.img`: often a whole image.
    Loose,
    /// `xaa`, `disk.00.bin`: as `split` counts.
    Split,
    /// `disk.001`: as imaging tools count.
    Imager,
}

pub(super) struct Names {
    pub by_number: BTreeMap<u32, OsString>,
    /// The number of the first segment, which may be missing.
    pub first: u32,
    pub naming: Naming,
}

/// Whether a name ends as imaging tools number segments: `.001`.
pub(super) fn has_numeric_extension(name: &OsStr) -> bool {
    let extension = std::path::Path::new(name).extension().unwrap_or_default().as_encoded_bytes();
    extension.len() >= 3 && extension.iter().all(u8::is_ascii_digit)
}

/// Whether a name ends as the first of a set does, if the counter is at its end.
pub(in crate::container) fn may_be_first(name: &OsStr) -> bool {
    matches!(name.as_encoded_bytes().last(), Some(b'0' | b'1' | b'a' | b'A'))
}

/// Every way to see a counter in a name.
pub(super) fn patterns(name: &OsStr) -> Vec<Pattern<'_>> {
    let name = name.as_encoded_bytes();
    let mut patterns = Vec::new();
    for alphabet in ALPHABETS {
        for end in 1..=name.len() {
            let (head, suffix) = name.split_at(end);
            if suffix.first().is_some_and(|next| alphabet.contains(next)) {
                continue;
            }
            let digits = head.iter().rev().take_while(|digit| alphabet.contains(digit));
            for start in (0..end).rev().take(digits.take(MAX_DIGITS).count()) {
                let (prefix, counter) = head.split_at(start);
                let pattern = |width, growth| Pattern { prefix, suffix, alphabet, width, growth };
                let fixed = (1..=counter.len()).map(|width| pattern(width, Growth::Carry));
                patterns.extend(fixed.chain([pattern(2, Growth::Widen)]));
            }
        }
    }
    patterns.retain(|pattern| pattern.number(name).is_some());
    patterns
}

impl Pattern<'_> {
    fn value(&self, digits: &[u8]) -> Option<u32> {
        digits
            .iter()
            .try_fold(0usize, |value, digit| {
                let digit = self.alphabet.iter().position(|known| known == digit)?;
                value.checked_mul(self.alphabet.len())?.checked_add(digit)
            })?
            .try_into()
            .ok()
    }

    fn number(&self, name: &[u8]) -> Option<u32> {
        let (prefix, rest) = name.split_at_checked(self.prefix.len())?;
        let (counter, suffix) = rest.split_at(rest.len().checked_sub(self.suffix.len())?);
        if !(spell_the_same(prefix, self.prefix) && spell_the_same(suffix, self.suffix)) {
            return None;
        }
        match self.growth {
            Growth::Carry if counter.len() == self.width => self.value(counter),
            Growth::Carry => {
                let has_carried = self.alphabet == DECIMAL
                    && counter.len() > self.width
                    && !counter.starts_with(b"0");
                self.value(counter).filter(|_| has_carried)
            }
            Growth::Widen => {
                // Each leading highest digit stands for a round, and makes the rest one longer.
                let highest = *self.alphabet.last()?;
                let (mut rest, mut before) = (counter, 0u32);
                let mut round_end = vec![highest, *self.alphabet.first()?];
                while let Some(after) = rest.strip_prefix(&[highest]) {
                    before = before.checked_add(self.value(&round_end)?)?;
                    round_end.push(*self.alphabet.first()?);
                    rest = after;
                }
                self.value(rest).filter(|_| rest.len() == round_end.len())?.checked_add(before)
            }
        }
    }

    fn naming(&self, first: u32) -> Naming {
        let is_extension = self.prefix.ends_with(b".") && self.suffix.is_empty();
        if is_extension && self.alphabet == DECIMAL && self.width >= 3 {
            Naming::Imager
        } else if self.width >= 2 && first == 0 {
            Naming::Split
        } else {
            Naming::Loose
        }
    }

    /// The names that fit, if there are several and they start at or just after the beginning.
    fn select(&self, names: &[OsString]) -> Option<Names> {
        let numbered =
            |name: &OsString| Some((self.number(name.as_encoded_bytes())?, name.clone()));
        let mut by_number: BTreeMap<u32, OsString> = names.iter().filter_map(numbered).collect();
        let lowest = *by_number.keys().next()?;
        let first = u32::from(self.alphabet.starts_with(DECIMAL) && lowest > 0);
        let naming = self.naming(first);
        // Gaps are filled in, so they are bounded for an imager's names too.
        let longest_gap = if naming == Naming::Imager { 10_000 } else { LONGEST_GAP };
        let mut neighbours = by_number.keys().zip(by_number.keys().skip(1));
        let stray = neighbours.find(|(before, after)| **after > before.saturating_add(longest_gap));
        if let Some((_, &stray)) = stray {
            by_number.retain(|&number, _| number < stray);
        }
        let is_set = by_number.len() > 1 && lowest <= first.saturating_add(1);
        is_set.then_some(Names { by_number, first, naming })
    }
}

impl Names {
    /// The largest set among `names` that `given` belongs to.
    pub fn around(given: &OsStr, names: &[OsString]) -> Option<Self> {
        let sets = patterns(given).into_iter().filter_map(|pattern| pattern.select(names));
        let ours = sets.filter(|set| set.by_number.values().any(|name| name == given));
        ours.min_by_key(|set| {
            let most = std::cmp::Reverse(set.by_number.len());
            (most, set.by_number.keys().last().copied(), std::cmp::Reverse(set.naming))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn numbers(given: &str, names: &str) -> Option<Vec<u32>> {
        let names: Vec<OsString> = names.split(' ').map(OsString::from).collect();
        Some(Names::around(OsStr::new(given), &names)?.by_number.into_keys().collect())
    }

    #[test]
    fn a_counter_is_found_anywhere_and_in_any_alphabet() {
        for names in ["xaa xab xac", "d.0 d.1 d.2", "d200.bin d201.bin d202.bin", "D.AA D.AB D.AC"]
        {
            for given in names.split(' ') {
                assert_eq!(numbers(given, names), Some(vec![0, 1, 2]), "{given}");
            }
        }
    }

    #[test]
    fn a_counter_may_outgrow_its_width() {
        let unpadded = "d.1 d.2 d.3 d.4 d.5 d.6 d.7 d.8 d.9 d.10";
        assert_eq!(numbers("d.10", unpadded), Some((1..=10).collect()));
        let widened: Vec<String> = (0..90).chain(9000..9003).map(|n| format!("x{n:02}")).collect();
        assert_eq!(numbers("x9001", &widened.join(" ")), Some((0..93).collect()));
    }

    #[test]
    fn names_that_fit_by_chance_are_left_out() {
        assert_eq!(numbers("d.aa", "d.aa d.ab d.dd"), Some(vec![0, 1]));
        assert_eq!(numbers("d.dd", "d.aa d.ab d.dd"), None);
        assert_eq!(numbers("d.2019", "d.2019 d.2020"), None);
    }
}
