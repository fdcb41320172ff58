//! `qnx6 extract`.

use std::ffi::OsString;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use qnx6_core::disk::Disk;
use qnx6_core::host::{ExtractOptions, Extractor, Notice};
use qnx6_core::{ErrorKind, limits};

use super::destination::{Archive, Destination};
use super::manifest::Records;
use crate::console::{Console, Failure, Result, lock};
use crate::evidence::Evidence;
use crate::folders::{Browsing, Shown};
use crate::{numbers, patterns};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disk or volume
    pub image: PathBuf,
    /// The folder to write to; with --tar or --zip, the file, or - for standard output
    dest: PathBuf,
    /// Only these, each under its whole path. Patterns such as 'p6/**/*.db' work too
    #[arg(value_name = "PATH")]
    paths: Vec<OsString>,
    #[command(flatten)]
    archive: Archive,
    /// Copy the partition that -P names to the file DEST as it is, whatever it holds
    #[arg(long, conflicts_with_all = ["tar", "zip", "paths", "manifest", "checksums", "json", "every_filesystem"])]
    raw: bool,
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
    /// How many bytes of holes to hash or zip, beyond the volume's size
    #[arg(long, value_name = "BYTES", value_parser = numbers::parse::<u64>, default_value_t = limits::ZERO_BYTES)]
    max_zeros: u64,
    #[command(flatten)]
    reading: Browsing,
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
        if self.raw {
            return super::raw::copy(
                &self.image,
                &self.reading.reading.reading,
                &self.dest,
                self.force,
                console,
            );
        }
        let mut destination = Destination {
            image: &self.image,
            path: &self.dest,
            archive: self.archive,
            force: self.force,
            lists: self.manifest.iter().chain(&self.checksums).map(PathBuf::as_path).collect(),
            unfinished: Vec::new(),
        };
        destination.check_usage(self.json.then_some("--json"), console)?;
        let disk = self.reading.disk(&self.image)?;
        let paths: Vec<&[u8]> = self.paths.iter().map(|path| path.as_encoded_bytes()).collect();
        let volumes = patterns::volumes(&self.reading, &disk, &paths, console)?;
        volumes.iter().try_for_each(Shown::check_paths)?;

        destination.prepare()?;
        let records = self.records(&mut destination, &disk)?;
        let listener = Arc::new(Mutex::new(Listener { console: console.clone(), records }));
        let options = ExtractOptions::new()
            .keep_setid(self.keep_setid)
            .records(self.json || !destination.lists.is_empty())
            .zero_limit(self.max_zeros);
        let observer = Arc::clone(&listener);
        let mut extractor =
            destination.extractor(options, move |notice| lock(&observer).observe(&notice))?;
        console.start_progress(
            "extracting",
            volumes.iter().map(|shown| shown.files.usage().used_bytes()).sum(),
        );
        for shown in &volumes {
            lock(&listener).begin_volume(shown)?;
            let folder = shown.folder.as_deref().map(|path| enter_parent(&mut extractor, path));
            extractor.add_files(&shown.files, folder.transpose()?, &shown.paths)?;
        }
        lock(&listener).console = console.clone();
        let verdict = finish(extractor)?;
        lock(&listener).records.finish(console)?;
        destination.keep()?;
        verdict
    }

    fn records(&self, destination: &mut Destination<'_>, disk: &Disk) -> Result<Records> {
        let wants_manifest = self.manifest.is_some() || self.json;
        let manifest =
            wants_manifest.then(|| destination.create(self.manifest.as_deref())).transpose()?;
        let checksums =
            self.checksums.as_deref().map(|path| destination.create(Some(path))).transpose()?;
        let opening = &self.reading.reading.reading.opening;
        Ok(Records::new(manifest, checksums, Evidence { path: &self.image, disk, opening })?)
    }
}

/// Makes the folders above one such as `disk.img/p5`, and returns its own name.
pub fn enter_parent<'a>(extractor: &mut Extractor<'_>, folder: &'a str) -> Result<&'a str> {
    let (parent, name) = folder.rsplit_once('/').unwrap_or(("", folder));
    extractor.set_parent_folder(parent)?;
    Ok(name)
}

/// Completes an extraction. The inner failure says that files were too large: the command fails,
/// but the rest of its output and its records are sound.
pub fn finish(extractor: Extractor<'_>) -> Result<Result> {
    match extractor.finish() {
        Err(error) if error.kind() != ErrorKind::NoSpace => Err(error.into()),
        verdict => Ok(verdict.map_err(Failure::from)),
    }
}

/// Passes each notice to standard error and to the records.
struct Listener {
    console: Console,
    records: Records,
}

impl Listener {
    fn begin_volume(&mut self, shown: &Shown) -> io::Result<()> {
        self.console = shown.console.clone();
        self.records.begin_volume(shown)
    }

    fn observe(&mut self, notice: &Notice<'_>) {
        self.console.observe(notice);
        self.records.observe(notice);
    }
}
