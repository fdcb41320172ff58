//! The native half of the Python package. It passes plain values, of which `python/qnx6` makes
//! paths, files and typed results. `_native.pyi` describes it.
//!
//! Whatever may read the image runs without the GIL. Other threads can then go on, and a thread that
//! reads a Python file object can always get the GIL.

#![cfg(feature = "extension")]

mod disk;
mod edit;
mod errors;
mod file;
mod files;
mod handle;
mod job;
mod source;
mod tasks;

use std::ffi::OsString;

use pyo3::prelude::*;

/// Runs the `qnx6` command, and returns its exit status.
#[pyfunction]
fn run_command(py: Python<'_>, words: Vec<OsString>) -> u8 {
    py.detach(|| qnx6_tools::run_with(words))
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    let finish_reads = wrap_pyfunction!(source::finish_reads, module)?;
    module.py().import("atexit")?.call_method1("register", (finish_reads,))?;
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<disk::Disk>()?;
    module.add_class::<disk::Locator>()?;
    module.add_class::<edit::Change>()?;
    module.add_class::<file::File>()?;
    module.add_class::<files::Files>()?;
    module.add_class::<job::Job>()?;
    module.add_function(wrap_pyfunction!(disk::open, module)?)?;
    module.add_function(wrap_pyfunction!(edit::format, module)?)?;
    module.add_function(wrap_pyfunction!(tasks::extract, module)?)?;
    module.add_function(wrap_pyfunction!(run_command, module)?)
}
