//! Opens an image, and searches it.

use std::path::PathBuf;
use std::sync::Arc;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use qnx6_core::device::ReaderDevice;
use qnx6_core::disk::{self, BadMap, Depth, DiskOptions, Opener, Region};
use qnx6_core::recover::{self, Place, QueryOptions, SearchEvent};
use qnx6_core::{Error, ErrorKind};

use crate::errors::Result;
use crate::files::{Files, Origin};
use crate::handle::Handle;
use crate::job::{Events, Job};
use crate::source::FileObject;

/// The keywords of `qnx6.open`.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Choices {
    partition: Option<u32>,
    offset: Option<u64>,
    deep: bool,
    mmi: bool,
    sector_size: Option<u32>,
    member: Option<String>,
    parents: Vec<PathBuf>,
    bad_map: Option<Vec<u8>>,
}

#[derive(FromPyObject)]
pub enum Source {
    Path(PathBuf),
    File(Py<PyAny>),
}

/// Each image of the source is an `item` event.
#[pyfunction]
pub fn open(source: Source, choices: Choices) -> PyResult<Job> {
    Job::start(move |events| {
        let disk = choices.open(source, events)?;
        if !disk.members().is_empty() {
            if choices.partition.is_some() || choices.offset.is_some() {
                return Err(PyValueError::new_err("it has several images; choose a member").into());
            }
            disk.warnings().iter().cloned().for_each(|warning| events.damage(warning));
        }
        let disk = Arc::new(disk);
        for index in 0..disk.images().len() {
            let image = Image { disk: disk.clone(), index };
            image.warnings().iter().cloned().for_each(|warning| events.damage(warning));
            let regions = choices.regions(&image, events)?;
            let origin = |region| Origin { disk: image.clone(), region, mmi: choices.mmi };
            let origins = Handle::new(regions.into_iter().map(origin).collect());
            let _ = events.send("item", Disk { disk: Handle::new(image.clone()), origins });
        }
        Ok(())
    })
}

impl Choices {
    fn open(&self, source: Source, events: &Events) -> Result<disk::Disk> {
        // A mapping would need a handler for SIGBUS, which is not ours to install.
        let options = DiskOptions::new().mmi(self.mmi).mmap(false);
        let options = self.sector_size.into_iter().fold(options, DiskOptions::sector_size);
        let meter = events.meter();
        let opener = Opener::new(options).on_progress(move |now| meter(now.done(), now.total()));
        let opener = self.member.iter().fold(opener, Opener::member);
        let opener = self.parents.iter().fold(opener, Opener::parent);
        let bad_map = self.bad_map.as_deref().map(BadMap::parse).transpose()?;
        let opener = bad_map.into_iter().fold(opener, Opener::bad_map);
        Ok(match source {
            Source::Path(path) => opener.open(path)?,
            Source::File(file) => {
                let device = ReaderDevice::new(FileObject(file));
                opener.open_device(device.map_err(|error| Error::io("cannot seek", error))?)?
            }
        })
    }

    fn regions(&self, image: &disk::Disk, events: &Events) -> Result<Vec<Region>> {
        let progress = &mut |position| events.set_progress(position, image.size());
        let named = match (self.partition, self.offset) {
            (Some(number), _) => image.partition(number)?,
            (None, Some(offset)) => image.at(offset)?,
            (None, None) => {
                let depth = if self.deep { Depth::Deep } else { Depth::Usual };
                let map = image.map(depth, progress);
                let found = image.filesystems_on(&map)?;
                found.warnings().iter().cloned().for_each(|warning| events.damage(warning));
                found.notes().iter().for_each(|note| _ = events.send("note", note.to_string()));
                if let bytes @ 1.. = map.unsearched() {
                    let note = format!("{bytes} bytes were not searched; deep=True searches them");
                    let _ = events.send("note", note);
                }
                return Ok(found.regions().to_vec());
            }
        };
        let none = format!("{} holds no filesystem: it is {}", named.place(), named.content());
        let found = image.volume_in(&named, progress).or(named.kind().map(|_| named));
        Ok(vec![found.ok_or(Error::new(ErrorKind::NotQnx6, none))?])
    }
}

/// One of the images of a file.
#[derive(Clone)]
pub struct Image {
    disk: Arc<disk::Disk>,
    index: usize,
}

