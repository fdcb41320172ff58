//! The volumes of a disk as folders: `p1`, `p5`, or an offset where there is no number.
//!
//! A disk with one volume has no folder. A volume that cannot be opened is reported, and does not
//! stop the others. In an archive of several images, each image's folders lie below its member's path.

use std::borrow::Cow;

use qnx6_core::disk::{Disk, Region};
use qnx6_core::{ErrorKind, Escaped, Files, Kind, Snapshot, Volume};

use crate::advice::advised;
use crate::console::{Console, Failure, Result};
use crate::opening;
use crate::select::{self, Reading, ReadingSnapshot, Wanted};

/// A volume that is not open yet, and its folder.
#[derive(Debug)]
pub struct Unopened {
    /// Which of the disk's [images](Disk::images) it is on.
    pub image: usize,
    pub folder: Option<String>,
    pub region: Region,
    /// It names the folder in each message.
    pub console: Console,
}

/// A volume, and the folder that it is shown as if the image has several.
#[derive(Clone, Debug)]
pub struct Shown {
    pub folder: Option<String>,
    pub partition: Option<u32>,
    pub region: Region,
    pub files: Files,
    pub console: Console,
    /// The paths that were asked for in it. Without any, all of it is meant.
    pub paths: Vec<Vec<u8>>,
}

/// The flag of the commands that examine one volume unless they are told otherwise.
#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub struct Scope {
    /// Take every volume, with paths under the folders that extract uses
    #[arg(long, conflicts_with_all = ["partition", "offset"], help_heading = "Choosing a volume")]
    pub all: bool,
}

impl Scope {
    /// For a command that takes boot images and QNX4 too.
    pub fn wanted(self) -> Wanted {
        if self.all { Wanted::Every } else { Wanted::Qnx6First }
    }

    pub fn places(
        self,
        reading: &Reading,
        wanted: Wanted,
        disk: &Disk,
        console: &Console,
    ) -> Result<Vec<Unopened>> {
        if !self.all {
            opening::check_one_image(disk)?;
        }
        Unopened::of_each_image(reading, disk, console, &mut |image, console| {
            let regions = reading.select.regions(image, reading.depth(), wanted, console)?;
            let regions = if self.all { regions } else { vec![select::only(regions)?] };
            Ok(Unopened::all(regions, console))
        })
    }

    pub fn volumes(
        self,
        reading: &Reading,
        snapshot: Snapshot,
        wanted: Wanted,
        disk: &Disk,
        console: &Console,
    ) -> Result<Vec<Shown>> {
        open_all(self.places(reading, wanted, disk, console)?, reading, snapshot, disk)
    }
}

/// The choices of a command that shows the files of a whole disk.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Browsing {
    #[command(flatten)]
    pub reading: ReadingSnapshot,
    /// Take boot images and QNX4 too, and give each filesystem a folder even if there is only one
    #[arg(long = "all", id = "every_filesystem", help_heading = "Choosing a volume")]
    pub all: bool,
}

impl Unopened {
    /// A disk's only QNX6 volume has no folder, whatever else is taken beside it.
    pub fn all(regions: Vec<Region>, console: &Console) -> Vec<Self> {
        let is_qnx6 = |region: &Region| region.kind() == Some(Kind::Qnx6);
        let (count, volumes) =
            (regions.len(), regions.iter().filter(|region| is_qnx6(region)).count());
        let place = |region: Region| {
            let is_alone = count == 1 || (volumes == 1 && is_qnx6(&region));
            if is_alone {
                Self { image: 0, folder: None, region, console: console.clone() }
            } else {
                Self::in_folder(region, console)
            }
        };
        regions.into_iter().map(place).collect()
    }

    /// Each has a folder, unless it is the only one.
    pub fn each_in_folder(regions: Vec<Region>, console: &Console) -> Vec<Self> {
        match regions.len() {
            1 => Self::all(regions, console),
            _ => regions.into_iter().map(|region| Self::in_folder(region, console)).collect(),
        }
    }

    /// Collects what `find` gives for the disk, or for each image of an archive of several.
    pub fn of_each_image(
        reading: &Reading,
        disk: &Disk,
        console: &Console,
        find: &mut dyn FnMut(&Disk, &Console) -> Result<Vec<Self>>,
    ) -> Result<Vec<Self>> {
        if disk.members().is_empty() {
            return find(disk, console);
        } else if reading.select.is_named() {
            opening::check_one_image(disk)?;
        }
        opening::warn_of_archive(disk, console);
        let mut places = Vec::new();
        for (index, image) in disk.members().iter().enumerate() {
            let member = image.member().unwrap_or_default();
            let console = console.within(member);
            let found = match find(image, &console) {
                // Each image holds some filesystem, but not always one that the command takes.
                Err(Failure::Failed(cause)) => {
                    console.note(cause);
                    continue;
                }
                found => found?,
            };
            places.extend(found.into_iter().map(|place| {
                let folder = place.folder.map_or(member.into(), |own| format!("{member}/{own}"));
                Self {
                    image: index,
                    console: console.within(&folder),
                    folder: Some(folder),
                    ..place
                }
            }));
        }
        if places.is_empty() { Err(Failure::Reported) } else { Ok(places) }
    }

