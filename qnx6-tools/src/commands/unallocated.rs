//! `qnx6 unallocated`: the bytes that no file owns, and a map back to where they lie.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use qnx6_core::Escaped;
use qnx6_core::disk::Disk;
use qnx6_core::host::Notice;
use qnx6_core::recover::{self, Area};
use serde_json::json;

use crate::advice::advised;
use crate::console::{Console, Failure, Result, Stdout, stdout};
use crate::folders::{Scope, Shown};
use crate::json::Json;
use crate::outfile;
use crate::select::ReadingSnapshot;
use crate::select::Wanted;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disk or volume
    pub image: PathBuf,
    /// The file to write
    dest: PathBuf,
    /// Add the bytes after each file's end
    #[arg(long)]
    slack: bool,
    /// Where to write the map back to offsets in the image [default: DEST.map]
    #[arg(long, value_name = "FILE")]
    map: Option<PathBuf>,
    /// Replace files that exist
    #[arg(long)]
    force: bool,
    /// Print the map as JSON too
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    scope: Scope,
    #[command(flatten)]
    reading: ReadingSnapshot,
}

/// Moves the progress bar as it is written to.
struct Counted<'a> {
    out: BufWriter<Arc<File>>,
    console: &'a Console,
}

impl Write for Counted<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.out.write(bytes).inspect(|&len| self.console.observe(&Notice::Progress(len as u64)))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

/// One line of the map.
struct Row<'a> {
    image_offset: u64,
    size: u64,
    kind: String,
    block: Option<u32>,
    inode: Option<u32>,
    folder: Option<&'a str>,
}

struct MapWriter {
    table: BufWriter<Arc<File>>,
    json: Option<Json<Stdout>>,
    scope: Scope,
    /// How much of the output the rows so far account for.
    offset: u64,
}

impl MapWriter {
    fn begin(&mut self, volumes: &[Shown]) -> io::Result<()> {
        let more = if self.scope.all { "\tvolume" } else { "" };
        writeln!(self.table, "offset\timage_offset\tsize\tkind\tblock\tinode{more}")?;
        let Some(json) = &mut self.json else { return Ok(()) };
        if self.scope.all {
            json.begin_array("volumes")?;
            for shown in volumes {
                json.begin_item()?;
                json.field("folder", shown.folder.as_deref())?;
                json.shown(shown)?;
                json.end()?;
            }
            json.end()?;
        } else {
            volumes.iter().try_for_each(|only| json.shown(only))?;
        }
        json.begin_array("areas")
    }

    fn add(&mut self, row: Row<'_>) -> io::Result<()> {
        let Row { image_offset, size, kind, block, inode, folder } = row;
        let offset = self.offset;
        self.offset += size;
        let [block_cell, inode_cell] =
            [block, inode].map(|cell| cell.map_or("-".into(), |number| number.to_string()));
        write!(self.table, "{offset}\t{image_offset}\t{size}\t{kind}\t{block_cell}\t{inode_cell}")?;
        if self.scope.all {
            write!(self.table, "\t{}", folder.unwrap_or("-"))?;
        }
        writeln!(self.table)?;
        let Some(json) = &mut self.json else { return Ok(()) };
        let mut area = json!({
            "offset": offset, "image_offset": image_offset, "size": size, "kind": kind, "block": block, "inode": inode,
        });
        if self.scope.all {
            area["folder"] = folder.into();
        }
        json.item(area)
    }
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        if self.dest.as_os_str() == "-" {
            return Err(Failure::Usage(
                "DEST must be a file; for a pipe, give /dev/stdout and --map".into(),
            ));
        }
        let ReadingSnapshot { reading, snapshot } = &self.reading;
        let disk = reading.disk(&self.image)?;
        crate::opening::check_one_image(&disk)?;
        let volumes = self.scope.volumes(reading, *snapshot, Wanted::OnlyQnx6, &disk, console)?;
        let outside = if self.scope.all { outside(&disk, &volumes) } else { Vec::new() };

        let map_path = self.map.clone().unwrap_or_else(|| self.dest.with_added_extension("map"));
        outfile::check(&map_path, &self.image, self.force)?;
        let (file, unfinished) = outfile::create(&self.dest, &self.image, self.force)?;
        let (table, unfinished_map) = outfile::create(&map_path, &self.image, self.force)?;
        let mut out = Counted { out: BufWriter::new(file), console };
        let json = self.json.then(|| Json::new(stdout())).transpose()?;
        let mut map =
            MapWriter { table: BufWriter::new(table), json, scope: self.scope, offset: 0 };
        map.begin(&volumes)?;

        let sizes = outside.iter().map(|range| range.end - range.start);
        console.start_progress("copying", volumes.iter().map(free_bytes).chain(sizes).sum());
        for shown in &volumes {
            let mut add = |area: Area| {
                map.add(Row {
                    image_offset: area.image_offset(),
                    size: area.size(),
                    kind: area.kind().to_string(),
                    block: Some(area.block().get()),
                    inode: area.inode().map(|inode| inode.get()),
                    folder: shown.folder.as_deref(),
                })
            };
            recover::unallocated(
                &shown.volume()?,
                self.slack,
                &mut out,
                &mut add,
                &mut shown.report_damage(),
            )?;
        }
        for range in outside {
            let (image_offset, size, kind) =
                (range.start, range.end - range.start, "outside".into());
            recover::copy_range(&disk.whole(), range, &mut out, &mut |error| {
                console.damage(advised(&error))
            })?;
            map.add(Row { image_offset, size, kind, block: None, inode: None, folder: None })?;
        }
        out.flush().and_then(|()| map.table.flush())?;
        console.end_progress();
        outfile::Unfinished::keep_all([unfinished, unfinished_map])?;
        map.json.map_or(Ok(()), |json| json.finish(console))?;
        let (dest, map_path) = (Escaped::path(&self.dest), Escaped::path(&map_path));
        console
            .note(format_args!("{} bytes are in {dest}, and their map in {map_path}", map.offset));
        Ok(())
    }
}

fn free_bytes(shown: &Shown) -> u64 {
    let usage = shown.files.usage();
    usage.free_blocks() * u64::from(usage.block_size())
}

/// What lies in none of the volumes that could be opened.
fn outside(disk: &Disk, volumes: &[Shown]) -> Vec<Range<u64>> {
    let outer =
        volumes.iter().map(|shown| &shown.region).filter(|region| region.inside().is_none());
    let mut taken: Vec<Range<u64>> =
        outer.map(|region| region.offset()..region.offset() + region.occupied()).collect();
    taken.sort_by_key(|range| range.start);
    let (mut ranges, mut start) = (Vec::new(), 0);
    for volume in taken {
        ranges.push(start..volume.start);
        start = start.max(volume.end);
    }
    ranges.push(start..disk.size());
    ranges.retain(|range| !range.is_empty());
    ranges
}
