//! `qnx6 unallocated`.

use std::io::{BufWriter, Write};
use std::path::PathBuf;

use qnx6_core::Escaped;
use qnx6_core::recover::{self, Area};
use serde_json::json;

use crate::console::{Console, Failure, Result, stdout};
use crate::json::Json;
use crate::outfile;
use crate::select::ReadingSnapshot;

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
    reading: ReadingSnapshot,
}

/// Moves the progress bar as it is written to.
struct Counted<'a, W>(W, &'a Console);

impl<W: Write> Write for Counted<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0
            .write(bytes)
            .inspect(|&len| self.1.observe(&qnx6_core::host::Notice::Progress(len as u64)))
    }

    fn flush(&mut self) -> std::io::Result<()> {
        self.0.flush()
    }
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        if self.dest.as_os_str() == "-" {
            return Err(Failure::Usage(
                "DEST must be a file; for a pipe, give /dev/stdout and --map".into(),
            ));
        }
        let volume = self.reading.volume(&self.image, console)?;
        let map_path = self.map.clone().unwrap_or_else(|| self.dest.with_added_extension("map"));
        let (file, unfinished) = outfile::create(&self.dest, &self.image, self.force)?;
        let (map, unfinished_map) = outfile::create(&map_path, &self.image, self.force)?;
        let (mut out, mut map) = (Counted(BufWriter::new(file), console), BufWriter::new(map));
        writeln!(map, "offset\timage_offset\tsize\tkind\tblock\tinode")?;
        let mut json = self.json.then(|| Json::new(stdout())).transpose()?;
        if let Some(json) = &mut json {
            json.volume(&volume)?;
            json.begin_array("areas")?;
        }
        let mut record = |area: Area| {
            let (offset, image_offset, size, kind) =
                (area.offset(), area.image_offset(), area.size(), area.kind().to_string());
            let (block, inode) = (area.block().get(), area.inode().map(|inode| inode.get()));
            writeln!(
                map,
                "{offset}\t{image_offset}\t{size}\t{kind}\t{block}\t{}",
                inode.map_or("-".into(), |it| it.to_string())
            )?;
            let area = || json!({"offset": offset, "image_offset": image_offset, "size": size, "kind": kind, "block": block, "inode": inode});
            json.as_mut().map_or(Ok(()), |json| json.item(area()))
        };
        console.start_progress(
            "copying",
            u64::from(volume.superblock().free_blocks()) * u64::from(volume.block_size().get()),
        );
        let bytes = recover::unallocated(&volume, self.slack, &mut out, &mut record, &mut |it| {
            console.damage(it)
        })?;
        out.flush().and_then(|()| map.flush())?;
        console.end_progress();
        outfile::Unfinished::keep_all([unfinished, unfinished_map])?;
        json.map_or(Ok(()), |json| json.finish(console))?;
        console.note(format_args!(
            "{bytes} bytes are in {}, and their map in {}",
            Escaped::path(&self.dest),
            Escaped::path(&map_path)
        ));
        Ok(())
    }
}
