//! The names of one directory, stored end to end, and a hash table over them.
//!
//! A directory can have millions of entries, so a name costs its bytes and a few more, and no
//! allocation. The hash is keyed at random, so an image cannot make names collide.
#![expect(
    clippy::arithmetic_side_effects,
    clippy::cast_possible_truncation,
    clippy::indexing_slicing,
    reason = "2^22 names of 510 bytes fit in 32 bits, and a reference or a bucket comes only from here"
)]

use std::hash::{BuildHasher, RandomState};

const VACANT: u32 = u32::MAX;

/// Where a name is stored. The default is the empty name.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct NameRef {
    start: u32,
    len: u16,
}

/// The hash of a name.
#[derive(Clone, Copy)]
pub(super) struct Key(usize);

#[derive(Clone, Debug, Default)]
pub(super) struct NameIndex {
    bytes: Vec<u8>,
    /// Open addressing, at most half full: positions in the caller's list of entries.
    buckets: Vec<u32>,
    hasher: RandomState,
}

impl NameIndex {
    pub fn store(&mut self, name: &[u8]) -> NameRef {
        let stored = NameRef { start: self.bytes.len() as u32, len: name.len() as u16 };
        self.bytes.extend_from_slice(name);
        stored
    }

    pub fn get(&self, name: NameRef) -> &[u8] {
        &self.bytes[name.start as usize..][..name.len.into()]
    }

    pub fn key(&self, name: &[u8]) -> Key {
        Key(self.hasher.hash_one(name) as usize)
    }

    /// Makes the last of `entries` one of the candidates for its key. `live_name` gives nothing
    /// for an entry that was removed, whose bucket can be used again.
    pub fn index_last<T>(
        &mut self,
        key: Key,
        entries: &[T],
        live_name: impl Fn(&T) -> Option<NameRef>,
    ) {
        let Some(last) = (entries.len() as u32).checked_sub(1) else { return };
        let name_at = |position: u32| entries.get(position as usize).and_then(&live_name);
        let enter = |index: &mut Self, key, position| {
            let mut buckets = index.buckets_for(key);
            if let Some(bucket) = buckets.find(|&bucket| name_at(index.buckets[bucket]).is_none()) {
                index.buckets[bucket] = position;
            }
        };
        if entries.len() > self.buckets.len() / 2 {
            self.buckets = vec![VACANT; (entries.len().max(16) * 4).next_power_of_two()];
            for position in 0..last {
                if let Some(name) = name_at(position) {
                    enter(self, self.key(self.get(name)), position);
                }
            }
        }
        enter(self, key, last);
    }

    /// Every bucket, from the one that a key selects.
    fn buckets_for(&self, Key(first): Key) -> impl Iterator<Item = usize> + use<> {
        let count = self.buckets.len();
        (0..count).map(move |step| first.wrapping_add(step) & (count - 1))
    }

    /// The positions of the entries that may have a name with this key.
    pub fn candidates(&self, key: Key) -> impl Iterator<Item = usize> {
        let positions = self.buckets_for(key).map(|bucket| self.buckets[bucket]);
        positions.take_while(|&position| position != VACANT).map(|position| position as usize)
    }

    /// How much memory it holds.
    pub fn bytes(&self) -> u64 {
        (self.bytes.len() + size_of_val(self.buckets.as_slice())) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_name_stays_a_candidate_as_the_table_grows() {
        let (mut index, mut entries) = (NameIndex::default(), Vec::new());
        assert_eq!(index.candidates(index.key(b"none")).count(), 0);
        for number in 0..300 {
            let name = number.to_string().into_bytes();
            entries.push(index.store(&name));
            index.index_last(index.key(&name), &entries, |name| Some(*name));
        }
        for (position, &name) in entries.iter().enumerate() {
            assert_eq!(index.get(name), position.to_string().as_bytes());
            assert!(index.candidates(index.key(index.get(name))).any(|found| found == position));
        }
    }
}
