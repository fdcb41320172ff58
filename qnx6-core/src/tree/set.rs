//! A set of block or inode numbers, at one bit each where it has members.

use std::ops::Range;

use crate::bytes::to_usize;

const CHUNK_WORDS: usize = 256;

#[derive(Clone, Debug, Default)]
pub(crate) struct BitSet {
    chunks: Vec<Option<Box<[u64; CHUNK_WORDS]>>>,
    len: u64,
}

/// The words that a range touches, each with the mask of its bits.
fn masks(range: Range<u32>) -> impl Iterator<Item = (u32, u64)> {
    let words = if range.is_empty() { 0..0 } else { range.start / 64..range.end.div_ceil(64) };
    let mask =
        move |index| BitSet::bits_from(range.start, index) & !BitSet::bits_from(range.end, index);
    words.map(move |index| (index, mask(index)))
}

#[expect(
    clippy::arithmetic_side_effects,
    reason = "there are at most 2^32 members, and `len` counts them"
)]
impl BitSet {
    /// The bits of word `index` that stand for `first` and the numbers above it.
    pub fn bits_from(first: u32, index: u32) -> u64 {
        match index.cmp(&(first / 64)) {
            std::cmp::Ordering::Less => 0,
            std::cmp::Ordering::Equal => u64::MAX << (first % 64),
            std::cmp::Ordering::Greater => u64::MAX,
        }
    }

    /// The runs of numbers that the bits of word `index` stand for.
    pub fn runs_of_word(index: u32, bits: u64) -> impl Iterator<Item = Range<u32>> {
        // `u32::MAX` is no block's number, and cannot be in a range.
        let numbers = index << 6..(index << 6 | 63).min(u32::MAX - 1) + 1;
        Self::split_words(numbers, move |_| bits).filter_map(|(run, is_set)| is_set.then_some(run))
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    /// The number of members of a set of blocks or inodes of one volume.
    pub fn count_all(&self) -> u32 {
        self.words().map(|(_, bits)| bits.count_ones()).sum()
    }

    /// The members from `64 * index`, the first in the lowest bit.
    pub fn word(&self, index: u32) -> u64 {
        let index = to_usize(index);
        let chunk = self.chunks.get(index / CHUNK_WORDS).and_then(Option::as_ref);
        chunk.and_then(|chunk| chunk.get(index % CHUNK_WORDS)).copied().unwrap_or(0)
    }

    pub fn set_word(&mut self, index: u32, value: u64) {
        let old = self.word(index);
        if old == value {
            return;
        }
        self.len = self.len + u64::from(value.count_ones()) - u64::from(old.count_ones());
        let index = to_usize(index);
        if self.chunks.len() <= index / CHUNK_WORDS {
            self.chunks.resize(index / CHUNK_WORDS + 1, None);
        }
        if let Some(chunk) = self.chunks.get_mut(index / CHUNK_WORDS) {
            let chunk = chunk.get_or_insert_with(|| Box::new([0; CHUNK_WORDS]));
            if let Some(word) = chunk.get_mut(index % CHUNK_WORDS) {
                *word = value;
            }
        }
    }

    pub fn contains(&self, number: u32) -> bool {
        self.word(number / 64) >> (number % 64) & 1 != 0
    }

    /// Whether the number is new.
    pub fn insert(&mut self, number: u32) -> bool {
        let (old, bit) = (self.word(number / 64), 1 << (number % 64));
        self.set_word(number / 64, old | bit);
        old & bit == 0
    }

    /// Returns how many of the numbers were members already.
    pub fn insert_range(&mut self, range: Range<u32>) -> u64 {
        masks(range).fold(0, |repeats: u64, (index, mask)| {
            let old = self.word(index);
            self.set_word(index, old | mask);
            repeats + u64::from((old & mask).count_ones())
        })
    }

    pub fn remove_range(&mut self, range: Range<u32>) {
        masks(range).for_each(|(index, mask)| self.set_word(index, self.word(index) & !mask));
    }

    pub fn remove(&mut self, number: u32) {
        self.set_word(number / 64, self.word(number / 64) & !(1 << (number % 64)));
    }

    /// Whether all numbers of a range are members.
    pub fn covers(&self, range: Range<u32>) -> bool {
        masks(range).all(|(index, mask)| self.word(index) & mask == mask)
    }

    /// The runs of members within a range.
    pub fn runs(&self, range: Range<u32>) -> impl Iterator<Item = Range<u32>> {
        self.split(range).filter_map(|(run, is_member)| is_member.then_some(run))
    }

    pub fn union(&mut self, other: &Self) {
        other.words().for_each(|(index, bits)| self.set_word(index, self.word(index) | bits));
    }

    /// How many numbers of a range are members.
    pub fn count(&self, range: Range<u32>) -> u32 {
        masks(range).map(|(index, mask)| (self.word(index) & mask).count_ones()).sum()
    }

    pub fn intersects(&self, range: Range<u32>) -> bool {
        masks(range).any(|(index, mask)| self.word(index) & mask != 0)
    }

    /// Cuts a range into runs, each with whether it is in the set.
    pub fn split(&self, range: Range<u32>) -> impl Iterator<Item = (Range<u32>, bool)> {
        Self::split_words(range, |index| self.word(index))
    }

    /// As [`Self::split`], for the set whose words `word` gives.
    pub fn split_words(
        mut range: Range<u32>,
        mut word: impl FnMut(u32) -> u64,
    ) -> impl Iterator<Item = (Range<u32>, bool)> {
        std::iter::from_fn(move || {
            let start = range.clone().next()?;
            let inside = word(start / 64) >> (start % 64) & 1 != 0;
            let change = masks(range.clone()).find_map(|(index, mask)| {
                let other = mask & if inside { !word(index) } else { word(index) };
                (other != 0).then(|| index << 6 | other.trailing_zeros())
            });
            range.start = change.unwrap_or(range.end);
            Some((start..range.start, inside))
        })
    }

    pub fn members(&self) -> impl Iterator<Item = u32> {
        self.words().flat_map(|(index, bits)| Self::runs_of_word(index, bits)).flatten()
    }

    /// The words that have members, in order, with their indexes.
    pub fn words(&self) -> impl Iterator<Item = (u32, u64)> {
        (0..).step_by(CHUNK_WORDS).zip(&self.chunks).flat_map(|(first, chunk): (u32, _)| {
            let words = chunk.iter().flat_map(|words| words.iter().copied());
            (first..).zip(words).filter(|&(_, bits)| bits != 0)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::BitSet;

    #[test]
    fn ranges_cross_words_and_chunks() {
        let mut set = BitSet::default();
        assert_eq!(set.insert_range(60..40_000), 0);
        assert_eq!(set.insert_range(39_990..40_010), 10);
        set.remove_range(64..128);
        assert!(set.insert(u32::MAX - 1));
        assert_eq!(set.len(), 39_950 - 64 + 1);
        let runs: Vec<_> = set.runs(0..50_000).collect();
        assert_eq!(runs, [60..64, 128..40_010]);
        assert!(set.covers(128..40_010) && !set.covers(63..65));
        assert_eq!(set.count(0..130), 6);
        assert!(set.intersects(u32::MAX - 5..u32::MAX) && !set.intersects(64..128));
        assert_eq!(
            set.words().map(|(_, word)| u64::from(word.count_ones())).sum::<u64>(),
            set.len()
        );
    }
}
