//! Turns the library's errors into Python's.

use pyo3::exceptions::PyOSError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use qnx6_core::{Error, ErrorKind, Remedy};

/// A failure that can be carried about without the GIL.
pub enum Failure {
    Library(Error),
    Python(PyErr),
}

pub type Result<T = ()> = std::result::Result<T, Failure>;

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Library(error)
    }
}

impl From<PyErr> for Failure {
    fn from(error: PyErr) -> Self {
        Self::Python(error)
    }
}

impl From<Failure> for PyErr {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Python(error) => error,
            Failure::Library(error) => Python::attach(|py| {
                exception(py, &error).map_or_else(|failure| failure, PyErr::from_value)
            }),
        }
    }
}

/// The name of the `errno` that a system call would give.
fn errno_name(error: &Error) -> &'static str {
    match error.kind() {
        ErrorKind::NotFound => "ENOENT",
        ErrorKind::AlreadyExists => "EEXIST",
        ErrorKind::NotADirectory => "ENOTDIR",
        ErrorKind::IsADirectory => "EISDIR",
        ErrorKind::DirectoryNotEmpty => "ENOTEMPTY",
        ErrorKind::SymlinkLoop => "ELOOP",
        ErrorKind::InvalidInput | ErrorKind::NotQnx6 => "EINVAL",
        ErrorKind::NoSpace => "ENOSPC",
        ErrorKind::Busy => "EBUSY",
        ErrorKind::Unsupported => "ENOTSUP",
        ErrorKind::Encrypted => "EACCES",
        _ => match error.io_error().filter(|_| !error.is_damage()).map(std::io::Error::kind) {
            Some(std::io::ErrorKind::NotFound) => "ENOENT",
            Some(std::io::ErrorKind::PermissionDenied) => "EACCES",
            Some(std::io::ErrorKind::AlreadyExists) => "EEXIST",
            Some(std::io::ErrorKind::IsADirectory) => "EISDIR",
            Some(std::io::ErrorKind::NotADirectory) => "ENOTDIR",
            Some(std::io::ErrorKind::StorageFull) => "ENOSPC",
            _ => "EIO",
        },
    }
}

/// Raises again what a Python file object raised, such as Ctrl-C or its being closed. Only an
/// `OSError` of it stands for bytes that cannot be read.
pub fn check_source(py: Python<'_>, error: &Error) -> PyResult<()> {
    let cause = error.io_error().and_then(|cause| cause.get_ref()?.downcast_ref::<PyErr>());
    let cause = cause.filter(|cause| !cause.is_instance_of::<PyOSError>(py));
    cause.map_or(Ok(()), |cause| Err(cause.clone_ref(py)))
}

fn exception<'py>(py: Python<'py>, error: &Error) -> PyResult<Bound<'py, PyAny>> {
    check_source(py, error)?;
    let advice = match error.remedy() {
        Some(Remedy::Offset(offset)) => format!("; offset={offset} chooses it"),
        Some(Remedy::DeepSearch) => "; deep=True searches the whole image".into(),
        Some(Remedy::NameParent) => "; parents=[...] names a parent that lies elsewhere".into(),
        Some(Remedy::ReplaceFiles) => "; overwrite=True replaces it".into(),
        Some(Remedy::Repair) => "; it must be repaired first, with `qnx6 fsck -y`".into(),
        _ => String::new(),
    };
    let path = error.path().map(|path| PyBytes::new(py, path));
    let arguments =
        (errno_name(error), format!("{}{advice}", error.message()), path, error.is_damage());
    py.import("qnx6._errors")?.call_method1("make", arguments)
}

/// An error as a value, to be raised or reported by the Python half.
pub struct Reported(pub Error);

impl<'py> IntoPyObject<'py> for Reported {
    type Target = PyAny;
    type Output = Bound<'py, PyAny>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        exception(py, &self.0)
    }
}
