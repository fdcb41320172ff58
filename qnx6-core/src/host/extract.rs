//! Walks volumes into an output, within the limits.

use std::collections::HashMap;
use std::fmt;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use super::folder::Folder;
use super::output::{Body, DirId, Dirs, Extracted, Leaf, Notice, Observer, Output, Written};
use super::to_tar::Tar;
use crate::read::path::{self, Follow, Resolved};
use crate::recover::{Item, Source, Verdict};
use crate::{Error, Escaped, FileType, InodeNumber, Metadata, Result, Volume, Walk, limits};

/// How to extract.
#[derive(Clone, Debug)]
#[must_use]
pub struct ExtractOptions {
    pub(super) overwrite: bool,
    pub(super) keep_setid: bool,
    pub(super) records: bool,
    pub(super) protected: Vec<std::path::PathBuf>,
    zero_limit: u64,
}

impl Default for ExtractOptions {
    fn default() -> Self {
        let (overwrite, keep_setid, records, protected) = Default::default();
        Self { overwrite, keep_setid, records, protected, zero_limit: limits::ZERO_BYTES }
    }
}

impl ExtractOptions {
    /// Overwrites nothing, and in a folder drops the setuid and setgid bits.
    pub fn new() -> Self {
        Self::default()
    }

    /// Replaces files that exist in a folder. It never writes through a link.
    pub fn overwrite(self, overwrite: bool) -> Self {
        Self { overwrite, ..self }
    }

    /// Keeps the setuid and setgid bits in a folder. A tar always has them.
    pub fn keep_setid(self, keep_setid: bool) -> Self {
        Self { keep_setid, ..self }
    }

    /// Hashes each file as it is written, and gives a [`Notice::Extracted`] for each entry.
    pub fn records(self, records: bool) -> Self {
        Self { records, ..self }
    }

    /// Sets how many bytes of holes may be hashed: see [`limits::ZERO_BYTES`].
    pub fn zero_limit(self, zero_limit: u64) -> Self {
        Self { zero_limit, ..self }
    }

    /// Never replaces this file, even when overwriting. Give it the image.
    pub fn protect(mut self, path: impl AsRef<Path>) -> Self {
        self.protected.push(path.as_ref().to_owned());
        self
    }

    /// Starts to extract into a folder, which is created if need be. Nothing outside it is touched.
    /// Owners are set when running as root. `observer` may be called from several threads.
    pub fn to_folder(
        self,
        path: impl AsRef<Path>,
        observer: impl Fn(Notice<'_>) + Send + Sync + 'static,
    ) -> Result<Extractor<'static>> {
        let observer: Observer = Arc::new(observer);
        Ok(self
            .start(Box::new(Folder::new(path.as_ref(), &self, Arc::clone(&observer))?), observer))
    }

    /// Starts to write a tar, in GNU's format.
    pub fn to_tar<'a>(
        self,
        out: impl Write + 'a,
        observer: impl Fn(Notice<'_>) + Send + Sync + 'static,
    ) -> Extractor<'a> {
        let observer: Observer = Arc::new(observer);
        self.start(Box::new(Tar::new(out, Arc::clone(&observer))), observer)
    }

    fn start<'a>(&self, output: Box<dyn Output + 'a>, observer: Observer) -> Extractor<'a> {
        Extractor {
            output,
            observer,
            dirs: Dirs::new(),
            records: self.records,
            zeros_left: self.zero_limit,
        }
    }
}

/// An extraction under way. Damage is a [`Notice`]; an error means that the output failed.
#[must_use = "the output is complete only after `finish`"]
pub struct Extractor<'a> {
    output: Box<dyn Output + 'a>,
    observer: Observer,
    dirs: Dirs,
    records: bool,
    zeros_left: u64,
}

impl fmt::Debug for Extractor<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Extractor").finish_non_exhaustive()
    }
}

/// One volume's part of an extraction.
struct Job<'v> {
    volume: &'v Volume,
    walk: Walk,
    /// Where each file with several names was written first.
    linked: HashMap<InodeNumber, (DirId, Vec<u8>, Written)>,
}

