//! The image that is open, or being opened.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock};

use qnx6_core::disk::Disk;
use qnx6_core::{Error, ErrorKind, Escaped, Remedy, Snapshot};
use serde_json::{Value, json};

use super::history::History;
use super::http::Request;
use super::listing::Listing;
use crate::commands::report::picture::{self, Segment};
use crate::console::{Console, Failure, Result, lock};
use crate::evidence::Evidence;
use crate::folders::{Shown, Unopened};
use crate::owners::Owners;
use crate::select::{self, Reading, Wanted};
use crate::show;

#[derive(Default)]
pub struct Session(Mutex<Current>);

#[derive(Default)]
struct Current {
    /// Counts the images that were chosen, so that a page cannot mistake one for another.
    serial: u64,
    path: PathBuf,
    /// The choices for each image that was opened, by its canonical path.
    readings: HashMap<PathBuf, Reading>,
    stage: Stage,
}

#[derive(Default)]
enum Stage {
    #[default]
    Empty,
    Opening {
        task: &'static str,
        done: u64,
        total: u64,
    },
    Failed(Refusal),
    Open(Arc<Image>),
}

/// Why a file cannot be opened, and what a person can do next.
struct Refusal {
    cause: String,
    next_step: &'static str,
    may_search: bool,
}

pub struct Image {
    pub path: PathBuf,
    pub reading: Reading,
    pub disk: Arc<Disk>,
    pub segments: Vec<Segment>,
    /// It has all that was said while the image was opened.
    pub console: Console,
    /// Those inside files are added as they are entered.
    pub volumes: Mutex<Vec<Arc<Volume>>>,
    /// For each of the disk's images, once it has been searched, with the damage met on the way.
    pub owners: OnceLock<(Vec<Owners>, Vec<String>)>,
    pub listing: Mutex<Option<Listing>>,
}

pub struct Volume {
    pub name: String,
    pub disk: Arc<Disk>,
    /// Which of the disk's images it is on.
    pub image: usize,
    pub shown: Shown,
    /// If it is inside a file, the request that names that file.
    pub outer_file: Option<Value>,
    /// Why that file may not be what it seems.
    pub outer_doubts: Vec<String>,
    pub history: History,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let io_kind = error.io_error().map(std::io::Error::kind);
        let next_step = match (error.remedy(), error.kind(), io_kind) {
            (Some(Remedy::NameParent), ..) => {
                "It needs the disk that it is based on. Put that file in the same folder."
            }
            (_, _, Some(std::io::ErrorKind::PermissionDenied)) => {
                "You may not read this file. Copy it to a folder of your own, or ask for access."
            }
            (_, ErrorKind::NotFound, _) | (_, _, Some(std::io::ErrorKind::NotFound)) => {
                "Check the name. If the image has several parts, keep them all in one folder."
            }
            (_, ErrorKind::Busy, _) => "Close the program that is changing it, and try again.",
            (_, ErrorKind::NoSpace, _) => "Make room on this computer's disk, and try again.",
            (_, ErrorKind::Encrypted | ErrorKind::Unsupported, _) => {
                "Unpack or convert it with the program that made it, and open the result."
            }
            _ => "Check that this is the disk image, and that it was copied completely.",
        };
        Self { cause: error.to_string(), next_step, may_search: false }
    }
}

impl Session {
    /// Starts to open an image in place of the present one.
    pub fn open(self: &Arc<Self>, path: PathBuf, reading: Reading) {
        let mut current = lock(&self.0);
        let serial = current.serial + 1;
        let stage = Stage::Opening { task: "Opening", done: 0, total: 0 };
        current.readings.extend(path.canonicalize().map(|own| (own, reading.clone())));
        (current.serial, current.path, current.stage) = (serial, path.clone(), stage);
        let session = self.clone();
        let set_stage = move |stage| {
            let mut current = lock(&session.0);
            // Progress can also be reported later, by a container that unpacks as it is read.
            if current.serial == serial && matches!(current.stage, Stage::Opening { .. }) {
                current.stage = stage;
            }
        };
        std::thread::spawn(move || {
            let report = set_stage.clone();
            let progress = move |task, done, total| report(Stage::Opening { task, done, total });
            let image = Image::open(path, reading, progress);
            set_stage(image.map(Arc::new).map_or_else(Stage::Failed, Stage::Open));
        });
    }

    /// The choices with which an image was last opened, so that it keeps its rescue map and parents.
    pub fn reading_for(&self, path: &std::path::Path) -> Reading {
        let known =
            path.canonicalize().ok().and_then(|own| lock(&self.0).readings.get(&own).cloned());
        known.unwrap_or_default()
    }

    pub fn state(&self) -> Value {
        let current = lock(&self.0);
        let mut state = match &current.stage {
            Stage::Empty => json!({"stage": "empty"}),
            Stage::Open(_) => json!({"stage": "open"}),
            Stage::Opening { task, done, total } => {
                json!({"stage": "opening", "task": task, "done": done, "total": total})
            }
            Stage::Failed(Refusal { cause, next_step, may_search }) => {
                json!({"stage": "failed", "cause": cause, "next_step": next_step, "may_search": may_search})
            }
        };
        let name = current.path.file_name().unwrap_or(current.path.as_os_str());
        state["serial"] = current.serial.into();
        state["name"] = Escaped::new(name.as_encoded_bytes()).to_string().into();
        state["path"] = show::url_path(current.path.as_os_str().as_encoded_bytes()).into();
        state
    }

