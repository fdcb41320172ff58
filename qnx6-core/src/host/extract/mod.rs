//! From volumes into a folder, a tar or a zip.
//!
//! The work goes in batches of bounded size, each in three steps. A walk of the metadata *plans*
//! the entries, in the volume's order. The destination *writes* them, in any order and on any
//! number of threads. Then what happened is *reported*, in the order of the plan. So records and
//! warnings are the same on every run.

mod allowance;
mod batch;
mod content;
mod contested;
mod dirs;
mod folder;
mod held;
mod names;
mod options;
mod recovered;
mod report;
mod spill;
mod stages;
mod tar;
mod walk;
mod zip;

use std::collections::HashMap;
use std::fmt;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use self::allowance::Allowances;
use self::batch::{Batch, Context, Destination, Step};
use self::dirs::{DirId, Dirs};
pub use self::options::ExtractOptions;
use self::report::Reporter;
use super::Notice;
use crate::Result;

impl ExtractOptions {
    /// Starts to extract into a folder, which is created if need be. Nothing outside it is touched.
    /// Owners are set when running as root. `observer` may be called from several threads.
    ///
    /// A name that the folder refuses, or takes for another, is changed and reported.
    ///
    /// # Errors
    ///
    /// Fails if the folder cannot be created or opened.
    pub fn to_folder(
        self,
        path: impl AsRef<Path>,
        observer: impl Fn(Notice<'_>) + Send + Sync + 'static,
    ) -> Result<Extractor<'static>> {
        let folder = folder::Folder::new(path.as_ref(), &self)?;
        Ok(Extractor { is_folder: true, ..self.start(folder, observer) })
    }

    /// Starts to write a tar, in GNU's format.
    pub fn to_tar<'a>(
        self,
        out: impl Write + 'a,
        observer: impl Fn(Notice<'_>) + Send + Sync + 'static,
    ) -> Extractor<'a> {
        self.start(tar::Tar::new(out), observer)
    }

    /// Starts to write a zip, with ZIP64 where it is needed. `out` need not be able to seek.
    pub fn to_zip<'a>(
        self,
        out: impl Write + 'a,
        observer: impl Fn(Notice<'_>) + Send + Sync + 'static,
    ) -> Extractor<'a> {
        self.start(zip::Zip::new(out), observer)
    }

    fn start<'a>(
        &self,
        destination: impl Destination + 'a,
        observer: impl Fn(Notice<'_>) + Send + Sync + 'static,
    ) -> Extractor<'a> {
        Extractor {
            destination: Box::new(destination),
            is_folder: false,
            stop: Arc::clone(&self.stop),
            observer: Arc::new(observer),
            allowances: Allowances::new(self.zero_limit),
            reporter: Reporter::new(self),
            dirs: Dirs::new(),
            invented: HashMap::new(),
            batch: Batch::new(),
        }
    }
}

/// An extraction under way. Damage is a [`Notice`]; an error means that the output failed.
#[must_use = "the output is complete only after `finish`"]
pub struct Extractor<'a> {
    destination: Box<dyn Destination + 'a>,
    is_folder: bool,
    stop: Arc<AtomicBool>,
    observer: Arc<dyn Fn(Notice<'_>) + Send + Sync>,
    allowances: Allowances,
    reporter: Reporter,
    dirs: Dirs,
    /// The directories that stand for none of a volume, by parent and name.
    invented: HashMap<(DirId, Vec<u8>), DirId>,
    batch: Batch,
}

impl fmt::Debug for Extractor<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Extractor").finish_non_exhaustive()
    }
}

impl Extractor<'_> {
    /// Writes and reports what was planned. `done` sees each step before it is forgotten.
    fn flush(&mut self, done: &mut dyn FnMut(&Dirs, &Step)) -> Result<()> {
        let context = Context {
            observer: &*self.observer,
            allowances: &self.allowances,
            stop: &self.stop,
            held: None,
        };
        let written = self.destination.write(&mut self.dirs, self.batch.steps(), context);
        for step in self.batch.drain() {
            done(&self.dirs, &step);
            if written.is_ok() || matches!(step, Step::Damage(_)) {
                self.reporter.step(&self.dirs, step, &*self.observer);
            }
        }
        written
    }

    /// Completes the output, and sums up what it could not hold. If that was a file, the error is
    /// [`NoSpace`](crate::ErrorKind::NoSpace), and the rest of the output is sound.
    pub fn finish(mut self) -> Result<()> {
        let (dirs, reporter) = (&self.dirs, &mut self.reporter);
        self.destination.finish(dirs, &mut |dir, lacks| {
            reporter.count(lacks, || dirs.source_path(dir, b""));
        })?;
        self.reporter.sum_up(&*self.observer)
    }
}