/// A directory of the output, and the one of the volume that it stands for.
type Parent = (DirId, InodeNumber);

impl Extractor<'_> {
    /// Extracts `paths` of a volume, or with none all of it, into the output or its subfolder
    /// `folder`. Each keeps its whole path, as in a tar.
    pub fn add(
        &mut self,
        volume: &Volume,
        folder: Option<&str>,
        paths: &[impl AsRef<[u8]>],
    ) -> Result<()> {
        let starts = self.starts(volume, paths)?;
        let Some(root) = self.damaged(volume.symlink_metadata("/"))? else { return Ok(()) };
        self.zeros_left = self.zeros_left.saturating_add(volume.capacity());
        let top = if let Some(folder) = folder {
            crate::write::check_name(folder.as_bytes())?;
            self.dirs.add(Dirs::TOP, folder.into(), Some(root))
        } else {
            self.dirs.describe_top(root);
            Dirs::TOP
        };
        self.output.dir(&self.dirs, top)?;
        self.record_dir(top, b"/", root);

        let mut job =
            Job { volume, walk: Walk::new(volume, Vec::new(), root), linked: HashMap::new() };
        let mut above: HashMap<InodeNumber, DirId> = HashMap::new();
        for start in starts {
            let (mut parent, mut path) = ((top, InodeNumber::ROOT), Vec::new());
            for path::Step { name, number } in start.steps.split_last().map_or(&[][..], |it| it.1) {
                path = path::join(&path, name);
                let id = match above.get(number) {
                    Some(&id) => id,
                    None => self.dir(volume, parent, &path, volume.metadata_of(*number)?)?,
                };
                above.insert(*number, id);
                parent = (id, *number);
            }
            job.walk.restart(start.path(), Metadata::new(start.number, start.inode));
            self.run(&mut job, parent)?;
        }
        Ok(())
    }

    /// Where the paths lead, leaving out those that another one covers.
    fn starts(&self, volume: &Volume, paths: &[impl AsRef<[u8]>]) -> Result<Vec<Resolved>> {
        let all = paths.is_empty().then_some(&b"/"[..]);
        let mut starts = Vec::new();
        for path in paths.iter().map(AsRef::as_ref).chain(all) {
            starts.extend(self.damaged(volume.view().resolve(path, Follow::No))?);
        }
        starts.sort_by(|a, b| a.steps.cmp(&b.steps));
        starts.dedup_by(|next, kept| next.steps.starts_with(&kept.steps));
        Ok(starts)
    }

    /// Reports damage and goes on; any other error ends the extraction.
    fn damaged<T>(&self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error) if error.is_damage() => {
                (self.observer)(Notice::Damage(&error));
                Ok(None)
            }
            result => result.map(Some),
        }
    }

    fn run(&mut self, job: &mut Job<'_>, start: Parent) -> Result<()> {
        let mut parents = vec![start];
        while let Some(entry) = job.walk.next() {
            let Some(entry) = self.damaged(entry)? else { continue };
            parents.truncate(entry.depth.saturating_add(1));
            let parent = parents.last().copied().unwrap_or(start);
            if entry.path == b"/" {
                parents.push(start);
            } else if entry.metadata.is_dir() {
                parents.push((
                    self.dir(job.volume, parent, &entry.path, entry.metadata)?,
                    entry.metadata.number,
                ));
            } else {
                let written = self.leaf(job, parent, &entry.path, entry.metadata);
                // A failure of the output names its own file, which may be an earlier one.
                let place = |it: Error| if it.is_damage() { it.at(&entry.path) } else { it };
                self.damaged(written.map_err(place))?;
            }
        }
        Ok(())
    }

    /// The name that an entry gets: its own, or a shorter one that `is_taken` does not object to.
    fn fit(&self, path: &[u8], is_taken: impl Fn(&[u8]) -> bool) -> Vec<u8> {
        let (name, most) = (path::split(path).1, self.output.longest_name());
        if name.len() <= most {
            return name.to_vec();
        }
        let short = (0..=u32::MAX)
            .map(|attempt| shorten(name, most, attempt))
            .find(|it| !is_taken(it))
            .unwrap_or_default();
        let notice = error!(
            InvalidInput,
            "the name is too long for the host, and is shortened to \"{}\"",
            Escaped::new(&short)
        );
        (self.observer)(Notice::Altered(&notice.at(path)));
        short
    }

    fn dir(
        &mut self,
        volume: &Volume,
        parent: Parent,
        path: &[u8],
        metadata: Metadata,
    ) -> Result<DirId> {
        let name = self.fit(path, |name| volume.lookup(parent.1, name).is_ok());
        let id = self.dirs.add(parent.0, name, Some(metadata));
        self.output.dir(&self.dirs, id)?;
        self.record_dir(id, path, metadata);
        Ok(id)
    }

    fn record_dir(&self, id: DirId, path: &[u8], metadata: Metadata) {
        if self.records {
            let (target, file, sha256, losses) = Default::default();
            let (path, output_path) = (path.to_vec(), self.dirs.path(id, b""));
            (self.observer)(Notice::Extracted(&Extracted {
                path,
                output_path,
                metadata,
                target,
                file,
                sha256,
                losses,
            }));
        }
    }

    fn leaf(
        &mut self,
        job: &mut Job<'_>,
        parent: Parent,
        path: &[u8],
        metadata: Metadata,
    ) -> Result<()> {
        let (volume, first) = (job.volume, job.linked.get(&metadata.number).cloned());
        let (mut file, mut target) = (None, None);
        match metadata.file_type() {
            FileType::File => file = Some(volume.open_unbounded(metadata)?),
            FileType::Symlink => target = Some(volume.view().link_target(&metadata.record)?),
            FileType::Fifo | FileType::Socket => {}
            other => {
                fail!(Corrupt, "it is a {other}, which QNX6 cannot describe, so it is left out")
            }
        }
        let body = match (&first, &file, &target) {
            (Some((dir, name, written)), ..) => {
                // Each further name costs a walk to the first, and its record repeats the extents.
                let extents = file.iter().filter(|_| self.records).flat_map(crate::File::extents);
                job.walk.charge(1)?;
                let steps = [self.dirs.depth(*dir), extents.count(), written.losses.ranges().len()];
                job.walk.charge(
                    (steps.iter().sum::<usize>() << 5)
                        .saturating_add(self.dirs.path(*dir, name).len())
                        as u64,
                )?;
                Body::Link(*dir, name.clone())
            }
            (_, Some(file), _) => {
                let repeats = job.walk.claims.claim(&volume.view().tree(&metadata.record.root)?)?;
                if repeats > 0 {
                    let shared = error!(
                        Corrupt,
                        "{repeats} of its blocks are used twice, so it or another file is wrong"
                    );
                    (self.observer)(Notice::Damage(&shared.at(path)));
                }
                Body::File(file.clone())
            }
            (_, _, Some(target)) => {
                job.walk.charge(target.len() as u64).map(|()| Body::Symlink(target.clone()))?
            }
            _ => Body::Special,
        };
        let hash = self.records && matches!(&body, Body::File(file) if self.may_hash(file, path));
        let name = self.fit(path, |name| volume.lookup(parent.1, name).is_ok());
        let leaf =
            Leaf { dir: parent.0, name: name.clone(), path: path.to_vec(), metadata, body, hash };
        let Some(mut written) = self.output.leaf(&self.dirs, leaf)? else { return Ok(()) };
        if let Some((.., of_first)) = first {
            written = of_first;
        } else if metadata.links() > 1 {
            job.linked.insert(metadata.number, (parent.0, name.clone(), written.clone()));
        }
        if self.records {
            let (path, output_path, Written { sha256, losses }) =
                (path.to_vec(), self.dirs.path(parent.0, &name), written);
            (self.observer)(Notice::Extracted(&Extracted {
                path,
                output_path,
                metadata,
                target,
                file,
                sha256,
                losses,
            }));
        }
        Ok(())
    }

    fn may_hash(&mut self, file: &crate::File, path: &[u8]) -> bool {
        let zeros = file.len().saturating_sub(file.stored_len());
        let left = self.zeros_left.checked_sub(zeros);
        if left.is_none() {
            let cause = error!(
                LimitExceeded,
                "it is not hashed: its {zeros} bytes of holes pass the limit; `--max-zeros` raises that"
            );
            (self.observer)(Notice::Damage(&cause.at(path)));
        }
        self.zeros_left = left.unwrap_or(self.zeros_left);
        left.is_some()
    }

    /// Writes recovered files and links, and returns where each went, in the order of `items`.
    ///
    /// They go to `previous/` or `deleted/` by their source, and to `doubtful/previous/` or
    /// `doubtful/deleted/` if their verdict is not [`Verdict::Free`].
    pub fn add_recovered(&mut self, items: &[Item]) -> Result<Vec<Option<Vec<u8>>>> {
        let mut made = HashMap::new();
        items.iter().map(|item| self.recovered(item, &mut made)).collect()
    }

    fn recovered(
        &mut self,
        item: &Item,
        made: &mut HashMap<(DirId, Vec<u8>), DirId>,
    ) -> Result<Option<Vec<u8>>> {
        let is_whole = item.verdict == Verdict::Free;
        let Some(file) = item.file.as_ref().filter(|file| is_whole || file.stored_len() > 0) else {
            return Ok(None);
        };
        let body = match item.metadata.file_type() {
            FileType::File => Body::File(file.clone()),
            FileType::Symlink if is_whole => {
                match file.volume.view().link_target(&item.metadata.record) {
                    Ok(target) => Body::Symlink(target),
                    Err(_) => return Ok(None),
                }
            }
            _ => return Ok(None),
        };
        let top = if item.source == Source::Previous { "previous/" } else { "deleted/" };
        let path = [if is_whole { "" } else { "doubtful/" }.as_bytes(), top.as_bytes(), &item.name]
            .concat();
        let (above, _) = path::split(&path);
        let mut dir = Dirs::TOP;
        for name in above.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
            dir = if let Some(&id) = made.get(&(dir, name.to_vec())) {
                id
            } else {
                let id = self.dirs.add(dir, self.fit(name, |_| false), None);
                self.output.dir(&self.dirs, id)?;
                made.insert((dir, name.to_vec()), id);
                id
            };
        }
        let name = self.fit(&path, |_| false);
        let written = self.dirs.path(dir, &name);
        let leaf = Leaf { dir, name, path, metadata: item.metadata, body, hash: false };
        Ok(self.output.leaf(&self.dirs, leaf)?.map(|_| written))
    }

    /// Completes the output.
    pub fn finish(mut self) -> Result<()> {
        self.output.finish(&self.dirs)
    }
}

