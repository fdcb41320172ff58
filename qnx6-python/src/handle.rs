//! Something that can be closed while Python objects still refer to it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn closed() -> PyErr {
    PyValueError::new_err("I/O operation on a closed image")
}

/// Closing lets go of the image and its lock as soon as the calls under way have ended.
pub struct Handle<T>(Mutex<Option<Arc<T>>>);

impl<T> Handle<T> {
    pub fn new(value: T) -> Self {
        Self(Mutex::new(Some(Arc::new(value))))
    }

    pub fn get(&self) -> PyResult<Arc<T>> {
        lock(&self.0).clone().ok_or_else(closed)
    }

    pub fn close(&self) {
        let value = lock(&self.0).take();
        drop(value);
    }
}
