//! Chooses the volume or volumes of an image that a command works on.

use std::path::Path;
use std::sync::Arc;

use qnx6_core::device::WritableDevice;
use qnx6_core::disk::{self, Content, Disk, DiskOptions, Region};
use qnx6_core::write::Editor;
use qnx6_core::{OpenOptions, Snapshot, Volume};

use crate::console::{Console, Failure, Result};
use crate::{numbers, show};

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
}

/// The choices of a command that only reads.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Reading {
    #[command(flatten)]
    pub select: Select,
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

pub fn partition(text: &str) -> std::result::Result<u32, String> {
    numbers::parse(text.strip_prefix('p').unwrap_or(text))
}

fn snapshot_parser() -> impl clap::builder::TypedValueParser<Value = Snapshot> {
    use clap::builder::{PossibleValuesParser, TypedValueParser};
    PossibleValuesParser::new(["active", "previous"])
        .map(|it| if it == "active" { Snapshot::Active } else { Snapshot::Previous })
}

impl Select {
    /// The region that the user named, whatever it holds.
    pub fn named(&self, disk: &Disk) -> Result<Option<Region>> {
        Ok(self
            .partition
            .map(|it| disk.partition(it))
            .or_else(|| self.offset.map(|it| disk.at(it)))
            .transpose()?)
    }

    /// The volumes that the user named, or else all of them.
    fn regions(&self, disk: &Disk, console: &Console) -> Result<Vec<Region>> {
        disk.warnings().iter().for_each(|warning| console.damage(warning));
        if disk.uses_backup_table() {
            console.note("the first GPT is damaged, so its backup is used");
        }
        if let Some(region) = self.named(disk)? {
            let found = match region.content() {
                Content::Qnx6 => Some(region.clone()),
                Content::Other(_) => None,
                _ => console.searching(region.size(), |progress| disk.search_in(&region, progress)),
            };
            let place = region
                .number()
                .map_or(format!("offset {}", region.offset()), |it| format!("partition {it}"));
            let what = format!(
                "{place} is not a QNX6 volume: its content is {}; `qnx6 scan --deep` lists the volumes",
                region.content()
            );
            return found.map(|it| vec![it]).ok_or(Failure::Failed(what));
        }
        let found = console.searching(disk.size(), |progress| disk.volumes(progress))?;
        found.warnings().iter().for_each(|warning| console.damage(warning));
        for region in found.regions().iter().filter(|region| region.is_found()) {
            console.note(format_args!("a search found a volume at offset {}", region.offset()));
        }
        let unread = disk
            .regions()
            .iter()
            .filter(|it| matches!(it.content(), Content::Other(_) | Content::Unknown));
        let list: Vec<String> = unread
            .filter_map(|it| {
                Some(format!("p{} ({}, type {})", it.number()?, it.content(), it.partition_type()?))
            })
            .collect();
        if !list.is_empty() {
            console.note(format_args!(
                "not read, as no QNX6 volume was seen there: {}",
                list.join(", ")
            ));
        }
        Ok(found.regions().to_vec())
    }

    pub fn region(&self, disk: &Disk, console: &Console) -> Result<Region> {
        let regions = self.regions(disk, console)?;
        if let [region] = regions.as_slice() {
            return Ok(region.clone());
        }
        let choice = |region: &Region| {
            let flag = region
                .number()
                .map_or(format!("--offset {}", region.offset()), |it| format!("-P {it}"));
            let active = region.superblocks().and_then(|it| it.get(Snapshot::Active).ok());
            format!(
                "\n  {flag}  ({}, {})",
                show::size(region.size()),
                active.map_or("damaged".into(), show::identity)
            )
        };
        let choices: String = regions.iter().map(choice).collect();
        Err(Failure::Usage(format!(
            "it has {} QNX6 volumes; choose one with{choices}",
            regions.len()
        )))
    }

    /// Opens an image for writing, with its partitions.
    pub fn writable_disk(&self, image: &Path) -> Result<(Arc<dyn WritableDevice>, Disk)> {
        let device = disk::open_writable(image)?;
        Ok((Arc::clone(&device), DiskOptions::new().mmi(self.mmi).from_device(device)))
    }

    pub fn editor(&self, image: &Path, console: &Console) -> Result<Editor> {
        let time = numbers::source_date()?;
        let (device, disk) = self.writable_disk(image)?;
        let region = self.region(&disk, console)?;
        // With a broken table, the one volume that was found may not be the one that was meant.
        if console.is_damaged() || (region.offset() > 0 && region.is_found()) {
            let offset = region.offset();
            return Err(Failure::Usage(format!(
                "no sound table names this volume; to write to it, give --offset {offset}"
            )));
        }
        disk.check_writable(&region)?;
        let editor = Editor::from_device(region.window(device))
            .mmi(self.mmi)
            .on_progress(console.follower());
        Ok(match time {
            Some(time) => editor.time(time),
            None => editor,
        })
    }
}

