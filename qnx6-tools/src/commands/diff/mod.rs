//! `qnx6 diff`: what the last commit changed, or how an image differs from another or from a folder.

mod outside;
pub mod print;

use std::path::{Path, PathBuf};

use qnx6_core::disk::Disk;
use qnx6_core::recover::{self, Times};
use qnx6_core::{Files, Snapshot, host};

use self::outside::Areas;
use crate::advice::advised;
use crate::console::{Console, Failure, Result, until_failure};
use crate::folders::{Scope, Shown, Unopened};
use crate::numbers;
use crate::opening::{self, Opening};
use crate::output::{Format, Output};
use crate::select::Wanted;
use crate::select::{self, Reading, Select};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disk or volume
    pub image: PathBuf,
    /// A later image or a folder, to compare with by path and content, volume by volume
    other: Option<PathBuf>,
    /// Count differences in times between the two images
    #[arg(long, requires = "other")]
    times: bool,
    #[command(flatten)]
    format: Format,
    /// The partition of OTHER, if it is not that of -P
    #[arg(long, value_name = "N", requires = "other", value_parser = select::partition)]
    other_partition: Option<u32>,
    /// Where the volume starts in OTHER, if that is not --offset
    #[arg(long, value_name = "BYTES", requires = "other", conflicts_with = "other_partition", value_parser = numbers::parse::<u64>)]
    other_offset: Option<u64>,
    /// The ddrescue map of OTHER
    #[arg(long, value_name = "FILE", requires = "other")]
    other_bad_map: Option<PathBuf>,
    /// One image of OTHER, if that is an archive
    #[arg(long, value_name = "NAME", requires = "other")]
    other_member: Option<String>,
    /// The backing file or parent of OTHER; repeat it for a chain
    #[arg(long, value_name = "FILE", requires = "other")]
    other_parent: Vec<PathBuf>,
    #[command(flatten)]
    scope: Scope,
    #[command(flatten)]
    reading: Reading,
}

