//! `qnx6 dump`: a volume's structure as it is stored, whether or not it makes sense.

mod allocation;
mod block;
mod headers;
mod inode;
mod pointers;
mod superblocks;

use std::ffi::OsString;
use std::path::PathBuf;

use qnx6_core::{BlockNumber, InodeNumber, Kind, Snapshot};

use crate::console::{Console, Result};
use crate::folders::Browsing;
use crate::numbers;
use crate::select::Wanted;
use crate::select::{self, ReadingSnapshot};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disk or volume
    pub image: PathBuf,
    /// Show an inode's every field and extent, whether it is in use or not
    #[arg(long, value_name = "N", group = "what", value_parser = numbers::parse::<u32>)]
    inode: Option<u32>,
    /// The same for the inode at a path, which starts with a folder if there are several volumes
    #[arg(long, group = "what")]
    path: Option<OsString>,
    /// Show who owns a block in each snapshot, and its bytes
    #[arg(long, value_name = "N", group = "what", value_parser = numbers::parse::<u32>)]
    block: Option<u32>,
    /// Draw which blocks are in use
    #[arg(long, group = "what")]
    map: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    reading: ReadingSnapshot,
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        let volume = || self.reading.volume(&self.image, console);
        if let Some(number) = self.inode {
            inode::print(&volume()?, InodeNumber::new(number), self.json, console)
        } else if let Some(path) = &self.path {
            self.print_path(path.as_encoded_bytes(), console)
        } else if let Some(number) = self.block {
            block::print(&volume()?, BlockNumber::new(number), self.json, console)
        } else if self.map {
            allocation::print(&volume()?, self.json, console)
        } else {
            self.print_superblocks(console)
        }
    }

    fn print_path(&self, path: &[u8], console: &Console) -> Result {
        let disk = self.reading.reading.disk(&self.image)?;
        let browsing = Browsing { reading: self.reading.clone(), all: false };
        for shown in browsing.volumes_of_files(&disk, &[path], console)? {
            let volume = shown.volume()?;
            for path in &shown.paths {
                inode::print(
                    &volume,
                    volume.symlink_metadata(path)?.inode(),
                    self.json,
                    &shown.console,
                )?;
            }
        }
        Ok(())
    }

    fn print_superblocks(&self, console: &Console) -> Result {
        let reading = &self.reading.reading;
        let disk = reading.disk(&self.image)?;
        let region = select::only(reading.select.regions(
            &disk,
            reading.depth(),
            Wanted::Qnx6First,
            console,
        )?)?;
        select::explain(&region, console);
        if region.kind() != Some(Kind::Qnx6) {
            let files = disk.files(&region)?;
            select::warn(&files, console);
            return headers::print(&region, &files, self.json, console);
        }
        let options = reading.options(Snapshot::Active);
        let found = options.superblocks(disk.device(&region))?;
        found.warnings().iter().for_each(|warning| console.damage(warning));
        let volume = options.from_device(disk.device(&region));
        let volume = volume.as_ref().map_or_else(
            |error| {
                console.note(error);
                None
            },
            Some,
        );
        if self.json {
            superblocks::print_json(region.offset(), &found, volume, console)
        } else {
            superblocks::print_text(region.offset(), &found, volume)
        }
    }
}
