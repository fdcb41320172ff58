//! Chooses the volume or volumes of an image that a command works on.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use qnx6_core::device::WritableDevice;
use qnx6_core::disk::{self, Content, Depth, Disk, DiskOptions, Map, Region};
use qnx6_core::{Files, Kind, OpenOptions, Snapshot, Volume};

use crate::advice::advised;
use crate::console::{Console, Failure, Result};
use crate::folders::FirstStep;
use crate::opening::{self, Opening};
use crate::{numbers, show};

pub const ONLY_QNX6: &str =
    "this command works only on QNX6, and `qnx6 ls`, `cat` and `extract` read the others";

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Choosing a volume")]
pub struct Select {
    /// The partition's number, as `qnx6 scan` shows it
    #[arg(short = 'P', long, value_name = "N", value_parser = partition, conflicts_with = "offset")]
    pub partition: Option<u32>,
    /// Where the volume starts in the image
    #[arg(long, value_name = "BYTES", value_parser = numbers::parse::<u64>)]
    pub offset: Option<u64>,
    /// Use the Audi MMI layout; reading detects it by itself
    #[arg(long)]
    pub mmi: bool,
    /// The size of the sectors that an MBR counts in [default: as the device states, or detected]
    #[arg(long, value_name = "BYTES", value_parser = sector_size)]
    pub sector_size: Option<u32>,
}

/// The choices of a command that only reads.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Reading {
    #[command(flatten)]
    pub select: Select,
    /// Search the whole image, and take every volume found
    #[arg(long, conflicts_with_all = ["partition", "offset"])]
    pub deep: bool,
    #[command(flatten)]
    pub opening: Opening,
    /// Do not map the image into memory
    #[arg(long)]
    pub no_mmap: bool,
}

/// The choices of a command that reads one snapshot.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct ReadingSnapshot {
    #[command(flatten)]
    pub reading: Reading,
    /// The snapshot to read
    #[arg(long, default_value = "active", value_parser = snapshot_parser())]
    pub snapshot: Snapshot,
}

/// Which filesystems a command reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wanted {
    /// The command makes sense for no other.
    OnlyQnx6,
    /// Boot images and QNX4 too, but only where one is named or the image has no QNX6 volume. So a
    /// disk's paths do not depend on what else lies on it.
    Qnx6First,
    Every,
}

pub fn partition(text: &str) -> std::result::Result<u32, String> {
    numbers::parse(text.strip_prefix('p').unwrap_or(text))
}

pub fn sector_size(text: &str) -> std::result::Result<u32, String> {
    let is_possible = |bytes: &u32| bytes.is_power_of_two() && (512..=65536).contains(bytes);
    Some(numbers::parse(text)?)
        .filter(is_possible)
        .ok_or("give a power of two from 512 to 64K".into())
}

fn snapshot_parser() -> impl clap::builder::TypedValueParser<Value = Snapshot> {
    use clap::builder::{PossibleValuesParser, TypedValueParser};
    PossibleValuesParser::new(["active", "previous"])
        .map(|word| if word == "active" { Snapshot::Active } else { Snapshot::Previous })
}

impl Select {
    pub fn disk_options(&self) -> DiskOptions {
        self.sector_size
            .into_iter()
            .fold(DiskOptions::new().mmi(self.mmi), DiskOptions::sector_size)
    }

    pub fn is_named(&self) -> bool {
        self.partition.is_some() || self.offset.is_some()
    }

    /// The region that the user named, whatever it holds.
    pub fn named(&self, disk: &Disk) -> Result<Option<Region>> {
        Ok(match (self.partition, self.offset) {
            (Some(number), _) => Some(disk.partition(number)?),
            (None, Some(offset)) => Some(disk.at(offset)?),
            (None, None) => None,
        })
    }

