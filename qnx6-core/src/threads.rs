//! Spreads work over the cores. The caller's thread takes part, so the work is done even where no
//! other thread can be started, and none outlives the call.

use std::sync::{LazyLock, Mutex};
use std::thread::{self, Scope};

use crate::bytes::lock;

/// Each costs memory for its buffers, and a medium gains nothing from more.
const MOST_THREADS: usize = 8;
/// No job recurses.
const STACK_BYTES: usize = 512 << 10;

pub(crate) fn count() -> usize {
    static COUNT: LazyLock<usize> =
        LazyLock::new(|| thread::available_parallelism().map_or(1, usize::from).min(MOST_THREADS));
    *COUNT
}

/// Starts the further threads for so many jobs, or as many as the system allows.
fn start_helpers<'scope>(
    scope: &'scope Scope<'scope, '_>,
    jobs: usize,
    help: &'scope (impl Fn() + Sync),
) {
    for _ in 1..count().min(jobs) {
        if thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, help).is_err() {
            break;
        }
    }
}

/// Begins the jobs in order, each on a thread that is free. After a failure no more are begun, and
/// the result is that of the earliest job that failed.
pub(crate) fn share<J: Send, E: Send>(
    jobs: Vec<J>,
    work: impl Fn(J) -> Result<(), E> + Sync,
) -> Result<(), E> {
    let job_count = jobs.len();
    let waiting = Mutex::new(jobs.into_iter().enumerate());
    let failures = Mutex::new(Vec::new());
    let next = || lock(&waiting).next();
    let help = || {
        while let Some((index, job)) = next() {
            if let Err(error) = work(job) {
                lock(&waiting).by_ref().for_each(drop);
                lock(&failures).push((index, error));
            }
        }
    };
    thread::scope(|scope| {
        start_helpers(scope, job_count, &help);
        help();
    });
    let earliest = lock(&failures).drain(..).min_by_key(|(index, _)| *index);
    earliest.map_or(Ok(()), |(_, error)| Err(error))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_earliest_failure_counts() {
        let fail_from_3 = |job| if job < 3 { Ok(()) } else { Err(job) };
        assert_eq!(share((0..100).collect(), fail_from_3), Err(3));
    }
}
