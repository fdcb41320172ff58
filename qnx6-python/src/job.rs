//! Long work on a thread of its own, whose events Python fetches.
//!
//! Python so keeps control: it calls the progress callback and sees Ctrl-C between two events.

use std::io;
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use qnx6_core::Error;
use qnx6_core::device::Device;

use crate::errors::{Reported, Result};
use crate::handle::lock;

const POLL_INTERVAL: Duration = Duration::from_millis(50);
const QUEUED_EVENTS: usize = 1024;

/// An event that becomes a Python value once the GIL is held.
type Event = Box<dyn FnOnce(Python<'_>) -> PyResult<Py<PyAny>> + Send>;

#[derive(Default)]
struct Counters {
    done: AtomicU64,
    total: AtomicU64,
}

/// The worker's end of a job.
#[derive(Clone)]
pub struct Events {
    sender: SyncSender<Event>,
    counters: Arc<Counters>,
    pub is_cancelled: Arc<AtomicBool>,
}

impl Events {
    pub fn send<T>(&self, kind: &'static str, value: T) -> ControlFlow<()>
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        let _ = self.sender.send(Box::new(move |py| (kind, value).into_py_any(py)));
        self.flow()
    }

    pub fn flow(&self) -> ControlFlow<()> {
        match self.is_cancelled.load(Ordering::Relaxed) {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        }
    }

    pub fn damage(&self, error: Error) {
        let _ = self.send("damage", Reported(error));
    }

    pub fn set_progress(&self, done: u64, total: u64) {
        self.meter()(done, total);
    }

    /// As [`Self::set_progress`], for an observer that may outlive the job.
    pub fn meter(&self) -> impl Fn(u64, u64) + Send + Sync + use<> {
        let counters = self.counters.clone();
        move |done, total| {
            counters.done.store(done, Ordering::Relaxed);
            counters.total.store(total, Ordering::Relaxed);
        }
    }

    pub fn advance(&self, bytes: u64) {
        self.counters.done.fetch_add(bytes, Ordering::Relaxed);
    }

    /// The device, with its reads counted as progress. They fail once the job is cancelled.
    pub fn watch<D: Device>(&self, device: D) -> impl Device + use<D> {
        Watched { device, counters: self.counters.clone(), is_cancelled: self.is_cancelled.clone() }
    }
}

struct Watched<D> {
    device: D,
    counters: Arc<Counters>,
    is_cancelled: Arc<AtomicBool>,
}

impl<D: Device> Device for Watched<D> {
    fn size(&self) -> u64 {
        self.device.size()
    }

    fn origin(&self) -> u64 {
        self.device.origin()
    }

    fn next_data(&self, offset: u64) -> u64 {
        self.device.next_data(offset)
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        if self.is_cancelled.load(Ordering::Relaxed) {
            return Err(io::Error::other("the job was cancelled"));
        }
        self.counters.done.fetch_add(buf.len() as u64, Ordering::Relaxed);
        self.device.read_exact_at(buf, offset)
    }
}

#[pyclass(frozen, module = "qnx6._native")]
pub struct Job {
    receiver: Mutex<Receiver<Event>>,
    counters: Arc<Counters>,
    is_cancelled: Arc<AtomicBool>,
}

impl Job {
    /// The last event is `done` with the result, or else the failure is raised.
    pub fn start<T>(work: impl FnOnce(&Events) -> Result<T> + Send + 'static) -> PyResult<Self>
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        let (sender, receiver) = mpsc::sync_channel(QUEUED_EVENTS);
        let (counters, is_cancelled) = (Arc::<Counters>::default(), Arc::<AtomicBool>::default());
        let events =
            Events { sender, counters: counters.clone(), is_cancelled: is_cancelled.clone() };
        std::thread::Builder::new().spawn(move || match work(&events) {
            Ok(result) => _ = events.send("done", result),
            Err(failure) => drop(events.sender.send(Box::new(|_| Err(failure.into())))),
        })?;
        Ok(Self { receiver: Mutex::new(receiver), counters, is_cancelled })
    }
}

#[pymethods]
impl Job {
    fn poll(&self, py: Python<'_>) -> PyResult<Option<Py<PyAny>>> {
        match py.detach(|| lock(&self.receiver).recv_timeout(POLL_INTERVAL)) {
            Ok(event) => event(py).map(Some),
            Err(RecvTimeoutError::Timeout) => Ok(None),
            Err(RecvTimeoutError::Disconnected) => {
                Err(PyRuntimeError::new_err("the job ended without a result"))
            }
        }
    }

    fn progress(&self) -> (u64, u64) {
        (self.counters.done.load(Ordering::Relaxed), self.counters.total.load(Ordering::Relaxed))
    }

    fn cancel(&self, py: Python<'_>, wait: bool) {
        self.is_cancelled.store(true, Ordering::Relaxed);
        // The channel closes when the worker has ended.
        py.detach(|| while wait && lock(&self.receiver).recv().is_ok() {});
    }
}
