//! `qnx6 rm`.
//!
//! Removing a name copies a directory block, so it needs a free one. Emptying a file does not: that
//! changes only system blocks, which have twins. So on a full volume, files are emptied first.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};

use qnx6_core::write::{Editor, Transaction};
use qnx6_core::{ErrorKind, Escaped, InodeNumber, Metadata, Volume};

use super::{Context, Edit, Job};
use crate::console::{Failure, Result};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The paths in the volume
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<OsString>,
    /// Remove directories, with all that is in them
    #[arg(short, short_alias = 'R')]
    recursive: bool,
    /// Pass over paths that do not exist
    #[arg(short)]
    force: bool,
}

/// Why a removal failed.
enum Refusal {
    NoSpace,
    Other(Failure),
}

impl From<qnx6_core::Error> for Refusal {
    fn from(error: qnx6_core::Error) -> Self {
        if error.kind() == ErrorKind::NoSpace { Self::NoSpace } else { Self::Other(error.into()) }
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NoSpace => Self::Failed(
                "no space: removing a name needs a free block; first remove a file that has content and no other name, with `qnx6 rm`, or grow the volume with `qnx6 resize`".into(),
            ),
            Refusal::Other(failure) => failure,
        }
    }
}

impl Args {
    fn arguments(&self) -> impl Iterator<Item = &OsStr> {
        self.paths.iter().map(OsString::as_os_str).filter(|path| !(self.force && path.is_empty()))
    }

    fn remove(
        &self,
        paths: &[&[u8]],
        change: &mut Transaction<'_>,
    ) -> std::result::Result<(), Refusal> {
        for &path in paths {
            match change.symlink_metadata(path) {
                Err(error) if self.force && error.kind() == ErrorKind::NotFound => {}
                Ok(found) if found.is_dir() && self.recursive => change.remove_dir_all(path)?,
                Ok(found) if found.is_dir() => {
                    return Err(Refusal::Other(Failure::Failed(format!(
                        "{}: it is a directory; use -r",
                        Escaped::new(path)
                    ))));
                }
                _ => change.remove_file(path)?,
            }
        }
        Ok(())
    }

    fn try_on(
        &self,
        paths: &[&[u8]],
        mut change: Transaction<'_>,
    ) -> std::result::Result<(), Refusal> {
        self.remove(paths, &mut change)?;
        Ok(change.commit()?)
    }

    /// A path of each file with content that loses all its names, the largest first.
    fn doomed_files(paths: &[&[u8]], volume: &Volume) -> Vec<Vec<u8>> {
        let mut files: HashMap<InodeNumber, (Metadata, std::collections::BTreeSet<Vec<u8>>)> =
            HashMap::new();
        // The removal itself reports a path that is missing or damaged.
        let entries = paths.iter().flat_map(|path| volume.walk(path)).flatten().flatten();
        for entry in
            entries.filter(|entry| entry.metadata().is_file() && !entry.metadata().is_empty())
        {
            let (_, names) =
                files.entry(entry.metadata().inode()).or_insert((*entry.metadata(), [].into()));
            names.insert(entry.path().to_vec());
        }
        let mut doomed: Vec<_> = files
            .into_values()
            .filter(|(file, names)| names.len() == usize::from(file.links()))
            .collect();
        doomed.sort_by_key(|(file, _)| (std::cmp::Reverse(file.len()), file.inode()));
        doomed.into_iter().filter_map(|(_, mut names)| names.pop_first()).collect()
    }

    /// Empties files, removes everything, and gives up the snapshot that has the files empty.
    fn empty_and_remove(
        &self,
        editor: &mut Editor,
        paths: &[&[u8]],
        emptied: &[Vec<u8>],
    ) -> std::result::Result<(), Refusal> {
        let mut change = editor.transaction()?;
        emptied.iter().try_for_each(|path| change.set_len(path, 0))?;
        change.commit()?;
        self.try_on(paths, editor.transaction()?)?;
        Ok(editor.transaction()?.commit()?)
    }
}

impl Edit for Args {
    fn paths(&self) -> Vec<&OsStr> {
        self.arguments().collect()
    }

    fn apply(&self, context: &mut Context<'_, '_>) -> Result {
        let paths = self.arguments().map(|path| context.path(path)).collect::<Result<Vec<_>>>()?;
        Ok(self.remove(&paths, context.change)?)
    }

    fn make(&self, editor: &mut Editor, job: &Job<'_>) -> Result {
        let paths = self.arguments().map(|path| job.paths.in_volume(path));
        let paths = &paths.collect::<Result<Vec<_>>>()?;
        if !matches!(self.try_on(paths, editor.rehearsal()?), Err(Refusal::NoSpace)) {
            return job.commit(editor, &|context| self.apply(context));
        }
        let volume = editor.volume()?;
        // After a failed read this could be the previous snapshot, whose files have other names.
        if let Some(fault) = volume.warnings().into_iter().next() {
            return Err(fault.into());
        }
        let doomed = Self::doomed_files(paths, &volume);
        let mut emptied = &doomed[..doomed.len().min(1)];
        loop {
            match self.empty_and_remove(&mut editor.rehearsal_editor(), paths, emptied) {
                Ok(()) => break,
                Err(Refusal::NoSpace) if emptied.len() < doomed.len() => {
                    emptied = &doomed[..doomed.len().min(2 * emptied.len())]
                }
                Err(refusal) => return Err(refusal.into()),
            }
        }
        job.console.note("the volume is full, so this empties files before it removes them, and `rollback` cannot bring them back");
        Ok(self.empty_and_remove(editor, paths, emptied)?)
    }
}
