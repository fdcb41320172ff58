//! The content of one file.

use pyo3::exceptions::PyMemoryError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use qnx6_core::Losses;

use crate::errors::{Reported, Result, check_source};
use crate::handle::Handle;

const SMALL: u64 = 256 << 10;
const MOST_ZEROS: u64 = 1 << 30;

type Ranges = Vec<(u64, u64)>;
type ExtentFields = (u64, u64, String, Option<u64>);

#[pyclass(frozen, weakref, module = "qnx6._native")]
pub struct File(Handle<qnx6_core::File>);

/// `None` if the file is large, or if there is anything to say about it.
pub fn small_content(file: &qnx6_core::File) -> Option<Vec<u8>> {
    let len = Some(file.metadata().len()).filter(|&len| len <= SMALL)?;
    let mut content = Vec::with_capacity(len as usize);
    let is_sound = |losses: Losses| losses.ranges().is_empty() && losses.doubt().is_none();
    file.copy_to(&mut content).is_ok_and(is_sound).then_some(content)
}

/// A few bytes of an image can claim a file of terabytes, whose zeros would fill the memory.
fn affordable(file: &qnx6_core::File, len: u64) -> PyResult<usize> {
    if len > MOST_ZEROS && len > file.stored_len().saturating_add(MOST_ZEROS) {
        return Err(PyMemoryError::new_err("the file is mostly holes; read it in parts"));
    }
    Ok(isize::try_from(len)? as usize)
}

impl File {
    pub fn new(file: qnx6_core::File) -> Self {
        Self(Handle::new(file))
    }
}

#[pymethods]
impl File {
    fn size(&self) -> PyResult<u64> {
        Ok(self.0.get()?.metadata().len())
    }

    fn doubt(&self, py: Python<'_>) -> PyResult<Option<Reported>> {
        let file = self.0.get()?;
        Ok(py.detach(|| file.doubt()).map(Reported))
    }

    fn read<'py>(&self, py: Python<'py>, offset: u64, size: u64) -> PyResult<Bound<'py, PyBytes>> {
        let file = self.0.get()?;
        let len = file.metadata().len().saturating_sub(offset).min(size);
        PyBytes::new_with(py, affordable(&file, len)?, |buf| {
            let read: Result<usize> = py.detach(|| Ok(file.read_at(buf, offset)?));
            read.map(drop).map_err(Into::into)
        })
    }

    /// The whole content with zeros for what is lost, and the start and end of each lost range.
    fn salvage<'py>(&self, py: Python<'py>) -> PyResult<(Bound<'py, PyBytes>, Ranges)> {
        let (file, mut lost) = (self.0.get()?, Vec::new());
        let len = affordable(&file, file.metadata().len())?;
        let content = PyBytes::new_with(py, len, |mut buf| {
            let losses: Result<Losses> = py.detach(|| Ok(file.copy_to(&mut buf)?));
            let losses = losses?;
            losses.error().iter().try_for_each(|cause| check_source(py, cause))?;
            lost.extend(losses.ranges().iter().map(|range| (range.start, range.end)));
            Ok(())
        })?;
        Ok((content, lost))
    }

    fn extents(&self, py: Python<'_>) -> PyResult<Vec<ExtentFields>> {
        let file = self.0.get()?;
        let fields = |extent: qnx6_core::Extent| {
            (extent.offset(), extent.size(), extent.kind().to_string(), extent.image_offset())
        };
        Ok(py.detach(|| file.extents().map(fields).collect()))
    }

    /// Another handle, which can be closed by itself.
    fn reopen(&self) -> PyResult<Self> {
        Ok(Self::new((*self.0.get()?).clone()))
    }

    fn close(&self) {
        self.0.close();
    }
}
