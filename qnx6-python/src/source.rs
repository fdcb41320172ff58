//! A Python file object as the bytes of an image.

use std::io::{self, Read, Seek, SeekFrom};
use std::sync::Mutex;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::ThreadId;
use std::time::{Duration, Instant};

use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::handle::lock;

pub struct FileObject(pub Py<PyAny>);

/// The thread that is ending the program, once there is one.
static EXITING: Mutex<Option<ThreadId>> = Mutex::new(None);
static CALLS_UNDER_WAY: AtomicUsize = AtomicUsize::new(0);

fn is_left_behind() -> bool {
    lock(&EXITING).is_some_and(|own| own != std::thread::current().id())
}

fn with_gil<T>(call: impl FnOnce(Python<'_>) -> PyResult<T>) -> io::Result<T> {
    CALLS_UNDER_WAY.fetch_add(1, SeqCst);
    let result = if is_left_behind() { None } else { Python::try_attach(call) };
    CALLS_UNDER_WAY.fetch_sub(1, SeqCst);
    // Even raising an error would run Python code, so such a thread waits for the end.
    while is_left_behind() {
        std::thread::park();
    }
    result.ok_or(io::Error::other("Python is shutting down"))?.map_err(io::Error::other)
}

/// Runs at exit. Python ends a daemon thread that wants the GIL after that by unwinding its stack,
/// which would abort the process if the thread were inside one of our calls.
#[pyfunction]
pub fn finish_reads(py: Python<'_>) {
    *lock(&EXITING) = Some(std::thread::current().id());
    let deadline = Instant::now() + Duration::from_secs(2);
    py.detach(|| {
        while CALLS_UNDER_WAY.load(SeqCst) > 0 && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(1));
        }
    });
}

impl Read for FileObject {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        with_gil(|py| {
            let read = self.0.bind(py).call_method1("read", (buf.len(),))?;
            let bytes = read.cast::<PyBytes>()?.as_bytes();
            let len = bytes.len().min(buf.len());
            buf[..len].copy_from_slice(&bytes[..len]);
            Ok(len)
        })
    }
}

impl Seek for FileObject {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let arguments: (i128, u8) = match to {
            SeekFrom::Start(offset) => (offset.into(), 0),
            SeekFrom::Current(delta) => (delta.into(), 1),
            SeekFrom::End(delta) => (delta.into(), 2),
        };
        // Not every file object returns its position from `seek`.
        with_gil(|py| {
            self.0.call_method1(py, "seek", arguments)?;
            self.0.call_method0(py, "tell")?.extract(py)
        })
    }
}
