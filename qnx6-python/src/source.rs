//! A Python file object as the bytes of an image.

use std::io::{self, Read, Seek, SeekFrom};

use pyo3::prelude::*;
use pyo3::types::PyBytes;

pub struct FileObject(pub Py<PyAny>);

fn with_gil<T>(call: impl FnOnce(Python<'_>) -> PyResult<T>) -> io::Result<T> {
    let result = Python::try_attach(call).ok_or(io::Error::other("Python is shutting down"))?;
    result.map_err(io::Error::other)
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