    /// The filesystem that the user named.
    fn named_filesystem(
        &self,
        disk: &Disk,
        wanted: Wanted,
        console: &Console,
    ) -> Result<Option<Region>> {
        let Some(region) = self.named(disk)? else { return Ok(None) };
        let found = console.searching(region.size(), |progress| disk.volume_in(&region, progress));
        if found.is_none() && wanted != Wanted::OnlyQnx6 && region.kind().is_some() {
            return Ok(Some(region));
        }
        let advice = match (region.kind(), region.content()) {
            (Some(_), _) => ONLY_QNX6,
            (None, Content::Other(_)) => "`qnx6 extract --raw` copies it out",
            _ => "`qnx6 scan --deep` lists the volumes",
        };
        let (place, content) = (region.place(), region.content());
        found.map(Some).ok_or_else(|| {
            Failure::Failed(format!(
                "{place} is not a QNX6 volume: its content is {content}; {advice}"
            ))
        })
    }

    /// The filesystem that the user named, or else all that are wanted.
    pub fn regions(
        &self,
        disk: &Disk,
        depth: Depth,
        wanted: Wanted,
        console: &Console,
    ) -> Result<Vec<Region>> {
        let map = || console.searching(disk.size(), |progress| disk.map(depth, progress));
        self.regions_on(disk, map, wanted, console)
    }

    /// As [`Self::regions`], for a caller that has the disk's map.
    pub fn regions_on(
        &self,
        disk: &Disk,
        map: impl FnOnce() -> Map,
        wanted: Wanted,
        console: &Console,
    ) -> Result<Vec<Region>> {
        opening::check_one_image(disk)?;
        disk.warnings().iter().for_each(|warning| console.damage(advised(warning)));
        if disk.uses_backup_table() {
            console.note("the first GPT is damaged, so its backup is used");
        }
        if let Some(region) = self.named_filesystem(disk, wanted, console)? {
            if region.kind() == Some(Kind::Ifs) && region.number().is_some() {
                note_further_images(disk, &map(), &region, console);
            }
            return Ok(vec![region]);
        }
        let map = map();
        let found = match (disk.volumes_on(&map), wanted) {
            (Ok(volumes), Wanted::OnlyQnx6 | Wanted::Qnx6First) => volumes,
            (Err(none), Wanted::OnlyQnx6) if disk.filesystems_on(&map).is_ok() => {
                return Err(Failure::Failed(format!("{}; {ONLY_QNX6}", advised(&none))));
            }
            (Err(none), Wanted::OnlyQnx6) => return Err(none.into()),
            _ => disk.filesystems_on(&map)?,
        };
        found.warnings().iter().for_each(|warning| console.damage(advised(warning)));
        found.notes().iter().for_each(|note| console.note(advised(note)));
        for region in found.regions().iter().filter(|region| region.is_found()) {
            let what = if region.kind() == Some(Kind::Ifs) { "boot image" } else { "volume" };
            console.note(format_args!("a search found a {what} at offset {}", region.offset()));
        }
        note_unread(&map, found.regions(), wanted, console);
        Ok(found.regions().to_vec())
    }

    /// Opens an image for formatting. Its bytes count as a raw disk, whatever they start with.
    pub fn writable_disk(&self, image: &Path) -> Result<(Arc<dyn WritableDevice>, Disk)> {
        let device = disk::open_writable(image)?;
        Ok((Arc::clone(&device), self.disk_options().from_raw_device(device)))
    }

    /// The one volume, if it is sure to be the one that was meant, and whether `paths` chose it.
    pub fn region_to_write(
        &self,
        disk: &Disk,
        paths: &[&OsStr],
        console: &Console,
    ) -> Result<(Region, bool)> {
        let regions = self.regions(disk, Depth::Usual, Wanted::OnlyQnx6, console)?;
        if let Some(region) = region_of_paths(&regions, paths)? {
            return Ok((region, true));
        }
        let region = only(regions)?;
        if !self.is_named() && disk.needs_explicit_choice(&region) {
            let offset = region.offset();
            return Err(Failure::Usage(format!(
                "no sound table names this volume; to write to it, give --offset {offset}"
            )));
        }
        Ok((region, false))
    }
}