    pub fn in_folder(region: Region, console: &Console) -> Self {
        Self { image: 0, console: console.within(&region.id()), folder: Some(region.id()), region }
    }

    /// Opens it without a word on its health.
    pub fn open_quietly(self, reading: &Reading, snapshot: Snapshot, disk: &Disk) -> Result<Shown> {
        let Self { image, folder, region, console } = self;
        let disk = &disk.images()[image];
        select::explain(&region, &console);
        let files = match region.kind() {
            Some(Kind::Qnx6) | None => {
                reading.options(snapshot).from_device(disk.device(&region))?.into()
            }
            Some(_) if snapshot == Snapshot::Previous => {
                return Err(Failure::Failed(format!(
                    "{} has no previous snapshot",
                    region.content()
                )));
            }
            Some(_) => disk.files(&region).map_err(|error| {
                let (content, cause) = (region.content(), advised(&error));
                Failure::Failed(format!("it holds {content}, which cannot be opened: {cause}"))
            })?,
        };
        Ok(Shown { folder, partition: region.number(), region, files, console, paths: Vec::new() })
    }

    /// `None` if it is one of several and cannot be opened, which has been reported.
    pub fn open(self, reading: &Reading, snapshot: Snapshot, disk: &Disk) -> Result<Option<Shown>> {
        let console = self.folder.is_some().then(|| self.console.clone());
        match (self.open_quietly(reading, snapshot, disk), console) {
            (Ok(shown), _) => {
                select::warn(&shown.files, &shown.console);
                Ok(Some(shown))
            }
            (Err(Failure::Failed(cause)), Some(console)) => {
                console.damage(cause);
                Ok(None)
            }
            (Err(failure), _) => Err(failure),
        }
    }
}

fn open_all(
    places: Vec<Unopened>,
    reading: &Reading,
    snapshot: Snapshot,
    disk: &Disk,
) -> Result<Vec<Shown>> {
    let opened =
        places.into_iter().filter_map(|place| place.open(reading, snapshot, disk).transpose());
    let shown = opened.collect::<Result<Vec<Shown>>>()?;
    if shown.is_empty() { Err(Failure::Reported) } else { Ok(shown) }
}

/// A path of a volume as the disk shows it.
pub fn path_in<'a>(folder: Option<&str>, path: &'a [u8]) -> Cow<'a, [u8]> {
    match folder {
        Some(folder) => {
            [b"/", folder.as_bytes(), path.strip_suffix(b"/").unwrap_or(path)].concat().into()
        }
        None => path.into(),
    }
}

impl Shown {
    /// The QNX6 volume, for a command that has asked for [`Wanted::OnlyQnx6`].
    pub fn volume(&self) -> Result<Volume> {
        self.files.volume().ok_or_else(|| {
            Failure::Failed(format!(
                "{} is not a QNX6 volume; {}",
                self.region.place(),
                select::ONLY_QNX6
            ))
        })
    }

    /// Fails for a path that is the user's mistake, before there is any output.
    pub fn check_paths(&self) -> Result {
        let mut errors =
            self.paths.iter().filter_map(|path| self.files.symlink_metadata(path).err());
        errors.find(|error| !error.is_damage()).map_or(Ok(()), |error| Err(error.into()))
    }

    pub fn outer_path<'a>(&self, path: &'a [u8]) -> Cow<'a, [u8]> {
        path_in(self.folder.as_deref(), path)
    }

    /// The path in this volume that a path of the disk stands for, if it leads here.
    pub fn inner_path(&self, path: &[u8]) -> Option<Vec<u8>> {
        let Some(folder) = &self.folder else { return Some(path.to_vec()) };
        Some([b"/", path_below(folder, path)?].concat())
    }

    /// Lets the fault of one of several volumes pass, as damage.
    pub fn tolerate<T>(&self, result: qnx6_core::Result<T>) -> Result<Option<T>> {
        match result {
            Err(error) if self.folder.is_some() && error.kind() != ErrorKind::Io => {
                self.console.damage(advised(&error));
                Ok(None)
            }
            result => Ok(Some(result?)),
        }
    }

    pub fn report_damage(&self) -> impl FnMut(qnx6_core::Error) {
        |error| self.console.damage(advised(&error))
    }
}

impl ReadingSnapshot {
    pub fn volume(&self, image: &std::path::Path, console: &Console) -> Result<Volume> {
        self.reading.volume(image, self.snapshot, console)
    }
}

impl Browsing {
    pub fn disk(&self, image: &std::path::Path) -> Result<Disk> {
        self.reading.reading.disk(image)
    }

