//! Writes full buffers on a second thread, so that the next files are read meanwhile.

use std::collections::VecDeque;
use std::io;

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

use crate::bytes::lock;
use crate::device::{Device, WritableDevice};
use crate::span::Span;

const QUEUED_BUFFERS: usize = 8;

#[derive(Default)]
struct Queue {
    waiting: VecDeque<(u64, Vec<u8>)>,
    /// The ranges that are not on the device yet: the one being written, and then those that wait.
    unwritten: VecDeque<Span>,
    /// Buffers to use again: fresh ones would cost a page fault for every page.
    spare: Vec<Vec<u8>>,
    failure: Option<(io::ErrorKind, String)>,
    is_closed: bool,
}

impl Queue {
    fn covers(&self, offset: u64, len: usize) -> bool {
        let wanted = Span::between(offset, offset.saturating_add(len as u64));
        self.unwritten.iter().any(|unwritten| unwritten.overlaps(wanted))
    }
}

struct Shared {
    device: Arc<dyn WritableDevice>,
    queue: Mutex<Queue>,
    changed: Condvar,
}

impl Shared {
    /// Waits while `is_blocked`. After a failed write, everything fails.
    fn wait(&self, is_blocked: impl Fn(&Queue) -> bool) -> io::Result<MutexGuard<'_, Queue>> {
        let waited = self
            .changed
            .wait_while(lock(&self.queue), |queue| queue.failure.is_none() && is_blocked(queue));
        let queue = waited.unwrap_or_else(PoisonError::into_inner);
        let failure = queue.failure.clone();
        failure.map_or(Ok(queue), |(kind, message)| Err(io::Error::new(kind, message)))
    }

    fn work(&self) {
        // It ends when the queue is closed, or after a failure, which the other side reports.
        while let Ok(mut queue) = self.wait(|queue| queue.waiting.is_empty() && !queue.is_closed)
            && let Some((offset, bytes)) = queue.waiting.pop_front()
        {
            drop(queue);
            let result = self.device.write_all_at(&bytes, offset);
            let mut queue = lock(&self.queue);
            match result {
                Ok(()) => _ = queue.unwritten.pop_front(),
                Err(error) => {
                    queue.failure = Some((
                        error.kind(),
                        format!("a write at offset {offset:#x} failed: {error}"),
                    ))
                }
            }
            queue.spare.push(bytes);
            self.changed.notify_all();
        }
    }
}

/// Reads and writes of a range wait for the buffers that cover it. An error shows at a later call,
/// and at `flush` at the latest.
pub(crate) struct WriteBehind {
    shared: Arc<Shared>,
    worker: Option<JoinHandle<()>>,
}

impl WriteBehind {
    /// Returns `None` if the thread cannot be started.
    pub fn new(device: Arc<dyn WritableDevice>) -> Option<Arc<Self>> {
        let (queue, changed) = Default::default();
        let shared = Arc::new(Shared { device, queue, changed });
        let theirs = Arc::clone(&shared);
        let worker = thread::Builder::new().spawn(move || theirs.work()).ok()?;
        Some(Arc::new(Self { shared, worker: Some(worker) }))
    }

    /// Queues a buffer without copying it, and leaves a spare one in its place.
    pub fn hand_over(&self, buffer: &mut Vec<u8>, offset: u64) -> io::Result<()> {
        let mut queue = self.shared.wait(|queue| queue.unwritten.len() >= QUEUED_BUFFERS)?;
        let bytes = std::mem::replace(buffer, queue.spare.pop().unwrap_or_default());
        queue.unwritten.push_back(Span::inside(self.size(), offset, bytes.len() as u64)?);
        queue.waiting.push_back((offset, bytes));
        self.shared.changed.notify_all();
        Ok(())
    }
}

impl std::fmt::Debug for WriteBehind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.shared.device.fmt(f)
    }
}

impl Device for WriteBehind {
    fn size(&self) -> u64 {
        self.shared.device.size()
    }

    fn origin(&self) -> u64 {
        self.shared.device.origin()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        // A failed write is no reason to fail a read elsewhere: the next write reports it.
        if lock(&self.shared.queue).covers(offset, buf.len()) {
            drop(self.shared.wait(|queue| queue.covers(offset, buf.len()))?);
        }
        self.shared.device.read_exact_at(buf, offset)
    }
}

impl WritableDevice for WriteBehind {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        drop(self.shared.wait(|queue| queue.covers(offset, buf.len()))?);
        self.shared.device.write_all_at(buf, offset)
    }

    fn flush(&self) -> io::Result<()> {
        drop(self.shared.wait(|queue| !queue.unwritten.is_empty())?);
        self.shared.device.flush()
    }
}

impl Drop for WriteBehind {
    fn drop(&mut self) {
        lock(&self.shared.queue).is_closed = true;
        self.shared.changed.notify_all();
        let _ = self.worker.take().map(JoinHandle::join);
    }
}