impl Reading {
    pub fn disk(&self, image: &Path) -> Result<Disk> {
        Ok(DiskOptions::new().mmi(self.select.mmi).mmap(!self.no_mmap).open(image)?)
    }

    pub fn options(&self, snapshot: Snapshot) -> OpenOptions {
        OpenOptions::new().mmi(self.select.mmi).snapshot(snapshot)
    }

    /// The one volume, without a word on its health.
    pub fn quiet_volume(
        &self,
        image: &Path,
        snapshot: Snapshot,
        console: &Console,
    ) -> Result<Volume> {
        let disk = self.disk(image)?;
        Ok(self.options(snapshot).from_device(disk.device(&self.select.region(&disk, console)?))?)
    }

    pub fn volume(&self, image: &Path, snapshot: Snapshot, console: &Console) -> Result<Volume> {
        self.quiet_volume(image, snapshot, console).inspect(|volume| warn(volume, console))
    }
}

fn warn(volume: &Volume, console: &Console) {
    volume.warnings().iter().for_each(|warning| console.damage(warning));
    if volume.snapshot() == Snapshot::Previous {
        note_if_no_history(volume, console);
    }
}

pub fn note_if_no_history(volume: &Volume, console: &Console) {
    let get = |snapshot| volume.superblocks().get(snapshot).ok();
    if get(Snapshot::Previous) == get(Snapshot::Active) {
        console.note("the previous snapshot is the same as the active one");
    }
}

/// A volume, and the folder that it is shown as if the image has several.
#[derive(Debug)]
pub struct Shown {
    pub folder: Option<String>,
    pub partition: Option<u32>,
    pub volume: Volume,
    pub console: Console,
    /// The paths that were asked for in it. Without any, all of it is meant.
    pub paths: Vec<Vec<u8>>,
}

impl Shown {
    /// Fails for a path that is the user's mistake, before there is any output.
    pub fn check_paths(&self) -> Result {
        let mut errors =
            self.paths.iter().filter_map(|path| self.volume.symlink_metadata(path).err());
        errors.find(|error| !error.is_damage()).map_or(Ok(()), |error| Err(error.into()))
    }
}

impl ReadingSnapshot {
    pub fn volume(&self, image: &Path, console: &Console) -> Result<Volume> {
        self.reading.volume(image, self.snapshot, console)
    }

    /// The volumes that `paths` lead into. With several volumes, a path starts with a folder's name.
    pub fn volumes(&self, disk: &Disk, paths: &[&[u8]], console: &Console) -> Result<Vec<Shown>> {
        let regions = self.reading.select.regions(disk, console)?;
        let open = |region| self.reading.options(self.snapshot).from_device(disk.device(region));
        if let [region] = regions.as_slice() {
            let volume = open(region).inspect(|volume| warn(volume, console))?;
            let paths = paths.iter().map(|path| path.to_vec()).collect();
            return Ok(vec![Shown {
                folder: None,
                partition: region.number(),
                volume,
                console: console.clone(),
                paths,
            }]);
        }
        let ids: Vec<String> = regions.iter().map(Region::id).collect();
        let split: Vec<(&[u8], &[u8])> = paths.iter().map(|path| first_name(path)).collect();
        if let Some((folder, _)) =
            split.iter().find(|it| !it.0.is_empty() && !ids.iter().any(|id| id.as_bytes() == it.0))
        {
            let (folder, ids) = (qnx6_core::Escaped::new(folder), ids.join(", "));
            return Err(Failure::Failed(format!(
                "{folder}: no such volume; start the path with one of {ids}, or use -P"
            )));
        }
        let wants_all = split.is_empty() || split.iter().any(|it| it.0.is_empty());
        let mut shown = Vec::new();
        for (region, id) in regions.iter().zip(ids) {
            let own = split.iter().filter(|it| it.0 == id.as_bytes() && !wants_all);
            let paths: Vec<Vec<u8>> = own.map(|it| [b"/", it.1].concat()).collect();
            if wants_all || !paths.is_empty() {
                let console = console.within(&id);
                match open(region).inspect(|volume| warn(volume, &console)) {
                    Ok(volume) => shown.push(Shown {
                        folder: Some(id),
                        partition: region.number(),
                        volume,
                        console,
                        paths,
                    }),
                    Err(error) => console.damage(error),
                }
            }
        }
        if shown.is_empty() { Err(Failure::Reported) } else { Ok(shown) }
    }
}

/// The first name of a path, and the rest. The name is empty for the root.
fn first_name(mut path: &[u8]) -> (&[u8], &[u8]) {
    loop {
        let mut parts = path.splitn(2, |&byte| byte == b'/');
        match (parts.next().unwrap_or_default(), parts.next()) {
            (b"" | b".", Some(rest)) => path = rest,
            (b".", None) => return (b"", b""),
            (name, rest) => return (name, rest.unwrap_or_default()),
        }
    }
}
