//! Plans the extraction of a volume's tree, within the limits. It reads no file's content.

use std::collections::HashMap;
use std::sync::Arc;

use super::Extractor;
use super::batch::{Body, Leaf, Links, Step};
use super::dirs::{DirId, Dirs};
use super::spill::spilling;
use crate::fs::path::{self, Follow, Resolved};
use crate::{
    File, FileType, Files, InodeNumber, Metadata, Remedy, Result, Volume, Walk, WalkEntry,
};

/// One volume's part of an extraction.
struct Job<'v> {
    files: &'v Files,
    walk: Walk,
    linked: HashMap<InodeNumber, Linked>,
}

/// A file that has several names, of which one was planned.
struct Linked {
    links: Arc<Links>,
    wants_hash: bool,
    /// The cost of a hard link in the budget of path bytes: making it opens the first name.
    cost: u64,
}

/// The cost in that budget of each directory above a file, and of each extent in its record.
const STEP_COST_SHIFT: u32 = 5;

impl Extractor<'_> {
    /// Extracts every file of a [`Volume`] or of any other [`Files`].
    ///
    /// # Errors
    ///
    /// Fails only if the output does. Damage is a [`Notice`](crate::host::Notice).
    pub fn add_all(&mut self, files: impl Into<Files>) -> Result<()> {
        self.add_files(&files.into(), None, &["/"])
    }

    /// As [`Self::add_files`], for a QNX6 volume.
    pub fn add(
        &mut self,
        volume: &Volume,
        folder: Option<&str>,
        paths: &[impl AsRef<[u8]>],
    ) -> Result<()> {
        self.add_files(volume.files(), folder, paths)
    }

    /// Extracts `paths`, or with none everything, into the output or its subfolder `folder`. Each
    /// keeps its whole path, as in a tar.
    ///
    /// # Errors
    ///
    /// Fails if the output does, if a path does not exist, or if `folder` is not one plain name.
    pub fn add_files(
        &mut self,
        files: &Files,
        folder: Option<&str>,
        paths: &[impl AsRef<[u8]>],
    ) -> Result<()> {
        folder.map(str::as_bytes).map_or(Ok(()), crate::write::check_name)?;
        // For a few paths, most of the metadata would be read in vain.
        let wants_all = paths.is_empty() || paths.iter().any(|path| path.as_ref() == b"/");
        let prepare = || {
            files.filesystem().prepare_whole_read(spilling(files, || self.destination.scratch()))
        };
        let prepared = if wants_all { prepare()? } else { None };
        self.plan_volume(prepared.as_ref().unwrap_or(files), folder, paths)?;
        self.flush(&mut |_, _| {})
    }

    fn plan_volume(
        &mut self,
        files: &Files,
        folder: Option<&str>,
        paths: &[impl AsRef<[u8]>],
    ) -> Result<()> {
        let starts = self.starts(files, paths)?;
        let Some(root) = self.survive(files.symlink_metadata("/"))? else { return Ok(()) };
        self.allowances.grant(files.capacity());
        let top =
            folder.map_or(Dirs::TOP, |name| self.dirs.add(self.dirs.base, name.as_bytes(), None));
        self.dirs.get_mut(top).metadata = Some(root);
        self.dirs.get_mut(top).is_root = true;
        self.batch.push(Step::Dir(top));

        let walk = Walk::new(files, Vec::new(), root);
        let mut job = Job { files, walk, linked: HashMap::new() };
        let mut planned: HashMap<InodeNumber, DirId> = HashMap::new();
        for start in starts {
            let mut parent = top;
            for path::Step { name, number } in
                start.steps.split_last().map_or(&[][..], |(_, above)| above)
            {
                parent = match planned.get(number) {
                    Some(&id) => id,
                    None => self.plan_dir(parent, name, Some(files.metadata_of(*number)?)),
                };
                planned.insert(*number, parent);
            }
            job.walk.restart(start.path(), start.metadata());
            self.plan_tree(&mut job, parent)?;
        }
        Ok(())
    }

    /// Where the paths lead, leaving out those that another one covers.
    fn starts(&mut self, files: &Files, paths: &[impl AsRef<[u8]>]) -> Result<Vec<Resolved>> {
        fn names(start: &Resolved) -> Vec<&[u8]> {
            start.steps.iter().map(|step| step.name.as_slice()).collect()
        }
        let all = paths.is_empty().then_some(&b"/"[..]);
        let mut starts = Vec::new();
        for path in paths.iter().map(AsRef::as_ref).chain(all) {
            starts.extend(self.survive(files.resolve(path, Follow::No))?);
        }
        starts.sort_by(|left, right| names(left).cmp(&names(right)));
        starts.dedup_by(|next, kept| names(next).starts_with(&names(kept)));
        Ok(starts)
    }

    /// Notes damage and goes on; any other error ends the extraction.
    pub(super) fn survive<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error) if error.is_damage() => {
                self.batch.push(Step::Damage(error));
                Ok(None)
            }
            result => result.map(Some),
        }
    }

    fn plan_tree(&mut self, job: &mut Job<'_>, start: DirId) -> Result<()> {
        // The directories that the walk is in, by depth.
        let mut entered = Vec::new();
        while let Some(entry) = job.walk.next() {
            if self.batch.is_full() {
                self.flush(&mut |_, _| {})?;
            }
            let Some(entry) = self.survive(entry)? else { continue };
            entered.truncate(entry.depth);
            let parent = entered.last().copied().unwrap_or(start);
            if entry.path == b"/" {
                entered.push(start);
            } else if entry.metadata.is_dir() {
                entered.push(self.plan_dir(parent, entry.file_name(), Some(entry.metadata)));
            } else {
                let planned = self.plan_leaf(job, parent, &entry);
                self.survive(planned.map_err(|error| error.at(&entry.path)))?;
            }
        }
        Ok(())
    }

    pub(super) fn plan_dir(
        &mut self,
        parent: DirId,
        name: &[u8],
        metadata: Option<Metadata>,
    ) -> DirId {
        let id = self.dirs.add(parent, name, metadata);
        self.batch.push(Step::Dir(id));
        id
    }

    fn plan_leaf(&mut self, job: &mut Job<'_>, parent: DirId, entry: &WalkEntry) -> Result<()> {
        let mut leaf = Leaf::new(parent, entry.file_name(), body(job.files, entry.metadata)?);
        job.walk.charge(leaf.target().map_or(0, <[u8]>::len) as u64)?;
        if let Some(first) = job.linked.get(&entry.metadata.number) {
            job.walk.charge(first.cost)?;
            leaf.links = Some(Arc::clone(&first.links));
            leaf.wants_hash = first.wants_hash;
            leaf.is_further_name = true;
        } else {
            if let Some(file) = leaf.file() {
                self.claim(job, entry)?;
                leaf.wants_hash = self.admit_holes(file, &entry.path)?;
            }
            if entry.metadata.links() > 1 {
                let (links, cost) = (Arc::default(), self.cost_of_link(&leaf, entry));
                leaf.links = Some(Arc::clone(&links));
                let linked = Linked { links, wants_hash: leaf.wants_hash, cost };
                job.linked.insert(entry.metadata.number, linked);
            }
        }
        self.batch.push(Step::Leaf(leaf));
        Ok(())
    }

    fn cost_of_link(&self, first: &Leaf, entry: &WalkEntry) -> u64 {
        let recorded = first.file().filter(|_| self.reporter.wants_records);
        let extents = recorded.map_or(0, |file| file.extents().count() as u64);
        let depth = self.dirs.get(first.dir).depth as u64;
        let steps = [depth, extents].map(|count| count << STEP_COST_SHIFT);
        steps.into_iter().fold(entry.path.len() as u64, u64::saturating_add)
    }

    fn claim(&mut self, job: &mut Job<'_>, entry: &WalkEntry) -> Result<()> {
        let repeats = job.files.filesystem().claim(&entry.metadata, &mut job.walk.claims)?;
        if repeats > 0 {
            let shared = error!(
                Corrupt,
                "{repeats} of its blocks are used twice, so it or another file is wrong"
            );
            self.batch.push(Step::Damage(shared.at(&entry.path)));
        }
        Ok(())
    }

    /// Charges for the holes that must be written as zeros. Returns whether to hash the file, and fails
    /// if it cannot even be written.
    pub(super) fn admit_holes(&mut self, file: &File, path: &[u8]) -> Result<bool> {
        let must_spell_out = self.destination.spells_out_holes();
        if !must_spell_out && !self.reporter.wants_records {
            return Ok(false);
        }
        let zeros = file.len().saturating_sub(file.stored_len());
        if self.allowances.zeros.spend(zeros) {
            return Ok(self.reporter.wants_records);
        }
        let result = if must_spell_out { "it is left out" } else { "it is not hashed" };
        let cause = error!(LimitExceeded, "{result}: its {zeros} bytes of holes pass the limit");
        let cause = cause.with_remedy(Remedy::RaiseZeroLimit).at(path);
        if must_spell_out {
            return Err(cause);
        }
        self.batch.push(Step::Damage(cause));
        Ok(false)
    }
}

fn body(files: &Files, metadata: Metadata) -> Result<Body> {
    Ok(match metadata.file_type() {
        FileType::File => Body::File(files.open_claimed(metadata)?),
        FileType::Symlink => {
            Body::Symlink { metadata, target: files.filesystem().link_target(&metadata)?.into() }
        }
        FileType::Fifo | FileType::Socket => Body::Special(metadata),
        other => {
            fail!(Corrupt, "it is a {other}, whose device number is not known, so it is left out")
        }
    })
}
