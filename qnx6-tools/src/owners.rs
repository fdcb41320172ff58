//! The owners of an image's bytes, as `grep` and `locate` find and print them.

use std::io::{self, Write};
use std::ops::Range;

use qnx6_core::disk::{Disk, Region};
use qnx6_core::recover::{Locator, Place};
use qnx6_core::{Escaped, Snapshot};

use crate::advice::advised;
use crate::console::{Console, Failure, Result};
use crate::csv::Csv;
use crate::folders::{Shown, Unopened, path_in};
use crate::json::Json;
use crate::select::{self, Reading, Wanted};

/// The columns that [`Owners::write_csv`] fills.
pub const COLUMNS: [&str; 7] =
    ["image_offset", "state", "folder", "path", "inode", "file_offset", "doubtful"];

/// A locator for one image, and the names of its filesystems.
pub struct Owners {
    pub locator: Locator,
    /// The bytes that the user chose, or all.
    pub range: Range<u64>,
    /// The folder of each filesystem in the locator.
    folders: Vec<Option<String>>,
    /// The image's name, in an archive of several.
    member: Option<String>,
}

impl Owners {
    /// Finds and opens the filesystems of one of a disk's images. One without any is all `outside`.
    pub fn of_image(
        reading: &Reading,
        disk: &Disk,
        index: usize,
        console: &Console,
    ) -> Result<Self> {
        let image = &disk.images()[index];
        let named = reading.select.named(image)?;
        let mut warnings = Vec::new();
        let map = || {
            let map =
                console.searching(image.size(), |progress| image.map(reading.depth(), progress));
            warnings = map.warnings();
            map
        };
        let regions = match reading.select.regions_on(image, map, Wanted::Every, console) {
            Err(Failure::Failed(cause)) => {
                warnings.iter().for_each(|warning| console.damage(advised(warning)));
                console.note(format_args!("no byte has an owner: {cause}"));
                Vec::new()
            }
            regions => regions?,
        };
        let mut volumes = Vec::new();
        for place in Unopened::all(regions, console) {
            let console = place.console.clone();
            match (Unopened { image: index, ..place }).open_quietly(reading, Snapshot::Active, disk)
            {
                Ok(shown) => {
                    select::warn(&shown.files, &console);
                    volumes.push(shown);
                }
                Err(Failure::Failed(cause)) => console.damage(cause),
                Err(failure) => return Err(failure),
            }
        }
        let mut owners = Self::of_volumes(image, &volumes);
        owners.member = image.member().filter(|_| !disk.members().is_empty()).map(Into::into);
        Ok(owners.within(named))
    }

    /// Narrows the range to the region that the user named, if there is one.
    pub fn within(self, named: Option<Region>) -> Self {
        let range = named.map(|own| own.offset()..own.offset().saturating_add(own.size()));
        Self { range: range.unwrap_or(self.range), ..self }
    }

    pub fn of_volumes<'a>(image: &Disk, volumes: impl IntoIterator<Item = &'a Shown>) -> Self {
        let (mut locator, mut folders) = (Locator::new(image), Vec::new());
        // The bytes of a volume inside another belong to a file of the outer one, or to its free space.
        for shown in volumes.into_iter().filter(|shown| shown.region.inside().is_none()) {
            match locator.add(&shown.region, &shown.files, &mut shown.report_damage()) {
                Ok(()) => folders.push(shown.folder.clone()),
                Err(error) => shown.console.damage(advised(&error)),
            }
        }
        Self { locator, range: 0..image.size(), folders, member: None }
    }

    /// The folder that `extract` gives the filesystem of a place.
    pub fn folder(&self, place: &Place) -> Option<String> {
        let own = place.filesystem().and_then(|index| self.folders.get(index)?.as_deref());
        match (&self.member, own) {
            (Some(member), Some(own)) => Some(format!("{member}/{own}")),
            (member, own) => own.or(member.as_deref()).map(Into::into),
        }
    }

    /// As in `35835  live      /p5/etc/log+1019`.
    pub fn write_text(&self, out: &mut dyn Write, place: &Place) -> io::Result<()> {
        let offset = place.image_offset().map_or("-".into(), |offset| offset.to_string());
        let folder = self.folder(place);
        let owner = match (place.path(), place.inode(), &folder) {
            (Some(path), _, _) => Escaped::new(&path_in(folder.as_deref(), path)).to_string(),
            (None, Some(inode), Some(folder)) => format!("{folder}/inode-{inode}"),
            (None, Some(inode), None) => format!("inode-{inode}"),
            (None, None, folder) => folder.clone().unwrap_or("-".into()),
        };
        write!(out, "{offset:>12}  {:8}  {owner}", place.state())?;
        place.file_offset().map_or(Ok(()), |offset| write!(out, " +{offset}"))?;
        write!(out, "{}", if place.is_doubtful() { " (doubtful)" } else { "" })
    }

    pub fn write_json<W: Write>(&self, out: &mut Json<W>, place: &Place) -> io::Result<()> {
        out.field("image_offset", place.image_offset())?;
        out.field("state", place.state().to_string())?;
        out.field("folder", self.folder(place))?;
        out.name("path", place.path())?;
        out.field("inode", place.inode().map(|inode| inode.get()))?;
        out.field("file_offset", place.file_offset())?;
        out.field("doubtful", place.is_doubtful())
    }

    pub fn write_csv(&self, out: &mut Csv, place: &Place) -> io::Result<()> {
        out.plain(place.image_offset())?;
        out.plain(Some(place.state()))?;
        out.text(&self.folder(place).unwrap_or_default())?;
        out.name(place.path())?;
        out.plain(place.inode())?;
        out.plain(place.file_offset())?;
        out.plain(Some(place.is_doubtful()))
    }
}
