//! `qnx6 extract`.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use qnx6_core::host::{ExtractOptions, Notice};
use qnx6_core::limits;

use super::manifest::Records;
use crate::console::{Console, Failure, Result, lock};
use crate::select::{ReadingSnapshot, Shown};
use crate::{numbers, outfile};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disk or volume
    pub image: PathBuf,
    /// The folder to write to; with --tar, the file, or - for standard output
    dest: PathBuf,
    /// Only these, each under its whole path
    #[arg(value_name = "PATH")]
    paths: Vec<OsString>,
    /// Write a tar, which keeps every name, owner and mode
    #[arg(long)]
    tar: bool,
    /// Record each file's attributes, SHA-256 and place in the image, as JSON
    #[arg(long, value_name = "FILE")]
    manifest: Option<PathBuf>,
    /// Write a list for `sha256sum -c`, with paths from DEST
    #[arg(long, value_name = "FILE")]
    checksums: Option<PathBuf>,
    /// Print the manifest on standard output
    #[arg(long, conflicts_with = "manifest")]
    json: bool,
    /// Replace files that exist, and the owners, modes and times of folders below DEST
    #[arg(long)]
    force: bool,
    /// Keep setuid and setgid bits in a folder
    #[arg(long)]
    keep_setid: bool,
    /// How many bytes of holes to hash, beyond the volume's size
    #[arg(long, value_name = "BYTES", value_parser = numbers::parse::<u64>, default_value_t = limits::ZERO_BYTES)]
    max_zeros: u64,
    #[command(flatten)]
    reading: ReadingSnapshot,
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        match self.extract(console) {
            Err(Failure::ClosedPipe) if self.manifest.is_some() || self.checksums.is_some() => {
                Err(Failure::Failed("the pipe was closed early, so no record is written".into()))
            }
            result => result,
        }
    }

    fn extract(&self, console: &Console) -> Result {
        let to_stdout = self.check_destination(console)?;
        let disk = self.reading.reading.disk(&self.image)?;
        let paths: Vec<&[u8]> = self.paths.iter().map(|path| path.as_bytes()).collect();
        let volumes = self.reading.volumes(&disk, &paths, console)?;
        volumes.iter().try_for_each(Shown::check_paths)?;

        if !self.tar
            && self.manifest.iter().chain(&self.checksums).any(|it| it.parent() == Some(&self.dest))
        {
            std::fs::create_dir_all(&self.dest)
                .map_err(|error| Failure::at_host(&self.dest, "create the folder", error))?;
        }
        let mut unfinished = Vec::new();
        let mut create = |path: &PathBuf| {
            outfile::create(path, &self.image, self.force).map(|(file, guard)| {
                unfinished.push(guard);
                file
            })
        };
        let standard_output = || Ok(File::from(io::stdout().as_fd().try_clone_to_owned()?));
        let manifest = self
            .manifest
            .as_ref()
            .map(&mut create)
            .or(self.json.then(standard_output))
            .transpose()?;
        let checksums = self.checksums.as_ref().map(&mut create).transpose()?;
        let wants_records = manifest.is_some() || checksums.is_some();
        let records = Records::new(manifest, checksums, &self.image, &disk)?;
        let state = Arc::new(Mutex::new((console.clone(), records)));
        let observer = {
            let state = Arc::clone(&state);
            move |notice: Notice<'_>| {
                let (console, records) = &mut *lock(&state);
                console.observe(&notice);
                records.observe(&notice);
            }
        };

        let options = ExtractOptions::new().overwrite(self.force).keep_setid(self.keep_setid);
        let options =
            options.records(wants_records).zero_limit(self.max_zeros).protect(&self.image);
        let options =
            self.manifest.iter().chain(&self.checksums).fold(options, ExtractOptions::protect);
        let mut extractor = match (self.tar, to_stdout) {
            (true, true) => options.to_tar(standard_output()?, observer),
            (true, false) => options.to_tar(create(&self.dest)?, observer),
            (false, _) => options.to_folder(&self.dest, observer)?,
        };
        console.start_progress("extracting", volumes.iter().map(used_bytes).sum());
        for shown in &volumes {
            {
                let (console, records) = &mut *lock(&state);
                *console = shown.console.clone();
                records.begin_volume(shown)?;
            }
            extractor.add(&shown.volume, shown.folder.as_deref(), &shown.paths)?;
        }
        extractor.finish()?;
        lock(&state).1.finish(console)?;
        unfinished.into_iter().for_each(outfile::Unfinished::keep);
        Ok(())
    }

    /// Whether the destination is standard output.
    fn check_destination(&self, console: &Console) -> Result<bool> {
        match (self.dest.extension().and_then(|it| it.to_str()), self.tar) {
            (Some("tar"), false) => console.note("DEST becomes a folder; --tar writes a tar"),
            (Some("gz" | "tgz" | "xz" | "bz2" | "zst"), true) => {
                console.note("the tar is not compressed; give - as DEST, and pipe it");
            }
            _ => {}
        }
        let to_stdout = self.dest.as_os_str() == "-";
        let mistake = match (to_stdout, self.tar) {
            (true, false) => "only a tar can go to standard output; add --tar",
            (true, true) if self.json => {
                "the tar and --json cannot share standard output; use --manifest"
            }
            (true, true) if io::stdout().is_terminal() => {
                "a tar is not written to a terminal; redirect it"
            }
            _ => return Ok(to_stdout),
        };
        Err(Failure::Usage(mistake.into()))
    }
}

fn used_bytes(shown: &Shown) -> u64 {
    let superblock = shown.volume.superblock();
    u64::from(superblock.blocks().saturating_sub(superblock.free_blocks()))
        * u64::from(superblock.block_size())
}