impl std::ops::Deref for Image {
    type Target = disk::Disk;

    fn deref(&self) -> &disk::Disk {
        &self.disk.images()[self.index]
    }
}

/// One image, and where its filesystems lie.
#[pyclass(frozen, module = "qnx6._native")]
pub struct Disk {
    disk: Handle<Image>,
    origins: Handle<Vec<Origin>>,
}

type Description = (Option<String>, u64, Vec<&'static str>, Vec<(&'static str, String)>);
type RegionFields = (String, String, u64, u64, Option<u32>);

#[pymethods]
impl Disk {
    fn describe(&self) -> PyResult<Description> {
        let disk = self.disk.get()?;
        let member = disk.member().map(Into::into);
        Ok((member, disk.size(), disk.containers().into(), disk.case_details().into()))
    }

    fn regions(&self) -> PyResult<Vec<RegionFields>> {
        let fields = |Origin { region, .. }: &Origin| {
            let kind = region.kind().map(|kind| kind.to_string()).unwrap_or_default();
            (region.id(), kind, region.offset(), region.size(), region.number())
        };
        Ok(self.origins.get()?.iter().map(fields).collect())
    }

    fn files(&self, py: Python<'_>, index: usize, previous: bool) -> Result<Files> {
        let origin = self.origins.get()?.get(index).cloned().ok_or_else(crate::handle::closed)?;
        py.detach(|| Files::open(origin, previous))
    }

    /// The result is a locator, and the index of the region of each filesystem in it.
    fn locator(&self) -> PyResult<Job> {
        let (disk, origins) = (self.disk.get()?, self.origins.get()?);
        Job::start(move |events| {
            let (mut locator, mut indexes) = (recover::Locator::new(&disk), Vec::new());
            let outermost =
                origins.iter().enumerate().filter(|(_, own)| own.region.inside().is_none());
            for (index, Origin { region, .. }) in outermost {
                let damage = &mut |error| events.damage(error);
                match disk.files(region).and_then(|files| locator.add(region, &files, damage)) {
                    Ok(()) => indexes.push(index),
                    Err(error) => events.damage(error),
                }
            }
            Ok((Locator(Handle::new(locator)), indexes))
        })
    }

    fn close(&self) {
        self.origins.close();
        self.disk.close();
    }
}

#[pyclass(frozen, module = "qnx6._native")]
pub struct Locator(Handle<recover::Locator>);

type PlaceFields =
    (Option<u64>, String, Option<usize>, Option<Vec<u8>>, Option<u32>, Option<u64>, bool);

fn place_fields(place: &Place) -> PlaceFields {
    (
        place.image_offset(),
        place.state().to_string(),
        place.filesystem(),
        place.path().map(Vec::from),
        place.inode().map(|inode| inode.get()),
        place.file_offset(),
        place.is_doubtful(),
    )
}

#[pymethods]
impl Locator {
    fn locate(&self, offset: u64) -> Result<PlaceFields> {
        Ok(place_fields(&self.0.get()?.locate(offset)?))
    }

    /// Each hit is an `item` event.
    fn search(
        &self,
        patterns: Vec<Vec<u8>>,
        fixed: bool,
        ignore_case: bool,
        range: (u64, u64),
    ) -> PyResult<Job> {
        let query = QueryOptions::new().fixed(fixed).ignore_case(ignore_case).compile(&patterns);
        let query = query.map_err(|error| PyValueError::new_err(error.to_string()))?;
        let (locator, (start, end)) = (self.0.get()?, range);
        Job::start(move |events| {
            locator.search(&query, start..end, &mut |event| {
                match event {
                    SearchEvent::Hit(hit) => {
                        let [before, text, after] =
                            [hit.before(), hit.text(), hit.after()].map(Vec::from);
                        let fields = (
                            hit.pattern(),
                            hit.encoding().to_string(),
                            hit.size(),
                            before,
                            text,
                            after,
                        );
                        return events.send("item", (place_fields(hit.place()), fields));
                    }
                    SearchEvent::Progress(offset) => {
                        events
                            .set_progress(offset.saturating_sub(start), end.saturating_sub(start));
                    }
                    SearchEvent::Damage(error) => events.damage(error),
                    _ => {}
                }
                events.flow()
            });
            Ok(())
        })
    }

    fn close(&self) {
        self.0.close();
    }
}
