//! Writes on a second thread, so that the next files are read while the last ones are stored.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

use crate::bytes::lock;
use crate::device::{Device, WritableDevice};

const QUEUED_BYTES: usize = 4 << 20;

#[derive(Default)]
struct Queue {
    waiting: VecDeque<(u64, Vec<u8>)>,
    /// The ranges of those that wait, after that of the one being written.
    unwritten: VecDeque<Range<u64>>,
    bytes: usize,
    /// Buffers to use again: fresh ones would cost a page fault for every page.
    spare: Vec<Vec<u8>>,
    failure: Option<(io::ErrorKind, String)>,
    is_closed: bool,
}

struct Shared {
    device: Arc<dyn WritableDevice>,
    queue: Mutex<Queue>,
    changed: Condvar,
}

impl Shared {
    /// Waits while `is_blocked`. After a failed write, everything fails.
    fn wait(&self, is_blocked: impl Fn(&Queue) -> bool) -> io::Result<MutexGuard<'_, Queue>> {
        let waited =
            self.changed.wait_while(lock(&self.queue), |it| it.failure.is_none() && is_blocked(it));
        let queue = waited.unwrap_or_else(PoisonError::into_inner);
        queue
            .failure
            .clone()
            .map_or(Ok(queue), |(kind, message)| Err(io::Error::new(kind, message)))
    }

    fn work(&self) {
        let next =
            || self.wait(|it| it.waiting.is_empty() && !it.is_closed).ok()?.waiting.pop_front();
        while let Some((offset, bytes)) = next() {
            let result = self.device.write_all_at(&bytes, offset);
            let mut queue = lock(&self.queue);
            queue.failure = result.err().map(|error| (error.kind(), error.to_string()));
            queue.unwritten.pop_front();
            queue.bytes = queue.bytes.saturating_sub(bytes.capacity());
            if queue.spare.len() < 8 {
                queue.spare.push(bytes);
            }
            self.changed.notify_all();
        }
    }
}

/// Keeps the order of writes. An error shows at a later call, and at `flush` at the latest.
pub(super) struct WriteBehind {
    shared: Arc<Shared>,
    worker: Option<JoinHandle<()>>,
}

impl WriteBehind {
    /// The device itself, if no thread can be had.
    pub fn wrap(device: Arc<dyn WritableDevice>) -> Arc<dyn WritableDevice> {
        let (queue, changed) = Default::default();
        let shared = Arc::new(Shared { device: Arc::clone(&device), queue, changed });
        let theirs = Arc::clone(&shared);
        match thread::Builder::new().spawn(move || theirs.work()) {
            Ok(worker) => Arc::new(Self { shared, worker: Some(worker) }),
            Err(_) => device,
        }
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
        let end = offset.saturating_add(buf.len() as u64);
        drop(
            self.shared
                .wait(|queue| queue.unwritten.iter().any(|it| it.start < end && offset < it.end))?,
        );
        self.shared.device.read_exact_at(buf, offset)
    }
}

impl WritableDevice for WriteBehind {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        let mut bytes =
            self.shared.wait(|it| it.bytes >= QUEUED_BYTES)?.spare.pop().unwrap_or_default();
        bytes.clear();
        bytes.extend_from_slice(buf);
        let mut queue = lock(&self.shared.queue);
        queue.bytes = queue.bytes.saturating_add(bytes.capacity());
        queue.unwritten.push_back(offset..offset.saturating_add(buf.len() as u64));
        queue.waiting.push_back((offset, bytes));
        self.shared.changed.notify_all();
        Ok(())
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
