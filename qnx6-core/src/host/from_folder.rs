//! Copies files and folders of the host into a volume.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::fs;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::Notice;
use super::attributes::{self, Attributes};
use super::source::Counted;
use crate::format::{FileType, InodeNumber};
use crate::read::path::{self, Follow};
use crate::write::namespace::{New, check_target};
use crate::write::{Demand, Transaction, check_name};
use crate::{Error, Escaped, Result};

/// A file of the host, by its device and inode.
type HostId = (u64, u64);

fn id(metadata: &fs::Metadata) -> HostId {
    (metadata.dev(), metadata.ino())
}

/// How to copy into a volume.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct CopyOptions {
    preserve: bool,
    pub(super) reproducible: bool,
    excluded: Vec<PathBuf>,
}

impl CopyOptions {
    /// As `cp -r` run by root: new files get their source's permissions without setuid and setgid,
    /// and a file that is replaced keeps its owner, mode and hard links.
    pub fn new() -> Self {
        Self::default()
    }

    /// As `cp -a`: owners, whole modes, times and hard links come from the source.
    pub fn preserve(self, preserve: bool) -> Self {
        Self { preserve, ..self }
    }

    /// Ignores access times, which reading the source changes.
    pub fn reproducible(self, reproducible: bool) -> Self {
        Self { reproducible, ..self }
    }

    /// Leaves a file out. Give it the image.
    pub fn exclude(mut self, path: impl AsRef<Path>) -> Self {
        self.excluded.push(path.as_ref().to_owned());
        self
    }

    fn excluded(&self) -> HashSet<HostId> {
        self.excluded.iter().filter_map(|path| path.metadata().ok()).map(|it| id(&it)).collect()
    }
}

/// Copies a file, a link or a whole folder to exactly the path `to`. A folder merges with a
/// directory that is there, and a link is copied as a link.
pub fn copy_in(
    change: &mut Transaction<'_>,
    from: impl AsRef<Path>,
    to: impl AsRef<[u8]>,
    options: &CopyOptions,
    observer: &dyn Fn(Notice<'_>),
) -> Result<()> {
    let (from, to) = (from.as_ref(), to.as_ref());
    let metadata =
        from.symlink_metadata().map_err(|error| Error::at_host(from, "read it", error))?;
    let mut copier =
        Copier { options, observer, excluded: options.excluded(), linked: HashMap::new() };
    if copier.excluded.contains(&id(&metadata)) {
        fail!(InvalidInput, "{}: the image cannot be copied into itself", Escaped::path(from));
    }
    // `/dev/stdin` and `<(command)` are links to a stream, and their content is what was meant.
    let kind = metadata.file_type();
    let is_stream = kind.is_symlink()
        && ["/dev/fd", "/dev/stdin", "/proc"].iter().any(|it| from.starts_with(it));
    if is_stream || kind.is_char_device() || kind.is_block_device() || kind.is_socket() {
        fail!(
            InvalidInput,
            "{}: a stream or a device cannot be copied; save it to a file first",
            Escaped::path(from)
        );
    }
    change.apply(to, |change| match change.view().resolve(to, Follow::Yes) {
        Ok(existing) if existing.inode.is_dir() && metadata.is_dir() => {
            copier.fill(change, from, &metadata, existing.number, to)
        }
        _ => {
            let place = change.place(to)?;
            if place.must_be_dir && !metadata.is_dir() {
                fail!(NotADirectory, "no such directory in the volume");
            }
            copier.copy(change, from, &metadata, place.dir, to)
        }
    })
}

/// A folder's entries in order of name, so that the result does not depend on the host.
fn entries(dir: &Path) -> Result<Vec<(OsString, fs::Metadata)>> {
    let list = || -> std::io::Result<Vec<_>> {
        dir.read_dir()?
            .map(|entry| entry.and_then(|it| Ok((it.file_name(), it.metadata()?))))
            .collect()
    };
    let mut entries = list().map_err(|error| Error::at_host(dir, "list it", error))?;
    entries.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    Ok(entries)
}

fn link_target(link: &Path) -> Result<Vec<u8>> {
    let target = link.read_link().map_err(|error| Error::at_host(link, "read it", error))?;
    Ok(target.into_os_string().into_encoded_bytes())
}

/// Counts a folder, and refuses what QNX would.
pub(super) fn survey(top: &Path, options: &CopyOptions, demand: &mut Demand) -> Result<()> {
    let (mut pending, mut seen) = (vec![top.to_owned()], options.excluded());
    while let Some(dir) = pending.pop() {
        let entries = entries(&dir)?;
        // One more for `.boot`.
        demand.add_dir((entries.len() as u64).saturating_add((dir == top).into()));
        for (name, metadata) in entries {
            let refused = |error: Error| error.within(Escaped::path(&dir.join(&name)));
            check_name(name.as_bytes()).map_err(refused)?;
            demand.add_name(name.as_bytes());
            if metadata.is_symlink() {
                check_target(&link_target(&dir.join(&name))?).map_err(refused)?;
            }
            if metadata.is_dir() {
                pending.push(dir.join(&name));
            } else if !seen.contains(&id(&metadata)) {
                seen.extend(Some(id(&metadata)).filter(|_| metadata.nlink() > 1));
                demand.add_file(metadata.len());
            }
        }
    }
    Ok(())
}

struct Copier<'a> {
    options: &'a CopyOptions,
    observer: &'a dyn Fn(Notice<'_>),
    excluded: HashSet<HostId>,
    linked: HashMap<HostId, InodeNumber>,
}

