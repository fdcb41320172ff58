//! `qnx6 resize`.

use std::io::Write;
use std::ops::Range;
use std::path::PathBuf;

use qnx6_core::device::{Device, Window};
use qnx6_core::disk::{Content, Depth, Disk, Region};
use qnx6_core::resize::{ResizeOptions, Resized, Room};
use qnx6_core::write::Editor;
use qnx6_core::{Escaped, Superblocks};

use crate::console::{Console, Failure, Result};
use crate::undoable::Subject;
use crate::writing::{Access, Opened, Writing};
use crate::{numbers, show};

/// How much is read of what follows a volume. All of a large drive would take hours.
const SEARCHED_MIB: u32 = 256;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The raw disk or volume
    pub image: PathBuf,
    /// The new size, and the length of a bare image file [default: fill the partition, device or file]
    #[arg(long, value_parser = numbers::parse::<u64>)]
    size: Option<u64>,
    /// Make it as small as its files allow
    #[arg(short = 'M', long, conflicts_with = "size")]
    minimum: bool,
    /// Give it at least this many inodes [default: in proportion to the size]
    #[arg(short, long, value_name = "N", value_parser = numbers::parse::<u32>)]
    inodes: Option<u32>,
    /// Say what would happen, and write nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Go ahead though it destroys another filesystem, or unknown data, after the volume
    #[arg(short = 'F', long)]
    force: bool,
    #[command(flatten)]
    writing: Writing,
}

/// Says that a volume does not fill its partition or file.
pub fn note_if_smaller(superblocks: &Superblocks, console: &Console) {
    let unused = superblocks.unused_blocks();
    if unused > 0 {
        console.note(format_args!(
            "the volume is {unused} blocks smaller than its partition or file, and QNX may refuse it; `qnx6 resize` makes it fit"
        ));
    }
}

/// The part of the disk that the volume may take.
struct Available {
    bytes: Range<u64>,
    room: Room,
    /// The other filesystems in it.
    neighbours: Vec<Region>,
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        let Opened { device, disk, region, .. } =
            self.writing.open(&self.image, Access::of(self.dry_run), console)?;
        let place = self.place(&disk, &region, console)?;
        let mut options =
            self.size.into_iter().fold(ResizeOptions::new().room(place.room), ResizeOptions::size);
        options = self
            .inodes
            .into_iter()
            .fold(if self.minimum { options.minimum() } else { options }, ResizeOptions::inodes);
        let (start, len) = (place.bytes.start, place.bytes.end - place.bytes.start);
        let planned = options.rehearse(
            &self
                .writing
                .prepare(Editor::for_rehearsal(Window::new(disk.whole(), start, len)), console)?,
        )?;
        if !self.force && planned.has_changed() && !planned.is_resumed() {
            check_neighbours(&disk, &region, &place, &planned, console)?;
        }
        disk.check_reads()?;
        if let Some(device) = device {
            self.writing.undoable.record(device, Subject::Range(place.bytes.clone()), console, |device| {
                let editor = match place.room {
                    Room::File => Editor::from_device(device),
                    _ => Editor::from_device(Window::new(device, start, len)),
                };
                options.resize(&mut self.writing.prepare(editor, console)?).map_err(|error| {
                    console.note("the resize stopped partway; every file is there, and the same command finishes it");
                    error.into()
                })
            })?;
        }
        console.end_progress();
        self.summarise(&disk, &region, &place, &planned)
    }

    fn place(&self, disk: &Disk, region: &Region, console: &Console) -> Result<Available> {
        let end =
            if disk.scheme().is_some() { region.offset() + region.size() } else { disk.size() };
        let bytes = region.offset()..end.min(disk.size());
        let map = console.searching(disk.size(), |progress| disk.map(Depth::Usual, progress));
        let is_neighbour = |other: &&Region| {
            (region.offset() + region.occupied()..bytes.end).contains(&other.offset())
                && matches!(other.content(), Content::Qnx6 | Content::Other(_) | Content::Table)
        };
        let neighbours: Vec<Region> = map.regions().filter(is_neighbour).cloned().collect();
        let is_bare = disk.scheme().is_none() && region.offset() == 0 && neighbours.is_empty();
        let room = if is_bare && disk.container() == "raw" && self.image.is_file() {
            Room::File
        } else if is_bare || region.number().is_some() {
            Room::Partition
        } else if self.size.is_some() || self.minimum {
            Room::Open
        } else {
            return Err(Failure::Usage(
                "no table says where this volume may end; give --size or --minimum".into(),
            ));
        };
        Ok(Available { bytes, room, neighbours })
    }

    fn summarise(
        &self,
        disk: &Disk,
        region: &Region,
        place: &Available,
        resized: &Resized,
    ) -> Result {
        let (mut out, image) = (std::io::stdout(), Escaped::path(&self.image));
        let now = format!(
            "{} ({} bytes), {} blocks, {} inodes",
            show::size(resized.size()),
            resized.size(),
            resized.blocks(),
            resized.inodes()
        );
        let before = format!("{} blocks, {} inodes", resized.old_blocks(), resized.old_inodes());
        match (resized.has_changed(), self.dry_run) {
            (false, _) => writeln!(out, "{image}: it has {now} already; nothing was written"),
            (true, true) => {
                writeln!(out, "{image}: it would go from {before} to {now}; nothing was written")
            }
            (true, false) => writeln!(out, "{image}: resized from {before} to {now}"),
        }?;
        let (Some(number), Some((_, sector))) = (region.number(), disk.scheme()) else {
            return Ok(());
        };
        let sectors = resized.size().div_ceil(sector.into());
        if resized.size() + 4096 <= place.bytes.end - place.bytes.start {
            writeln!(
                out,
                "The table is as it was. QNX wants a volume to fill its partition, so give partition {number} {sectors} sectors, and run `qnx6 resize -P {number}` again."
            )?;
        } else {
            writeln!(
                out,
                "It fills partition {number}, so the table needs no change. To grow it further, enlarge the partition first."
            )?;
        }
        Ok(())
    }
}