    /// The image that a request is meant for.
    pub fn image(&self, request: &Request) -> Result<Arc<Image>> {
        let current = lock(&self.0);
        match &current.stage {
            Stage::Open(image) if request.number::<u64>("image")? == current.serial => {
                Ok(image.clone())
            }
            _ => {
                Err(Failure::Failed("another image has been opened since; reload this page".into()))
            }
        }
    }
}

impl Image {
    fn open(
        path: PathBuf,
        reading: Reading,
        progress: impl Fn(&'static str, u64, u64) + Clone + Send + Sync + 'static,
    ) -> std::result::Result<Self, Refusal> {
        let refusal = |failure: Failure, next_step, may_search| Refusal {
            cause: failure.to_string(),
            next_step,
            may_search,
        };
        let unpacking = progress.clone();
        // The pages of a mapping would count as this process's memory for as long as it runs.
        let opener = reading.opening.opener(reading.select.disk_options().mmap(false));
        let opener = opener.map_err(|failure| refusal(failure, "Check that file.", false))?;
        let opener = opener.on_progress(move |now| unpacking("Unpacking", now.done(), now.total()));
        let (disk, console) = (Arc::new(opener.open(&path)?), Console::new(&path));
        disk.images().iter().flat_map(Disk::notes).for_each(|note| console.note(note));
        if reading.opening.bad_map.is_some() && disk.unread(0..disk.size()).next().is_some() {
            console.damage("the rescue map says that parts of the disk were not read");
        }
        let searching = |done, total| progress("Looking for volumes", done, total);
        let (volumes, segments) = find_volumes(&disk, &reading, &console, &searching).map_err(|failure| {
            let next_step = "It may be another kind of file, or encrypted. Choose the image of the whole disk or memory chip.";
            // What follows the cause is advice on the command line.
            let cause = failure.to_string().split("; ").next().unwrap_or_default().to_owned();
            refusal(Failure::Failed(cause), next_step, !reading.deep && disk.scheme().is_some())
        })?;
        let volumes = Mutex::new(volumes.into_iter().map(Arc::new).collect());
        Ok(Self {
            path,
            reading,
            disk,
            segments,
            console,
            volumes,
            owners: OnceLock::new(),
            listing: Mutex::default(),
        })
    }

    pub fn volume(&self, request: &Request) -> Result<Arc<Volume>> {
        let volume = lock(&self.volumes).get(request.number::<usize>("volume")?).cloned();
        let volume = volume.ok_or(Failure::Usage("there is no such volume".into()))?;
        volume.shown.files.check_unchanged()?;
        Ok(volume)
    }

    pub fn evidence(&self) -> Evidence<'_> {
        Evidence { path: &self.path, disk: &self.disk, opening: &self.reading.opening }
    }
}

/// Every filesystem that can be opened, and the picture of the disk. Others are reported as damage.
pub fn find_volumes(
    disk: &Arc<Disk>,
    reading: &Reading,
    console: &Console,
    progress: &dyn Fn(u64, u64),
) -> Result<(Vec<Volume>, Vec<Segment>)> {
    let mut segments = Vec::new();
    let places = Unopened::of_each_image(reading, disk, console, &mut |image, console| {
        let map = image.map(reading.depth(), &mut |position| progress(position, image.size()));
        if disk.members().is_empty() {
            segments = picture::segments(&map);
        }
        let regions = reading.select.regions_on(image, || map, Wanted::Every, console)?;
        Ok(Unopened::each_in_folder(regions, console))
    })?;
    let (mut volumes, mut failure) = (Vec::new(), Failure::Reported);
    for place in places {
        let (image, console) = (place.image, place.console.clone());
        match place.open_quietly(reading, Snapshot::Active, disk) {
            Ok(shown) => {
                select::warn(&shown.files, &console);
                let name = match shown.folder.clone() {
                    Some(folder) if folder.parse::<u64>().is_ok() => {
                        format!("At offset {folder}")
                    }
                    folder => folder.unwrap_or("Volume".into()),
                };
                let (disk, history) = (disk.clone(), History::default());
                volumes.push(Volume {
                    name,
                    disk,
                    image,
                    shown,
                    outer_file: None,
                    outer_doubts: Vec::new(),
                    history,
                });
            }
            Err(cause) => {
                console.damage(&cause);
                failure = cause;
            }
        }
    }
    if volumes.is_empty() { Err(failure) } else { Ok((volumes, segments)) }
}

impl Volume {
    /// The snapshot that a request names, with a console of its own that prints nothing.
    pub fn snapshot(&self, request: &Request) -> Result<Shown> {
        self.view(request.text("snapshot") == "previous")
    }

    pub fn view(&self, is_previous: bool) -> Result<Shown> {
        let files = match is_previous {
            true => self.shown.volume()?.with_snapshot(Snapshot::Previous)?.into(),
            false => self.shown.files.clone(),
        };
        Ok(Shown { files, console: Console::silent(), ..self.shown.clone() })
    }

    /// Why all that is read from a snapshot may be incomplete or old.
    pub fn doubts(&self, shown: &Shown) -> Vec<String> {
        let doubts = shown.region.doubt().cloned().into_iter().chain(shown.files.warnings());
        doubts.map(|doubt| doubt.to_string()).chain(self.outer_doubts.clone()).collect()
    }
}