/// The volumes of two images that stand for each other.
struct Pair {
    old: Option<Unopened>,
    new: Option<Unopened>,
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        let disk = self.reading.disk(&self.image)?;
        match &self.other {
            Some(other) if other.is_dir() => self.compare_with_folder(&disk, other, console),
            Some(other) => self.compare_images(&disk, other, console),
            None => self.compare_snapshots(&disk, console),
        }
    }

    fn compare_snapshots(&self, disk: &Disk, console: &Console) -> Result {
        let mut volumes = Vec::new();
        for shown in
            self.scope.volumes(&self.reading, Snapshot::Active, Wanted::OnlyQnx6, disk, console)?
        {
            let volume = shown.volume()?;
            // Without a previous snapshot there is nothing to compare, and no output starts.
            match volume.superblocks().get(Snapshot::Previous) {
                Ok(_) => {
                    select::note_if_no_history(&volume, &shown.console);
                    volumes.push(shown);
                }
                // If that is damage, it was reported when the volume was opened.
                Err(error) if shown.folder.is_some() => shown.console.note(error),
                Err(error) => return Err(error.into()),
            }
        }
        let mut out = self.format.output(self.scope, &[&print::COLUMNS])?;
        for shown in &volumes {
            let folder = shown.folder.as_deref();
            out.begin(self.scope, folder)?;
            if let Output::Json(json) = &mut out {
                json.shown(shown)?;
                json.begin_array("changes")?;
            }
            let volume = shown.volume()?;
            let listed =
                until_failure(&mut |change| print::change(&mut out, folder, &change), |each| {
                    recover::diff(&volume, each, &mut shown.report_damage())
                })?;
            shown.tolerate(listed)?;
        }
        Ok(out.finish(console)?)
    }

    /// Several volumes are compared with the folders that `extract` would make for them.
    fn compare_with_folder(&self, disk: &Disk, top: &Path, console: &Console) -> Result {
        let every = Scope { all: true };
        let volumes =
            every.volumes(&self.reading, Snapshot::Active, self.scope.wanted(), disk, console)?;
        let mut out = self.format.output(every, &[&print::COLUMNS])?;
        for shown in &volumes {
            let folder = shown.folder.as_deref();
            let files = host::folder_files(folder.map_or(top.to_owned(), |name| top.join(name)))?;
            out.begin(every, folder)?;
            if let Output::Json(json) = &mut out {
                json.shown(shown)?;
                json.begin_array("changes")?;
            }
            self.print_changes(
                [Some(&shown.files), Some(&files)],
                folder,
                &mut out,
                &shown.console,
            )?;
        }
        Ok(out.finish(console)?)
    }

    /// How to read OTHER. What chooses a volume of IMAGE does so there too, if it has several.
    fn other_reading(&self, other: &Disk) -> Reading {
        let Select { partition, offset, .. } = self.reading.select;
        let is_bare = other.scheme().is_none()
            && matches!(other.regions(), [only] if only.superblocks().is_some() && only.size() == other.size());
        let select = match (self.other_partition, self.other_offset) {
            (None, None) if !is_bare => Select { partition, offset, ..self.reading.select },
            (partition, offset) => Select { partition, offset, ..self.reading.select },
        };
        Reading { select, ..self.reading.clone() }
    }

    fn compare_images(&self, disk: &Disk, other: &Path, console: &Console) -> Result {
        let other_console = console.of_image(other);
        let in_other = |failure: Failure| {
            other_console.conclude(Err(failure));
            Failure::Reported
        };
        opening::check_one_image(disk)?;
        let opening = Opening {
            bad_map: self.other_bad_map.clone(),
            member: self.other_member.clone(),
            parent: self.other_parent.clone(),
        };
        let other_disk =
            Reading { opening, ..self.reading.clone() }.disk(other).map_err(in_other)?;
        opening::check_one_image_for("--other-member", &other_disk)?;
        let other_reading = self.other_reading(&other_disk);
        let every = Scope { all: true };
        let old = every.places(&self.reading, self.scope.wanted(), disk, console)?;
        let new = every
            .places(&other_reading, self.scope.wanted(), &other_disk, &other_console)
            .map_err(in_other)?;

        let has_several = old.len() > 1 || new.len() > 1;
        let may_lack_volumes = console.is_damaged();
        let is_named = self.reading.select.is_named() || other_reading.select.is_named();
        let mut areas = [(disk, &old), (&other_disk, &new)].map(|(disk, places)| {
            let mut areas = Areas::default();
            if !is_named {
                areas.add_rest(disk, &Vec::from_iter(places.iter().map(|own| own.region.clone())));
            }
            (disk, areas)
        });
        // Damage can leave each image with another of its partitions.
        let must_match_numbers = may_lack_volumes && !is_named;
        let mut opened = Vec::new();
        for Pair { old, new } in pair(old, new, must_match_numbers)? {
            if let (Some(lone), None) | (None, Some(lone)) = (&old, &new)
                && may_lack_volumes
            {
                lone.console.damage("not compared: damage may hide this volume in the other image");
                // The other image's copy of it would count as bytes outside the files.
                areas.iter_mut().for_each(|(_, own)| *own = Areas::default());
                continue;
            }
            let is_at_top = |place: &Unopened| place.folder.is_none();
            let has_folders = has_several
                && !matches!((&old, &new), (Some(old), Some(new)) if is_at_top(old) && is_at_top(new));
            let numbered = old.as_ref().filter(|place| place.region.number().is_some());
            let folder = numbered
                .or(new.as_ref())
                .or(old.as_ref())
                .filter(|_| has_folders)
                .map(|place| place.region.id());
            let open = |place: Option<Unopened>, disk| {
                let in_folder = |place: Unopened| Unopened { folder: folder.clone(), ..place };
                place
                    .map(|place| in_folder(place).open(&self.reading, Snapshot::Active, disk))
                    .transpose()
            };
            let sides = [open(old, disk)?, open(new, &other_disk).map_err(in_other)?];
            // A volume that is there and cannot be opened must not look removed or added.
            if !sides.iter().any(|side| matches!(side, Some(None))) {
                opened.push(sides.map(Option::flatten));
            }
        }
        let mut out = self.format.output(every, &[&print::COLUMNS])?;
        opened.iter().try_for_each(|sides| self.compare_volumes(sides, &mut out, console))?;
        for sides in &opened {
            if let [Some(old), Some(new)] = sides
                && [old, new].into_iter().all(outside::has_boot_area)
            {
                areas[0].1.add_boot_area(old);
                areas[1].1.add_boot_area(new);
            }
        }
        if !is_named && disk.scheme().is_some() && disk.size() != other_disk.size() {
            let (own, other) = (disk.size(), other_disk.size());
            console.note(format_args!("it has {own} bytes, and the other image has {other}"));
        }
        print::outside(&mut out, &outside::compare(areas, console))?;
        Ok(out.finish(console)?)
    }

    fn compare_volumes(
        &self,
        sides: &[Option<Shown>; 2],
        out: &mut Output,
        console: &Console,
    ) -> Result {
        let folder = sides.iter().flatten().find_map(|shown| shown.folder.as_deref());
        let [old, new] =
            sides.each_ref().map(|side| side.as_ref().map(|shown| (&shown.region, &shown.files)));
        out.begin(Scope { all: true }, folder)?;
        if let Output::Json(json) = out {
            json.filesystem("volume", old)?;
            json.filesystem("other_volume", new)?;
            json.begin_array("changes")?;
        }
        let console = folder.map_or_else(|| console.clone(), |folder| console.within(folder));
        let files = sides.each_ref().map(|side| side.as_ref().map(|shown| &shown.files));
        self.print_changes(files, folder, out, &console)
    }

    fn print_changes(
        &self,
        [old, new]: [Option<&Files>; 2],
        folder: Option<&str>,
        out: &mut Output,
        console: &Console,
    ) -> Result {
        let times = if self.times { Times::Compared } else { Times::Ignored };
        Ok(until_failure(&mut |change| print::change(out, folder, &change), |each| {
            recover::compare_files(old, new, times, each, &mut |error| {
                console.damage(advised(&error))
            })
        })?)
    }
}

