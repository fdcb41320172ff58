//! Changes a volume in one commit, and makes new volumes.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use qnx6_core::device::WritableDevice;
use qnx6_core::disk::{self, DiskOptions, Region};
use qnx6_core::undo::{self, Recorder};
use qnx6_core::write::{Editor, FormatOptions, Times, Transaction};
use qnx6_core::{BlockSize, ByteOrder, Error, Layout, Timestamp};

use crate::errors::Result;
use crate::handle::{closed, lock};

type Step = Box<dyn Fn(&mut Transaction<'_>) -> qnx6_core::Result<()> + Send>;

/// Each step is first made on a rehearsal, and the image is written only when all have succeeded.
/// So a change that is given up leaves every byte as it was, the previous snapshot too.
struct Pending {
    device: Arc<dyn WritableDevice>,
    region: Region,
    mmi: bool,
    undo: Option<PathBuf>,
    rehearsal: Transaction<'static>,
    steps: Vec<Step>,
}

#[pyclass(frozen, module = "qnx6._native")]
pub struct Change(Mutex<Option<Pending>>);

impl Change {
    fn add(
        &self,
        py: Python<'_>,
        step: impl Fn(&mut Transaction<'_>) -> qnx6_core::Result<()> + Send + 'static,
    ) -> Result {
        py.detach(|| {
            let mut pending = lock(&self.0);
            let pending = pending.as_mut().ok_or_else(closed)?;
            step(&mut pending.rehearsal)?;
            pending.steps.push(Box::new(step));
            Ok(())
        })
    }
}

impl Pending {
    fn commit(self) -> qnx6_core::Result<()> {
        let Self { device, region, mmi, undo, rehearsal, steps } = self;
        let has_changes = rehearsal.has_changes();
        rehearsal.commit()?;
        let apply = |device: Arc<dyn WritableDevice>| {
            if !has_changes {
                return Ok(());
            }
            let mut change =
                Editor::from_device(region.window(device)).mmi(mmi).into_transaction()?;
            steps.iter().try_for_each(|step| step(&mut change))?;
            change.commit()
        };
        let Some(path) = undo else { return apply(device) };
        let volume = region.offset()
            ..region.offset() + qnx6_core::device::Device::size(&region.window(device.clone()));
        let recorder = Arc::new(Recorder::new(device, undo::create_file(&path)?, volume)?);
        apply(recorder.clone()).inspect_err(|_| {
            if !recorder.has_written() {
                let _ = std::fs::remove_file(&path);
            }
        })?;
        recorder.finish()
    }
}

#[pymethods]
impl Change {
    #[new]
    fn new(
        py: Python<'_>,
        image: PathBuf,
        partition: Option<u32>,
        offset: Option<u64>,
        mmi: bool,
        sector_size: Option<u32>,
        undo: Option<PathBuf>,
    ) -> Result<Self> {
        py.detach(|| {
            let options =
                sector_size.into_iter().fold(DiskOptions::new().mmi(mmi), DiskOptions::sector_size);
            let (device, region) = options.open_volume_for_editing(&image, partition, offset)?;
            let editor = Editor::for_rehearsal(region.window(device.clone())).mmi(mmi);
            let rehearsal = editor.into_transaction()?;
            let pending = Pending { device, region, mmi, undo, rehearsal, steps: Vec::new() };
            Ok(Self(Mutex::new(Some(pending))))
        })
    }

    fn write(&self, py: Python<'_>, path: Vec<u8>, data: Vec<u8>, offset: Option<u64>) -> Result {
        self.add(py, move |change| match offset {
            Some(offset) => change.write_at(&path, &data, offset),
            None => change.write(&path, &data),
        })
    }

    fn truncate(&self, py: Python<'_>, path: Vec<u8>, size: u64) -> Result {
        self.add(py, move |change| change.set_len(&path, size))
    }

    fn mkdir(&self, py: Python<'_>, path: Vec<u8>, parents: bool) -> Result {
        self.add(
            py,
            move |change| {
                if parents { change.create_dir_all(&path) } else { change.create_dir(&path) }
            },
        )
    }

    fn remove(&self, py: Python<'_>, path: Vec<u8>, recursive: bool) -> Result {
        self.add(py, move |change| match recursive && change.symlink_metadata(&path)?.is_dir() {
            true => change.remove_dir_all(&path),
            false => change.remove_file(&path),
        })
    }

    fn rmdir(&self, py: Python<'_>, path: Vec<u8>) -> Result {
        self.add(py, move |change| change.remove_dir(&path))
    }

    fn rename(&self, py: Python<'_>, source: Vec<u8>, target: Vec<u8>) -> Result {
        self.add(py, move |change| change.rename(&source, &target))
    }

    fn link(&self, py: Python<'_>, target: Vec<u8>, path: Vec<u8>, symbolic: bool) -> Result {
        self.add(py, move |change| {
            if symbolic { change.symlink(&target, &path) } else { change.hard_link(&target, &path) }
        })
    }

    fn chmod(&self, py: Python<'_>, path: Vec<u8>, mode: u16) -> Result {
        self.add(py, move |change| change.set_permissions(&path, mode))
    }

    fn chown(&self, py: Python<'_>, path: Vec<u8>, uid: Option<u32>, gid: Option<u32>) -> Result {
        self.add(py, move |change| change.set_owner(&path, uid, gid))
    }

    fn utime(&self, py: Python<'_>, path: Vec<u8>, atime: u32, mtime: u32) -> Result {
        let times = Times::new().accessed(Timestamp::new(atime)).modified(Timestamp::new(mtime));
        self.add(py, move |change| change.set_times(&path, times))
    }

    fn finish(&self, py: Python<'_>, commit: bool) -> Result {
        py.detach(|| match lock(&self.0).take() {
            Some(pending) if commit => Ok(pending.commit()?),
            None if commit => Err(closed().into()),
            _ => Ok(()),
        })
    }
}

/// The keywords of `qnx6.format`.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Geometry {
    block_size: u32,
    inodes: Option<u32>,
    big_endian: bool,
    mmi: bool,
    label: Option<Vec<u8>>,
}

#[pyfunction]
pub fn format(py: Python<'_>, path: PathBuf, size: u64, geometry: Geometry) -> Result {
    let Geometry { block_size, inodes, big_endian, mmi, label } = geometry;
    let block_size =
        BlockSize::new(block_size).map_err(|error| PyValueError::new_err(error.to_string()))?;
    let options = FormatOptions::new()
        .block_size(block_size)
        .byte_order(if big_endian { ByteOrder::Big } else { ByteOrder::Little })
        .layout(if mmi { Layout::Mmi } else { Layout::Standard });
    let options = inodes.into_iter().fold(options, FormatOptions::inodes);
    let options = label.into_iter().fold(options, FormatOptions::label);
    options.plan(size)?;
    py.detach(|| Ok(format_new_file(&path, size, &options)?))
}

fn format_new_file(path: &Path, size: u64, options: &FormatOptions) -> qnx6_core::Result<()> {
    let failed = |error| Error::at_host(path, "create it", error);
    let sized = std::fs::File::create_new(path).map_err(failed)?.set_len(size).map_err(failed);
    let formatted = sized.and_then(|()| options.format(disk::open_writable(path)?));
    formatted.map(drop).inspect_err(|_| drop(std::fs::remove_file(path)))
}
