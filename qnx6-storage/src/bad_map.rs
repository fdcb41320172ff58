//! GNU ddrescue's map of what it could read.
//!
//! Only what the map marks as finished counts as read. A line that is not understood is an error,
//! since skipping it would change which bytes are believed.

use std::sync::Arc;

use crate::device::{Device, Withheld};
use crate::span::Span;
use crate::{Escaped, Result};

const BLOCK_STATES: &str = "?*/-+";
const RESCUE_STATES: &str = "?*/-FG+";
/// How much of a bad line a message shows.
const SHOWN: usize = 60;

/// Which bytes of an image were really read. The imaging tool left zeros or filler in the others.
#[derive(Clone, Debug)]
pub struct BadMap {
    /// Sorted and disjoint.
    unread: Arc<[Span]>,
}

struct Block {
    span: Span,
    is_finished: bool,
}

impl BadMap {
    /// Parses a mapfile, as ddrescue writes it or an editor saves it.
    ///
    /// # Errors
    ///
    /// Fails with [`InvalidInput`](crate::ErrorKind::InvalidInput) if a line is not understood, if
    /// blocks overlap, or if there are none.
    pub fn parse(file: &[u8]) -> Result<Self> {
        let text = decode(file);
        let mut blocks: Vec<Block> = Vec::new();
        let mut may_be_status = true;
        for (number, line) in
            (1u64..).zip(text.split_terminator('\n').flat_map(|line| line.trim_end().split('\r')))
        {
            let (content, _comment) = line.split_once('#').unwrap_or((line, ""));
            let words: Vec<&str> = content.split_whitespace().collect();
            if words.is_empty() || (std::mem::take(&mut may_be_status) && is_status(&words)) {
                continue;
            }
            let Some(block) = Block::parse(&words) else {
                let shown: String = line.chars().take(SHOWN).collect();
                fail!(
                    InvalidInput,
                    "line {number} is not a position, a size and one of {BLOCK_STATES}: `{}`",
                    Escaped::new(&shown)
                );
            };
            blocks.push(block);
        }
        if blocks.is_empty() {
            fail!(InvalidInput, "it lists no blocks, so it is no ddrescue map");
        }
        blocks.retain(|block| !block.span.is_empty());
        blocks.sort_by_key(|block| block.span);
        let mut neighbours = blocks.iter().zip(blocks.iter().skip(1));
        if let Some((_, later)) =
            neighbours.find(|(earlier, later)| earlier.span.overlaps(later.span))
        {
            fail!(InvalidInput, "two of its blocks overlap at {:#x}", later.span.start());
        }
        let finished = blocks.iter().filter(|block| block.is_finished).map(|block| block.span);
        Ok(Self { unread: Span::between(0, u64::MAX).without(finished).into() })
    }

    /// Where the last finished block ends.
    #[doc(hidden)]
    pub fn finished_end(&self) -> u64 {
        self.unread
            .last()
            .filter(|last| last.end() == u64::MAX)
            .map_or(u64::MAX, |last| last.start())
    }

    /// The ranges of a disk of this size that were not read.
    #[doc(hidden)]
    pub fn unread(&self, size: u64) -> impl Iterator<Item = Span> {
        self.unread.iter().map(move |span| span.before(size)).filter(|span| !span.is_empty())
    }

    #[doc(hidden)]
    pub fn apply(&self, device: Arc<dyn Device>) -> impl Device + use<> {
        let cause = "the rescue's map says that this was not read";
        Withheld { device, ranges: Arc::clone(&self.unread), cause }
    }
}

/// Windows editors and shells add a byte-order mark, and may write UTF-16.
fn decode(file: &[u8]) -> String {
    let utf16 = |units: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> =
            units.chunks(2).map(|pair| pair.try_into().map_or(0xFFFD, unit)).collect();
        String::from_utf16_lossy(&units)
    };
    match file {
        [0xFF, 0xFE, units @ ..] => utf16(units, u16::from_le_bytes),
        [0xFE, 0xFF, units @ ..] => utf16(units, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, text @ ..] | text => String::from_utf8_lossy(text).into_owned(),
    }
}

/// An integer as C writes it.
fn integer(word: &str) -> Option<u64> {
    let (digits, radix) = match word.split_at_checked(2) {
        Some(("0x" | "0X", digits)) => (digits, 16),
        _ if word.starts_with('0') => (word, 8),
        _ => (word, 10),
    };
    u64::from_str_radix(digits, radix).ok()
}

fn is_one_of(word: &str, states: &str) -> bool {
    word.len() == 1 && states.contains(word)
}

/// The first line says where the rescue stands: a position, a state, and in newer maps a pass.
fn is_status(words: &[&str]) -> bool {
    match words {
        [position, state, pass @ ..] if pass.len() <= 1 => {
            integer(position).is_some() && is_one_of(state, RESCUE_STATES)
        }
        _ => false,
    }
}

impl Block {
    fn parse(words: &[&str]) -> Option<Self> {
        let [position, size, state] = words else { return None };
        let span = Span::new(integer(position)?, integer(size)?)?;
        is_one_of(state, BLOCK_STATES).then_some(Self { span, is_finished: *state == "+" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MAP: &str = "# Mapfile\n0x400  +  1\n# pos size status\n0x0 0x200 +\n512 01000 -\n0x600\t0x200 + # note\n";

    fn unread(file: &[u8]) -> Vec<std::ops::Range<u64>> {
        BadMap::parse(file).unwrap().unread(4096).map(Span::range).collect()
    }

    #[test]
    fn only_what_is_finished_was_read() {
        assert_eq!(unread(MAP.as_bytes()), [512..1536, 2048..4096]);
    }

    #[test]
    fn a_map_means_the_same_however_it_was_saved() {
        let utf16: Vec<u8> =
            format!("\u{feff}{MAP}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let saved =
            [MAP.replace('\n', "\r\n"), MAP.replace('\n', "\r"), format!("\u{feff}{}", MAP.trim())];
        for file in saved.map(String::into_bytes).into_iter().chain([utf16]) {
            assert_eq!(unread(&file), unread(MAP.as_bytes()));
        }
        assert_eq!(unread(b"0x600 0x200 +\n0 512 +"), unread(MAP.as_bytes()));
    }

    #[test]
    fn what_is_not_understood_is_refused() {
        for map in [
            "",
            "0 +",
            "0 +\n0 512",
            "0 512 x",
            "0 512 + 0 512 -",
            "0 512 +\n0 +",
            "0 9 +\n8 9 -",
            "1 0xFFFFFFFFFFFFFFFF +",
        ] {
            assert!(BadMap::parse(map.as_bytes()).is_err(), "{map}");
        }
    }
}