/// Refuses to destroy what follows the volume. A table that gives it the room, or a file that holds
/// only it, is the user's word that unknown bytes there may be written over, but not cut off.
fn check_neighbours(
    disk: &Disk,
    region: &Region,
    place: &Available,
    planned: &Resized,
    console: &Console,
) -> Result {
    let refusal = |what: String| {
        Err(Failure::Failed(format!("it would destroy {what}; use --force if that is meant")))
    };
    let new_end = place.bytes.start + planned.size();
    let old_end = region.offset() + region.occupied();
    let taken = old_end..if place.room == Room::Open { new_end } else { place.bytes.end };
    let named = |other: &Region| format!("a filesystem at {} ({})", other.place(), other.content());
    if let Some(other) = place.neighbours.iter().find(|other| taken.contains(&other.offset())) {
        return refusal(named(other));
    } else if region.number().is_some() {
        return Ok(());
    }
    // The last 4 KiB may hold the volume's own second superblock.
    let own_tail =
        region.superblocks().map(|both| both.second().offset()).filter(|&second| second >= old_end);
    let Some(data) =
        first_data(&disk.whole(), old_end..own_tail.unwrap_or(u64::MAX).min(taken.end))?
    else {
        return Ok(());
    };
    // Some filesystems start with so many blank bytes.
    let starts =
        [0, 1024, 4096, 0x8000, 0x1_0000].into_iter().filter_map(|blank| data.checked_sub(blank));
    let mut others =
        starts.chain([old_end]).filter(|&start| start >= old_end).flat_map(|start| disk.at(start));
    if let Some(other) = others.find(|other| matches!(other.content(), Content::Other(_))) {
        refusal(named(&other))
    } else if place.room == Room::Open
        || (place.room == Room::File && new_end < place.bytes.end && own_tail.is_none())
    {
        refusal(format!("unknown data after the volume, at offset {data}"))
    } else {
        console.note(format_args!(
            "the unknown data after the volume, from offset {data} on, becomes free space"
        ));
        Ok(())
    }
}

/// The first sector of a range that is not one byte throughout, as zeros and erased flash are.
fn first_data(device: &dyn Device, range: Range<u64>) -> Result<Option<u64>> {
    let (mut buf, mut offset) = (vec![0; 1 << 20], device.next_data(range.start));
    let mut pieces = 0..SEARCHED_MIB;
    while offset < range.end && pieces.next().is_some() {
        let piece = &mut buf[..(range.end - offset).min(1 << 20) as usize];
        device.read_exact_at(piece, offset).map_err(|error| {
            Failure::Failed(format!("cannot read it at offset {offset}: {error}"))
        })?;
        if let Some(index) =
            piece.chunks(512).position(|sector| sector[1..] != sector[..sector.len() - 1])
        {
            return Ok(Some(offset + 512 * index as u64));
        }
        offset = device.next_data(offset + piece.len() as u64);
    }
    Ok(None)
}
