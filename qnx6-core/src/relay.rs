//! Lets the jobs of [`threads::share`](crate::threads::share) use one thing in their order.

use std::sync::{Condvar, Mutex, PoisonError};

use crate::bytes::lock;

/// Every job that is begun must take its turn, even after a failure, or later ones wait for ever.
pub(crate) struct Relay<T> {
    state: Mutex<State<T>>,
    passed: Condvar,
}

struct State<T> {
    turns: std::ops::RangeFrom<usize>,
    thing: T,
}

impl<T> Relay<T> {
    pub fn new(thing: T) -> Self {
        Self { state: Mutex::new(State { turns: 0.., thing }), passed: Condvar::new() }
    }

    /// Waits until each job with a lower number has had its turn.
    pub fn take_turn<R>(&self, number: usize, work: impl FnOnce(&mut T) -> R) -> R {
        let waited = self.passed.wait_while(lock(&self.state), |state| state.turns.start < number);
        let mut state = waited.unwrap_or_else(PoisonError::into_inner);
        // The next job wakes while this one works, and then needs only the lock.
        state.turns.next();
        self.passed.notify_all();
        work(&mut state.thing)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn turns_are_taken_in_order() {
        let mut seen = Vec::new();
        let relay = super::Relay::new(&mut seen);
        crate::threads::for_each(0..500, |job| relay.take_turn(job, |seen| seen.push(job)));
        assert!(seen.into_iter().eq(0..500));
    }
}
