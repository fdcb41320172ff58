//! A least-recently-used cache of unpacked chunks or table pages, within a fixed amount of memory.
//!
//! No lock is held while a value is computed, so threads unpack in parallel. All the files of an
//! image share one cache, so an image that names more files takes no more memory.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use crate::bytes::lock;

/// What an entry counts as at least, which bounds their number.
pub(super) const MIN_BYTES: u64 = 4096;

/// A failure is kept too, so that retrying sector by sector does not decode again.
type Outcome = Result<Arc<Vec<u8>>, Arc<io::Error>>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key {
    user: u64,
    index: u64,
}

struct Cached {
    outcome: Outcome,
    last_use: u64,
}

#[derive(Default)]
struct Contents {
    entries: HashMap<Key, Cached>,
    by_last_use: BTreeMap<u64, Key>,
    /// Counts uses, to order them.
    clock: u64,
    bytes: u64,
}

struct Shared {
    budget: u64,
    users: AtomicU64,
    held: Mutex<Contents>,
}

pub(super) struct Cache {
    shared: Arc<Shared>,
    user: u64,
}

impl Cache {
    /// It keeps two entries even if they are larger than `budget` bytes.
    pub fn new(budget: u64) -> Self {
        let shared = Shared { budget, users: AtomicU64::new(1), held: Mutex::default() };
        Self { shared: Arc::new(shared), user: 0 }
    }

    /// A cache with indexes of its own, in the same memory.
    pub fn share(&self) -> Self {
        let user = self.shared.users.fetch_add(1, Ordering::Relaxed);
        Self { shared: Arc::clone(&self.shared), user }
    }

    pub fn budget(&self) -> u64 {
        self.shared.budget
    }

    /// Whether an entry is cached. Asking counts as a use of it.
    pub fn contains(&self, index: u64) -> bool {
        lock(&self.shared.held).look_up(Key { user: self.user, index }).is_some()
    }

    /// The cached value, or else the result of `make`, which is then cached.
    pub fn get(
        &self,
        index: u64,
        make: impl FnOnce() -> io::Result<Vec<u8>>,
    ) -> io::Result<Arc<Vec<u8>>> {
        let key = Key { user: self.user, index };
        let known = lock(&self.shared.held).look_up(key);
        let outcome = known.unwrap_or_else(|| {
            let made = make().map(Arc::new).map_err(Arc::new);
            lock(&self.shared.held).keep(key, made.clone(), self.shared.budget);
            made
        });
        outcome.map_err(|error| io::Error::new(error.kind(), error))
    }
}

#[expect(
    clippy::arithmetic_side_effects,
    reason = "`bytes` sums what is in memory, and `clock` counts calls"
)]
impl Contents {
    fn look_up(&mut self, key: Key) -> Option<Outcome> {
        let entry = self.entries.get_mut(&key)?;
        // A hit on a cached error does not count as a use. The error is thus evicted in time, and
        // the read is tried again.
        if entry.outcome.is_ok() && entry.last_use != self.clock {
            self.clock += 1;
            self.by_last_use.remove(&entry.last_use);
            self.by_last_use.insert(self.clock, key);
            entry.last_use = self.clock;
        }
        Some(entry.outcome.clone())
    }

    fn keep(&mut self, key: Key, outcome: Outcome, budget: u64) {
        // Another thread may have computed it meanwhile.
        if self.entries.contains_key(&key) {
            return;
        }
        self.clock += 1;
        self.bytes += weight(&outcome);
        self.entries.insert(key, Cached { outcome, last_use: self.clock });
        self.by_last_use.insert(self.clock, key);
        while self.bytes > budget
            && self.entries.len() > 2
            && let Some((_, oldest)) = self.by_last_use.pop_first()
        {
            self.bytes -= self.entries.remove(&oldest).map_or(0, |entry| weight(&entry.outcome));
        }
    }
}

fn weight(outcome: &Outcome) -> u64 {
    match outcome {
        Ok(bytes) => MIN_BYTES.max(bytes.capacity() as u64),
        Err(_) => MIN_BYTES,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn byte(cache: &Cache, index: u64, if_new: u8) -> u8 {
        cache.get(index, || Ok(vec![if_new])).unwrap()[0]
    }

    #[test]
    fn users_share_the_budget_and_not_the_entries() {
        let first = Cache::new(2 * MIN_BYTES);
        let second = first.share();
        assert_eq!([byte(&first, 0, 1), byte(&second, 0, 2), byte(&first, 0, 3)], [1, 2, 1]);
        byte(&second, 1, 4);
        assert_eq!(byte(&first, 0, 5), 1, "the entry that was used last stays");
        assert_eq!(byte(&second, 0, 6), 6, "the other made room");
    }

    #[test]
    fn a_failure_is_kept_with_its_cause() {
        let cache = Cache::new(0);
        cache.get(0, || Err(io::Error::other("cause"))).unwrap_err();
        assert_eq!(cache.get(0, || Ok(Vec::new())).unwrap_err().to_string(), "cause");
    }

    #[test]
    fn no_lock_is_held_while_a_value_is_made() {
        let cache = Cache::new(0);
        assert_eq!(*cache.get(0, || Ok(vec![byte(&cache, 1, 7)])).unwrap(), [7]);
    }
}
