//! `qnx6 extract`.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use qnx6_core::disk::Disk;
use qnx6_core::host::{ExtractOptions, Extractor, Notice};
use qnx6_core::{ErrorKind, limits};

use super::manifest::Records;
use crate::console::{Console, Failure, Result, lock};
use crate::folders::Browsing;
use crate::folders::Shown;
use crate::numbers;
use crate::outfile::{self, Unfinished};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disk or volume
    pub image: PathBuf,
    /// The folder to write to; with --tar or --zip, the file, or - for standard output
    dest: PathBuf,
    /// Only these, each under its whole path
    #[arg(value_name = "PATH")]
    paths: Vec<OsString>,
    /// Write a tar, which keeps every name, owner and mode
    #[arg(long)]
    tar: bool,
    /// Write a zip, with times and modes
    #[arg(long, conflicts_with = "tar")]
    zip: bool,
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
        self.check_destination(console)?;
        let disk = self.reading.disk(&self.image)?;
        let paths: Vec<&[u8]> = self.paths.iter().map(|path| path.as_encoded_bytes()).collect();
        let volumes = self.reading.volumes(&disk, &paths, console)?;
        volumes.iter().try_for_each(Shown::check_paths)?;

        let archive = Some(&self.dest).filter(|dest| self.is_archive() && dest.as_os_str() != "-");
        for path in self.record_files().chain(archive) {
            outfile::check(path, &self.image, self.force)?;
        }
        let mut outputs = Outputs { args: self, unfinished: Vec::new() };
        let records = outputs.records(&disk)?;
        let listener = Arc::new(Mutex::new(Listener { console: console.clone(), records }));
        let mut extractor = outputs.extractor(Arc::clone(&listener))?;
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
        Unfinished::keep_all(outputs.unfinished)?;
        verdict
    }

    fn is_archive(&self) -> bool {
        self.tar || self.zip
    }

    fn record_files(&self) -> impl Iterator<Item = &PathBuf> {
        self.manifest.iter().chain(&self.checksums)
    }

    fn check_destination(&self, console: &Console) -> Result {
        match self.dest.extension().and_then(|extension| extension.to_str()) {
            Some(kind @ ("tar" | "zip")) if !self.is_archive() => {
                console.note(format_args!("DEST becomes a folder; --{kind} writes a {kind}"));
            }
            Some("gz" | "tgz" | "xz" | "bz2" | "zst") if self.tar => {
                console.note("the tar is not compressed; give - as DEST, and pipe it");
            }
            _ => {}
        }
        let mistake = if self.dest.as_os_str() != "-" {
            return Ok(());
        } else if !self.is_archive() {
            "only an archive can go to standard output; add --tar or --zip"
        } else if self.json {
            "the archive and --json cannot share standard output; use --manifest"
        } else if io::stdout().is_terminal() {
            "an archive is not written to a terminal; redirect it"
        } else {
            return Ok(());
        };
        Err(Failure::Usage(mistake.into()))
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
}

/// The files that one run writes, which stay only if all are completed.
struct Outputs<'a> {
    args: &'a Args,
    unfinished: Vec<Unfinished>,
}

impl Outputs<'_> {
    /// With no path, it is standard output.
    fn open(&mut self, path: Option<&Path>) -> Result<Arc<File>> {
        let (file, unfinished) = match path {
            Some(path) => outfile::create(path, &self.args.image, self.args.force)?,
            None => outfile::standard_output()?,
        };
        self.unfinished.push(unfinished);
        Ok(file)
    }

    fn records(&mut self, disk: &Disk) -> Result<Records> {
        let args = self.args;
        if !args.is_archive() && args.record_files().any(|path| path.parent() == Some(&args.dest)) {
            std::fs::create_dir_all(&args.dest)
                .map_err(|error| Failure::at_host(&args.dest, "create the folder", error))?;
        }
        let wants_manifest = args.manifest.is_some() || args.json;
        let manifest = wants_manifest.then(|| self.open(args.manifest.as_deref())).transpose()?;
        let checksums = args.checksums.as_deref().map(|path| self.open(Some(path))).transpose()?;
        Ok(Records::new(manifest, checksums, &args.image, disk)?)
    }

    fn extractor(&mut self, listener: Arc<Mutex<Listener>>) -> Result<Extractor<'static>> {
        let args = self.args;
        let observer = move |notice: Notice<'_>| {
            let mut listener = lock(&listener);
            listener.console.observe(&notice);
            listener.records.observe(&notice);
        };
        let options = ExtractOptions::new()
            .overwrite(args.force)
            .keep_setid(args.keep_setid)
            .records(args.json || args.record_files().next().is_some())
            .zero_limit(args.max_zeros)
            .protect(&args.image);
        let options = args.record_files().fold(options, ExtractOptions::protect);
        if !args.is_archive() {
            return Ok(options.to_folder(&args.dest, observer)?);
        }
        let out = self.open(Some(args.dest.as_path()).filter(|dest| dest.as_os_str() != "-"))?;
        Ok(if args.zip { options.to_zip(out, observer) } else { options.to_tar(out, observer) })
    }
}
