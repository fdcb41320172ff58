//! Tells a caller how far a long task is.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// The observer is called whenever the count passes a multiple of 2 to this power, so short work is
/// silent.
const STEP_SHIFT: u32 = 14;

/// What takes long.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Task {
    /// Checking the volume.
    Checking,
    /// Moving the blocks of files.
    Moving,
    /// Erasing unused blocks.
    Erasing,
    /// Decoding a compressed stream or an archive.
    Unpacking,
}

record! {
    /// How far a task is, in steps of no fixed size.
    #[derive(Clone, Copy, Debug)]
    pub struct Progress {
        /// The task.
        task: Task,
        /// The steps so far.
        done: u64,
        /// The steps that are expected. On a damaged volume there may be more.
        total: u64,
    }
}

/// A caller's observer, if there is one.
#[derive(Clone, Default)]
pub struct Meter {
    observer: Option<Arc<dyn Fn(Progress) + Send + Sync>>,
}

impl Meter {
    pub fn new(observer: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { observer: Some(Arc::new(observer)) }
    }

    pub fn start(&self, task: Task, total: u64) -> Gauge {
        Gauge { meter: self.clone(), task, total, done: AtomicU64::new(0) }
    }
}

impl fmt::Debug for Meter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Meter").finish_non_exhaustive()
    }
}

/// One task under way.
#[derive(Debug)]
pub struct Gauge {
    meter: Meter,
    task: Task,
    total: u64,
    done: AtomicU64,
}

impl Default for Gauge {
    fn default() -> Self {
        Meter::default().start(Task::Checking, 0)
    }
}

impl Gauge {
    pub fn advance(&self, steps: u64) {
        let Some(observer) = &self.meter.observer else { return };
        let before = self.done.fetch_add(steps, Ordering::Relaxed);
        let done = before.wrapping_add(steps);
        if done >> STEP_SHIFT != before >> STEP_SHIFT {
            observer(Progress { task: self.task, done, total: self.total });
        }
    }
}