/// Among several volumes, the one whose folder starts every path. `None` if a path has no folder.
fn region_of_paths(regions: &[Region], paths: &[&OsStr]) -> Result<Option<Region>> {
    let region_of = |path: &&OsStr| {
        let name = FirstStep::of(path.as_encoded_bytes()).name;
        regions.iter().find(|region| regions.len() > 1 && region.id().as_bytes() == name)
    };
    let named: Vec<&Region> =
        paths.iter().map(region_of).collect::<Option<_>>().unwrap_or_default();
    let Some(&first) = named.first() else { return Ok(None) };
    match named.iter().find(|other| other.id() != first.id()) {
        Some(other) => Err(Failure::Usage(format!(
            "its paths lead into both {} and {}, and one command changes only one volume",
            first.id(),
            other.id()
        ))),
        None => Ok(Some(first.clone())),
    }
}

/// The one volume, or the choices that the user has.
pub fn only(regions: Vec<Region>) -> Result<Region> {
    let regions = match <[Region; 1]>::try_from(regions) {
        Ok([region]) => return Ok(region),
        Err(regions) => regions,
    };
    let choice = |region: &Region| {
        let flag = match region.number() {
            Some(number) => format!("-P {number}"),
            None => format!("--offset {}", region.offset()),
        };
        let identity = match region.superblocks().map(|found| found.get(Snapshot::Active)) {
            Some(Ok(active)) => show::identity(active),
            Some(Err(_)) => "damaged".into(),
            None => region.content().to_string(),
        };
        format!("\n  {flag}  ({}, {identity})", show::size(region.size()))
    };
    let (count, choices) = (regions.len(), regions.iter().map(choice).collect::<String>());
    let are_qnx6 = regions.iter().all(|region| region.kind() == Some(Kind::Qnx6));
    let what = if are_qnx6 { "QNX6 volumes" } else { "filesystems" };
    Err(Failure::Usage(format!("it has {count} {what}; choose one with{choices}")))
}

/// `-P` gives one filesystem, and a partition can hold several boot images.
fn note_further_images(disk: &Disk, map: &Map, partition: &Region, console: &Console) {
    let Ok(found) = disk.filesystems_on(map) else { return };
    let rest = partition.offset() + 1..partition.offset() + partition.size();
    let offsets = found.regions().iter().map(Region::offset).filter(|offset| rest.contains(offset));
    let offsets: Vec<String> = offsets.map(|offset| offset.to_string()).collect();
    if !offsets.is_empty() {
        let (place, offsets) = (partition.place(), offsets.join(", "));
        console.note(format_args!(
            "only the first boot image of {place} is read; --offset reads those at {offsets}, and so does --all without -P"
        ));
    }
}

/// Says which parts of the disk give nothing.
fn note_unread(map: &Map, volumes: &[Region], wanted: Wanted, console: &Console) {
    let is_unread = |partition: &&Region| {
        let range = partition.offset()..partition.offset() + partition.size();
        // A volume inside a boot image or a QNX4 volume does not stand for all of that.
        let stands_for_it = |volume: &Region| match partition.kind() {
            Some(_) => volume.offset() == partition.offset(),
            None => range.contains(&volume.offset()),
        };
        matches!(partition.content(), Content::Other(_) | Content::Unknown | Content::Table)
            && !map.is_blank(partition)
            && !volumes.iter().any(stands_for_it)
    };
    let describe = |partition: &Region| {
        let Some((number, kind)) = partition.number().zip(partition.partition_type()) else {
            return partition
                .kind()
                .map(|_| format!("{} ({})", partition.place(), partition.content()));
        };
        Some(format!("p{number} ({}, type {kind})", partition.content()))
    };
    let unread: Vec<String> = map.regions().filter(is_unread).filter_map(describe).collect();
    if !unread.is_empty() {
        let list = unread.join(", ");
        let has_readable = map.regions().filter(is_unread).any(|region| region.kind().is_some());
        let advice = if has_readable && wanted != Wanted::OnlyQnx6 {
            "; --all reads boot images and QNX4 too"
        } else {
            ""
        };
        console.note(format_args!("not read, as no QNX6 volume was seen there: {list}{advice}"));
    }
    note_unsearched(map, console);
}

