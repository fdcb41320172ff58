//! The jobs that work on whole volumes: checking, recovering and extracting.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use pyo3::prelude::*;
use qnx6_core::host::{ExtractOptions, Notice};
use qnx6_core::recover::{Item, Source};
use qnx6_core::{Snapshot, check};

use crate::errors::Reported;
use crate::file::File;
use crate::files::{Files, Opened, Stat, stat};
use crate::job::Job;

fn pairs(ranges: &[Range<u64>]) -> Vec<(u64, u64)> {
    ranges.iter().map(|range| (range.start, range.end)).collect()
}

/// Each problem is an `item` event. The result counts them by code, with those that were not listed.
pub fn check(opened: Arc<Opened>) -> PyResult<Job> {
    Job::start(move |events| {
        let volume = opened.origin.volume(events.watch(opened.origin.device()), opened.snapshot)?;
        let report = check::check(&volume)?;
        for problem in report.problems() {
            let (code, detail) = (problem.code().to_string(), problem.detail().to_owned());
            let (inode, block) =
                (problem.inode().map(|own| own.get()), problem.block().map(|own| own.get()));
            let _ =
                events.send("item", (code, detail, problem.path().map(Vec::from), inode, block));
        }
        Ok(Vec::from_iter(report.counts().map(|(code, count)| (code.to_string(), count))))
    })
}

#[derive(IntoPyObject)]
struct Recovered {
    name: Vec<u8>,
    path: Option<Vec<u8>>,
    source: String,
    verdict: String,
    deleted: bool,
    name_confirmed: bool,
    size: u64,
    deleted_time: Option<u32>,
    sha256: Option<Vec<u8>>,
    stat: Option<Stat>,
    lost: Vec<(u64, u64)>,
    contested: Vec<(u64, u64)>,
    file: Option<File>,
}

impl Recovered {
    fn of(item: &Item) -> Self {
        Self {
            name: item.name().into(),
            path: item.path().map(Vec::from),
            source: item.source().to_string(),
            verdict: item.verdict().to_string(),
            deleted: item.is_deleted(),
            name_confirmed: item.is_name_confirmed(),
            size: item.metadata().len(),
            deleted_time: item.deleted_at().map(|time| time.get()),
            sha256: item.sha256().map(Vec::from),
            stat: (item.source() != Source::PointerBlock).then(|| stat(item.metadata())),
            lost: pairs(&[item.reused(), item.unreadable()].concat()),
            contested: pairs(item.contested()),
            file: item.file().cloned().map(File::new),
        }
    }
}

/// Each old file is an `item` event.
pub fn recover(opened: Arc<Opened>) -> PyResult<Job> {
    Job::start(move |events| {
        let volume =
            opened.origin.volume(events.watch(opened.origin.device()), Snapshot::Active)?;
        let recovery = qnx6_core::recover::find(&volume, &mut |error| events.damage(error))?;
        let _ =
            recovery.items().iter().try_for_each(|item| events.send("item", Recovered::of(item)));
        Ok(())
    })
}

/// Writes volumes, each with its folder or none. Each entry is an `item` event.
#[pyfunction]
pub fn extract(
    volumes: Vec<(PyRef<'_, Files>, Option<String>)>,
    paths: Vec<Vec<u8>>,
    destination: PathBuf,
    overwrite: bool,
    image: Option<PathBuf>,
) -> PyResult<Job> {
    let open = |(files, folder): (PyRef<'_, Files>, _)| Ok((files.0.get()?, folder));
    let volumes: Vec<(Arc<Opened>, Option<String>)> =
        volumes.into_iter().map(open).collect::<PyResult<_>>()?;
    Job::start(move |events| {
        for (opened, _) in &volumes {
            paths.iter().try_for_each(|path| opened.files.symlink_metadata(path).map(drop))?;
        }
        let total = volumes.iter().map(|(opened, _)| opened.files.usage().used_bytes()).sum();
        events.set_progress(0, total);
        let options = ExtractOptions::new().overwrite(overwrite).records(true);
        let options = image.iter().fold(options, ExtractOptions::protect);
        let observer = events.clone();
        let observer = move |notice: Notice<'_>| match notice {
            Notice::Progress(bytes) => observer.advance(bytes),
            Notice::Damage(error) => observer.damage(error.clone()),
            Notice::Altered(error) | Notice::NoRoom(error) => {
                let _ = observer.send("note", Reported(error.clone()));
            }
            Notice::Extracted(entry) => {
                let [path, output] = [entry.path(), entry.output_path()].map(Vec::from);
                let fields =
                    (path, output, entry.sha256().map(Vec::from), pairs(entry.losses().ranges()));
                let _ = observer.send("item", fields);
            }
            _ => {}
        };
        let mut extractor =
            options.stop_on(events.is_cancelled.clone()).to_folder(destination, observer)?;
        for (opened, folder) in &volumes {
            let folder = folder.as_deref().map(|path| path.rsplit_once('/').unwrap_or(("", path)));
            extractor.set_parent_folder(folder.map_or("", |(parent, _)| parent))?;
            extractor.add_files(&opened.files, folder.map(|(_, name)| name), &paths)?;
        }
        Ok(extractor.finish()?)
    })
}
