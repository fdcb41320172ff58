//! Keeps what was unpacked or looked up last, within a fixed amount of memory.
//!
//! No lock is held while a value is made, so threads unpack side by side. The files of one image
//! share their caches, so that naming more files takes no more memory.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use crate::bytes::lock;

/// What an entry counts as at least, which bounds their number.
const LEAST_BYTES: u64 = 4096;

/// A failure is kept too, so that retrying sector by sector does not decode again.
type Outcome = Result<Arc<Vec<u8>>, Arc<io::Error>>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key {
    user: u64,
    index: u64,
}

#[derive(Default)]
struct Held {
    outcomes: HashMap<Key, Outcome>,
    oldest_first: VecDeque<Key>,
    bytes: u64,
}

struct Shared {
    budget: u64,
    users: AtomicU64,
    held: Mutex<Held>,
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

    pub fn get(
        &self,
        index: u64,
        make: impl FnOnce() -> io::Result<Vec<u8>>,
    ) -> io::Result<Arc<Vec<u8>>> {
        let key = Key { user: self.user, index };
        let known = lock(&self.shared.held).outcomes.get(&key).cloned();
        let outcome = known.unwrap_or_else(|| {
            let made = make().map(Arc::new).map_err(Arc::new);
            lock(&self.shared.held).keep(key, made.clone(), self.shared.budget);
            made
        });
        outcome.map_err(|error| io::Error::new(error.kind(), error))
    }
}

impl Held {
    #[expect(clippy::arithmetic_side_effects, reason = "`bytes` sums what is in memory")]
    fn keep(&mut self, key: Key, outcome: Outcome, budget: u64) {
        // Another thread may have made it meanwhile.
        if self.outcomes.contains_key(&key) {
            return;
        }
        self.bytes += weight(&outcome);
        self.outcomes.insert(key, outcome);
        self.oldest_first.push_back(key);
        while self.bytes > budget
            && self.oldest_first.len() > 2
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.bytes -= self.outcomes.remove(&oldest).as_ref().map_or(0, weight);
        }
    }
}

fn weight(outcome: &Outcome) -> u64 {
    match outcome {
        Ok(bytes) => LEAST_BYTES.max(bytes.capacity() as u64),
        Err(_) => LEAST_BYTES,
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
        let first = Cache::new(2 * LEAST_BYTES);
        let second = first.share();
        assert_eq!([byte(&first, 0, 1), byte(&second, 0, 2), byte(&first, 0, 3)], [1, 2, 1]);
        byte(&second, 1, 4);
        assert_eq!(byte(&first, 0, 5), 5);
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