/// Volumes pair by their folders. Offsets move between versions of a firmware, so those without a
/// partition's number pair in order, if both images have as many.
fn pair(old: Vec<Unopened>, mut new: Vec<Unopened>, must_match_numbers: bool) -> Result<Vec<Pair>> {
    let count_unnumbered =
        |places: &[Unopened]| places.iter().filter(|place| place.region.number().is_none()).count();
    let unnumbered = [count_unnumbered(&old), count_unnumbered(&new)];
    let are_all_in_order =
        old.len() == new.len() && (old.len() == 1 || unnumbered.contains(&old.len()));
    let mut pairs = Vec::new();
    for place in old {
        let is_partner = |other: &Unopened| match [place.region.number(), other.region.number()] {
            [Some(own), Some(other)] if must_match_numbers => own == other,
            _ if are_all_in_order => true,
            [None, None] if unnumbered[0] == unnumbered[1] => true,
            _ => place.region.id() == other.region.id(),
        };
        let partner = new.iter().position(is_partner).map(|position| new.remove(position));
        pairs.push(Pair { old: Some(place), new: partner });
    }
    // A volume whose table is lost in one image is still in its place.
    for Pair { old, new: partner } in pairs.iter_mut().filter(|pair| pair.new.is_none()) {
        let offset = old.as_ref().map(|place| place.region.offset());
        let is_partner = |other: &Unopened| Some(other.region.offset()) == offset;
        *partner = new.iter().position(is_partner).map(|position| new.remove(position));
    }
    if pairs.iter().all(|pair| pair.new.is_none()) {
        let advice =
            "choose one of each with -P or --offset, and --other-partition or --other-offset";
        return Err(Failure::Usage(format!(
            "no volume of the two images stands for another; {advice}"
        )));
    }
    pairs.extend(new.into_iter().map(|place| Pair { old: None, new: Some(place) }));
    Ok(pairs)
}