/// Cuts a name to `most` bytes. It keeps the extension, and marks the cut with a hash of the whole.
fn shorten(name: &[u8], most: usize, attempt: u32) -> Vec<u8> {
    use sha2::{Digest, Sha256};
    let digest = Sha256::new().chain_update(name).chain_update(attempt.to_le_bytes()).finalize();
    let mark: String = digest.iter().take(8).map(|byte| format!("{byte:02x}")).collect();
    let dot = name.iter().rposition(|&byte| byte == b'.');
    let extension =
        dot.and_then(|dot| name.get(dot..)).filter(|it| it.len() <= 12).unwrap_or_default();
    let room = most.saturating_sub(extension.len()).saturating_sub(mark.len()).saturating_sub(1);
    // Do not cut a UTF-8 character in two.
    let starts_character = |at: &usize| name.get(*at).is_none_or(|byte| byte & 0xC0 != 0x80);
    let cut = (room.saturating_sub(3)..=room).rev().find(starts_character).unwrap_or(room);
    [name.get(..cut).unwrap_or_default(), b"~", mark.as_bytes(), extension].concat()
}

impl Error {
    /// A failure of the host at one of its own paths.
    pub(super) fn at_host(path: &Path, doing: &str, error: impl Into<std::io::Error>) -> Self {
        Self::io(format_args!("{}: cannot {doing}", Escaped::path(path)), error)
    }
}