pub fn note_unsearched(map: &Map, console: &Console) {
    if let bytes @ 1.. = map.unsearched() {
        let size = show::size(bytes);
        console.note(format_args!(
            "{size} of unknown content was not searched for volumes; --deep searches it"
        ));
    }
}

/// Says how a volume was reached, where that bears on what is read from it.
pub fn explain(region: &Region, console: &Console) {
    if let Some(doubt) = region.doubt() {
        console.damage(format_args!("the volume at {}: {}", region.place(), advised(doubt)));
    }
    if let (Some(path), Some(outer)) = (region.file(), region.inside()) {
        let path = qnx6_core::Escaped::new(path);
        let offsets = if region.is_scattered() { "; offsets count from its own start" } else { "" };
        console.note(format_args!(
            "it is read through {path} of the volume at offset {outer}{offsets}"
        ));
    }
}

impl Reading {
    pub fn depth(&self) -> Depth {
        if self.deep { Depth::Deep } else { Depth::Usual }
    }

    /// The one volume that the user named, or that the disk has.
    pub fn region(&self, disk: &Disk, console: &Console) -> Result<Region> {
        let region = only(self.select.regions(disk, self.depth(), Wanted::OnlyQnx6, console)?)?;
        explain(&region, console);
        Ok(region)
    }

    pub fn disk(&self, image: &Path) -> Result<Disk> {
        self.disk_with(self.select.disk_options(), image)
    }

    /// As [`Self::disk`], for a command that needs a larger cache of unpacked chunks.
    #[cfg(all(feature = "mount", target_os = "linux"))]
    pub fn disk_with_cache(&self, image: &Path, cache_bytes: u64) -> Result<Disk> {
        self.disk_with(self.select.disk_options().cache_bytes(cache_bytes), image)
    }

    fn disk_with(&self, options: DiskOptions, image: &Path) -> Result<Disk> {
        self.opening.open(options.mmap(!self.no_mmap), image)
    }

    pub fn options(&self, snapshot: Snapshot) -> OpenOptions {
        OpenOptions::new().mmi(self.select.mmi).snapshot(snapshot).infer(true)
    }

    /// The one volume, without a word on its health.
    pub fn quiet_volume(
        &self,
        image: &Path,
        snapshot: Snapshot,
        console: &Console,
    ) -> Result<Volume> {
        let disk = self.disk(image)?;
        Ok(self.options(snapshot).from_device(disk.device(&self.region(&disk, console)?))?)
    }

    pub fn volume(&self, image: &Path, snapshot: Snapshot, console: &Console) -> Result<Volume> {
        self.quiet_volume(image, snapshot, console).inspect(|volume| warn(volume.files(), console))
    }
}

pub fn warn(files: &Files, console: &Console) {
    files.warnings().iter().for_each(|warning| console.damage(advised(warning)));
    files.notes().iter().for_each(|note| console.note(note));
    if let Some(volume) = files.volume().filter(|volume| volume.snapshot() == Snapshot::Previous) {
        note_if_no_history(&volume, console);
    }
}

pub fn note_if_no_history(volume: &Volume, console: &Console) {
    let both =
        [Snapshot::Previous, Snapshot::Active].map(|snapshot| volume.superblocks().get(snapshot));
    if matches!(both, [Ok(previous), Ok(active)] if previous == active) {
        console.note("the previous snapshot is the same as the active one");
    }
}