    fn places(&self, disk: &Disk, console: &Console) -> Result<Vec<Unopened>> {
        let (reading, scope) = (&self.reading.reading, Scope { all: self.all });
        Unopened::of_each_image(reading, disk, console, &mut |image, console| {
            let regions =
                reading.select.regions(image, reading.depth(), scope.wanted(), console)?;
            Ok(match self.all {
                true => {
                    regions.into_iter().map(|region| Unopened::in_folder(region, console)).collect()
                }
                false => Unopened::all(regions, console),
            })
        })
    }

    /// The volumes that `paths` lead into. With several volumes, a path starts with a folder's name.
    pub fn volumes(&self, disk: &Disk, paths: &[&[u8]], console: &Console) -> Result<Vec<Shown>> {
        let places = self.places(disk, console)?;
        let folders: Vec<&str> =
            places.iter().filter_map(|place| place.folder.as_deref()).collect();
        let is_lost = |path: &&&[u8]| {
            !folders
                .iter()
                .any(|folder| path_below(folder, path).is_some() || is_above(path, folder))
        };
        let has_members = !disk.members().is_empty();
        let lost = paths.iter().find(is_lost);
        let lost = lost.map(|path| if has_members { path } else { FirstStep::of(path).name });
        if let Some(name) = lost.filter(|_| !folders.is_empty()) {
            let (name, folders) = (Escaped::new(name), folders.join(", "));
            return Err(Failure::Failed(format!(
                "{name}: no such volume; start the path with one of {folders}, or use -P"
            )));
        }
        self.open_for(places, disk, paths)
    }

    /// As [`Self::volumes`], for paths of single files. Unless each starts with a folder, the user
    /// is asked to choose a volume.
    pub fn volumes_of_files(
        &self,
        disk: &Disk,
        paths: &[&[u8]],
        console: &Console,
    ) -> Result<Vec<Shown>> {
        let places = self.places(disk, console)?;
        if !paths.iter().all(|path| places.iter().any(|place| leads_into(path, place))) {
            opening::check_one_image(disk)?;
            let only = select::only(places.iter().map(|place| place.region.clone()).collect())?;
            if self.all {
                return Err(Failure::Usage(format!(
                    "with --all, start each path with {}",
                    only.id()
                )));
            }
        }
        self.open_for(places, disk, paths)
    }

    fn open_for(
        &self,
        mut places: Vec<Unopened>,
        disk: &Disk,
        paths: &[&[u8]],
    ) -> Result<Vec<Shown>> {
        let wants_all = |folder: &Option<String>| {
            let is_above = |path: &&[u8]| folder.as_ref().is_some_and(|own| is_above(path, own));
            paths.is_empty() || paths.iter().any(is_above)
        };
        places.retain(|place| {
            wants_all(&place.folder) || paths.iter().any(|path| leads_into(path, place))
        });
        let mut volumes = open_all(places, &self.reading.reading, self.reading.snapshot, disk)?;
        for shown in volumes.iter_mut().filter(|shown| !wants_all(&shown.folder)) {
            shown.paths = paths.iter().filter_map(|path| shown.inner_path(path)).collect();
        }
        Ok(volumes)
    }
}

fn leads_into(path: &[u8], place: &Unopened) -> bool {
    place.folder.as_ref().is_none_or(|folder| path_below(folder, path).is_some())
}

/// The rest of a path that starts with all the names of `folder`.
fn path_below<'a>(folder: &str, path: &'a [u8]) -> Option<&'a [u8]> {
    folder.split('/').try_fold(path, |path, name| {
        let step = FirstStep::of(path);
        (step.name == name.as_bytes()).then_some(step.rest)
    })
}

/// Whether a path names the top, or another folder that holds `folder`.
pub fn is_above(mut path: &[u8], folder: &str) -> bool {
    for name in folder.split('/') {
        let step = FirstStep::of(path);
        if step.name != name.as_bytes() {
            return step.name.is_empty();
        }
        path = step.rest;
    }
    false
}

/// The first name of a path, and the rest. The name is empty for the root.
#[derive(Debug, PartialEq, Eq)]
pub struct FirstStep<'a> {
    pub name: &'a [u8],
    pub rest: &'a [u8],
}

impl<'a> FirstStep<'a> {
    pub fn of(mut path: &'a [u8]) -> Self {
        loop {
            let (name, rest) = match path.iter().position(|&byte| byte == b'/') {
                Some(slash) => (&path[..slash], &path[slash + 1..]),
                None => (path, &[][..]),
            };
            if path.is_empty() || !matches!(name, b"" | b".") {
                return Self { name, rest };
            }
            path = rest;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slashes_and_dots_before_a_folder_mean_nothing() {
        assert_eq!(FirstStep::of(b"/.//p5/etc/"), FirstStep { name: b"p5", rest: b"etc/" });
        assert_eq!(FirstStep::of(b"p5"), FirstStep { name: b"p5", rest: b"" });
        assert!(["", "/", "./."].iter().all(|root| FirstStep::of(root.as_bytes()).name.is_empty()));
    }
}