impl Copier<'_> {
    fn fill(
        &mut self,
        change: &mut Transaction<'_>,
        from: &Path,
        metadata: &fs::Metadata,
        dir: InodeNumber,
        to: &[u8],
    ) -> Result<()> {
        for (name, metadata) in entries(from)? {
            let (from, to) = (from.join(&name), path::join(to, name.as_bytes()));
            if self.excluded.contains(&id(&metadata)) {
                let notice = error!(
                    InvalidInput,
                    "{}: it is the image, so it is left out",
                    Escaped::path(&from)
                );
                (self.observer)(Notice::Altered(&notice));
            } else {
                self.copy(change, &from, &metadata, dir, &to).map_err(|error| error.at(&to))?;
            }
        }
        self.describe(change, dir, from, metadata, false)
    }

    fn copy(
        &mut self,
        change: &mut Transaction<'_>,
        from: &Path,
        metadata: &fs::Metadata,
        dir: InodeNumber,
        to: &[u8],
    ) -> Result<()> {
        let (name, kind) = (path::split(to).1, metadata.file_type());
        let target = if kind.is_symlink() { link_target(from)? } else { Vec::new() };
        let new = match () {
            () if kind.is_dir() => New::Directory,
            () if kind.is_file() => New::File,
            () if kind.is_symlink() => New::Symlink(&target),
            () if kind.is_fifo() => New::Fifo,
            () => {
                attributes::left_out(from.as_os_str().as_bytes(), self.observer);
                return Ok(());
            }
        };
        let first = self.linked.get(&id(metadata)).copied();
        let mut kept = None;
        if change.view().listing(dir)?.find(name).is_some() {
            // Content goes through a link that is there; a link takes its place.
            let follow = if kind.is_dir() || kind.is_file() { Follow::Yes } else { Follow::No };
            let old = change.view().resolve(to, follow)?;
            match (old.inode.file_type(), new) {
                (FileType::Directory, New::Directory) => kept = Some(old.number),
                (FileType::Directory, _) => {
                    fail!(IsADirectory, "a directory cannot be replaced by a file")
                }
                (_, New::Directory) => {
                    fail!(NotADirectory, "a file cannot be replaced by a directory")
                }
                (FileType::File, New::File) if first.is_none() => kept = Some(old.number),
                _ => change.remove_in(dir, name, crate::write::namespace::Contents::Refuse)?,
            }
        }
        if let Some(first) = first {
            return change.link_in(dir, name, first);
        }
        let number = kept.map_or_else(|| change.create_in(dir, name, new), Ok)?;
        if kind.is_file() {
            self.content(change, number, from, metadata.len())?;
        }
        if self.options.preserve && !kind.is_dir() && metadata.nlink() > 1 {
            self.linked.insert(id(metadata), number);
        }
        self.describe(change, number, from, metadata, kept.is_none())?;
        if kind.is_dir() { self.fill(change, from, metadata, number, to) } else { Ok(()) }
    }

    fn content(
        &self,
        change: &mut Transaction<'_>,
        number: InodeNumber,
        from: &Path,
        len: u64,
    ) -> Result<()> {
        let file = fs::File::open(from).map_err(|error| Error::at_host(from, "read it", error))?;
        let mut source = Counted { source: file, observer: self.observer };
        change.edit_inode(number, |change, inode| change.rewrite(inode, 0, 0, len, &mut source))?;
        if change.store.skip_content {
            (self.observer)(Notice::Progress(len));
        } else if source.source.read(&mut [0]).is_ok_and(|more| more > 0) {
            fail!(
                Io,
                "{} is longer than its stated {len} bytes; copy it to a plain file first",
                Escaped::path(from)
            );
        }
        Ok(())
    }

    fn describe(
        &self,
        change: &mut Transaction<'_>,
        number: InodeNumber,
        from: &Path,
        metadata: &fs::Metadata,
        is_new: bool,
    ) -> Result<()> {
        if self.options.preserve {
            let mut attributes = Attributes::of(metadata);
            attributes.accessed.take_if(|_| self.options.reproducible);
            attributes.apply(change, number, from.as_os_str().as_bytes(), self.observer)
        } else if is_new {
            change.edit_inode(number, |_, inode| {
                inode.mode = inode
                    .file_type()
                    .with_permissions(attributes::permissions(metadata.mode() & 0o1777));
                Ok(())
            })
        } else {
            Ok(())
        }
    }
}
