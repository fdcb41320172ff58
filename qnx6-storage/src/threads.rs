//! Spreads work over the cores. The caller's thread takes part, so the work is done even where no
//! other thread can be started, and none outlives the call.

use std::cell::Cell;
use std::convert::Infallible;
use std::sync::{LazyLock, Mutex};
use std::thread;

use crate::bytes::lock;

/// Each thread costs memory for its buffers, and storage gains nothing from more.
const MAX_THREADS: usize = 8;
/// No job recurses.
const STACK_BYTES: usize = 512 << 10;

pub fn count() -> usize {
    static COUNT: LazyLock<usize> =
        LazyLock::new(|| thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS));
    *COUNT
}

thread_local! {
    static IS_SHARING: Cell<bool> = const { Cell::new(false) };
}

/// Whether this thread is one of several at work, so that there is no core to spare.
pub fn are_busy() -> bool {
    count() == 1 || IS_SHARING.get()
}

/// Runs the jobs in parallel, starting them in order. After a failure no more are started, and the
/// result is that of the earliest job that failed.
pub fn share<J, E: Send>(
    jobs: impl IntoIterator<Item = J, IntoIter: Send>,
    work: impl Fn(J) -> Result<(), E> + Sync,
) -> Result<(), E> {
    let mut jobs = jobs.into_iter();
    let (_, most_jobs) = jobs.size_hint();
    let threads = most_jobs.map_or(count(), |jobs| jobs.min(count()));
    if threads < 2 || are_busy() {
        return jobs.try_for_each(work);
    }
    let waiting = Mutex::new(Some(jobs.enumerate()));
    let failures = Mutex::new(Vec::new());
    let next = || lock(&waiting).as_mut()?.next();
    let help = || {
        IS_SHARING.set(true);
        while let Some((index, job)) = next() {
            if let Err(error) = work(job) {
                *lock(&waiting) = None;
                lock(&failures).push((index, error));
            }
        }
        IS_SHARING.set(false);
    };
    thread::scope(|scope| {
        for _ in 1..threads {
            // Fewer threads only take longer.
            let _ = thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, help);
        }
        help();
    });
    let earliest = lock(&failures).drain(..).min_by_key(|(index, _)| *index);
    earliest.map_or(Ok(()), |(_, error)| Err(error))
}

/// As [`share`], for work that cannot fail.
pub fn for_each<J>(jobs: impl IntoIterator<Item = J, IntoIter: Send>, work: impl Fn(J) + Sync) {
    let Ok(()) = share(jobs, |job| {
        work(job);
        Ok::<(), Infallible>(())
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_earliest_failure_counts() {
        let fail_from_3 = |job| if job < 3 { Ok(()) } else { Err(job) };
        assert_eq!(share(0..100, fail_from_3), Err(3));
    }
}
