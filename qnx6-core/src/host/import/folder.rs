//! Copies files and folders of the host into a volume.
//!
//! Entries are taken in order of name, so the same tree gives the same volume on any host.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use super::CopyOptions;
use super::attributes::{self, Apply};
use super::progress::copy_content;
use crate::format::{FileType, InodeNumber};
use crate::host::Notice;
use crate::platform::{self, FileId, Identity};
use crate::read::path::{self, Follow};
use crate::write::namespace::{Contents, New, check_target};
use crate::write::{Demand, Transaction, check_name};
use crate::{Error, Escaped, Result};

/// A file, a link or a folder of the host.
struct HostFile {
    path: PathBuf,
    metadata: fs::Metadata,
    id: FileId,
    has_other_names: bool,
}

impl HostFile {
    fn new(path: PathBuf, metadata: std::io::Result<fs::Metadata>) -> Result<Self> {
        let failed = |error| Error::at_host(&path, "read it", error);
        let metadata = metadata.map_err(failed)?;
        let Identity { id, has_other_names } =
            platform::identify(&path, &metadata).map_err(failed)?;
        Ok(Self { path, metadata, id, has_other_names })
    }

    fn failed(&self, error: std::io::Error) -> Error {
        Error::at_host(&self.path, "read it", error)
    }

    fn shown(&self) -> &[u8] {
        self.path.as_os_str().as_encoded_bytes()
    }

    fn link_target(&self) -> Result<Vec<u8>> {
        platform::link_target(&self.path).map_err(|error| self.failed(error))
    }

    /// `/dev/stdin` and `<(command)` are links to a stream, and their content is what was meant.
    fn is_stream(&self) -> bool {
        let metadata = &self.metadata;
        if metadata.is_symlink() {
            ["/dev/fd", "/dev/stdin", "/proc"].iter().any(|top| self.path.starts_with(top))
        } else {
            !(metadata.is_dir() || metadata.is_file() || platform::is_fifo(metadata))
        }
    }
}

struct Child {
    name: Vec<u8>,
    entry: HostFile,
}

fn children(dir: &Path) -> Result<Vec<Child>> {
    let failed = |error| Error::at_host(dir, "list it", error);
    let mut children = Vec::new();
    for listed in dir.read_dir().map_err(failed)? {
        let listed = listed.map_err(failed)?;
        let path = platform::path_of_entry(dir, &listed).map_err(failed)?;
        let metadata = platform::metadata_of_entry(&path, &listed);
        let entry = HostFile::new(path, metadata)?;
        children.push(Child { name: listed.file_name().into_encoded_bytes(), entry });
    }
    children.sort_unstable_by(|left, right| left.name.cmp(&right.name));
    Ok(children)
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
    let source = HostFile::new(from.to_owned(), from.symlink_metadata())?;
    let mut copier =
        Copier { options, observer, excluded: options.excluded(), linked: HashMap::new() };
    if copier.excluded.contains(&source.id) {
        fail!(InvalidInput, "{}: the image cannot be copied into itself", Escaped::path(from));
    } else if source.is_stream() {
        fail!(
            InvalidInput,
            "{}: a stream or a device cannot be copied; save it to a file first",
            Escaped::path(from)
        );
    }
    change.apply(to, |change| match change.view().resolve(to, Follow::Yes) {
        Ok(existing) if existing.inode.is_dir() && source.metadata.is_dir() => {
            copier.fill(change, &source, existing.number, to)
        }
        _ => {
            let place = change.place(to)?;
            if place.must_be_dir && !source.metadata.is_dir() {
                fail!(NotADirectory, "no such directory in the volume");
            }
            copier.copy(change, &source, place.dir, to)
        }
    })
}

/// Counts a folder, and refuses what QNX would.
pub(super) fn survey(top: &Path, options: &CopyOptions, demand: &mut Demand) -> Result<()> {
    let mut pending = vec![top.to_owned()];
    let mut counted = options.excluded();
    while let Some(dir) = pending.pop() {
        let children = children(&dir)?;
        let boot = (dir == top).then_some(&b".boot"[..]);
        let names = children.iter().map(|child| child.name.as_slice()).chain(boot);
        demand.add_dir(names.count() as u64);
        for Child { name, entry } in children {
            let refused = |error: Error| error.within(Escaped::path(&entry.path));
            check_name(&name).map_err(refused)?;
            demand.add_name(&name);
            if entry.metadata.is_dir() {
                pending.push(entry.path);
            } else if entry.metadata.is_symlink() {
                let target = entry.link_target()?;
                check_target(&target).map_err(refused)?;
                demand.add_file(target.len() as u64);
            } else if !counted.contains(&entry.id) {
                if entry.has_other_names {
                    counted.insert(entry.id);
                }
                demand.add_file(entry.metadata.len());
            }
        }
    }
    Ok(())
}

struct Copier<'a> {
    options: &'a CopyOptions,
    observer: &'a dyn Fn(Notice<'_>),
    excluded: HashSet<FileId>,
    /// The files that were copied and may come again under another name.
    linked: HashMap<FileId, InodeNumber>,
}

impl Copier<'_> {
    /// Copies what is in a folder into `dir`, whose path is `to`.
    fn fill(
        &mut self,
        change: &mut Transaction<'_>,
        folder: &HostFile,
        dir: InodeNumber,
        to: &[u8],
    ) -> Result<()> {
        for Child { name, entry } in children(&folder.path)? {
            if self.excluded.contains(&entry.id) {
                let shown = Escaped::path(&entry.path);
                let notice = error!(InvalidInput, "{shown}: it is the image, so it is left out");
                (self.observer)(Notice::Altered(
                    &notice.with_diagnostic(crate::Diagnostic::LeftOut),
                ));
            } else {
                let to = path::join(to, &name);
                self.copy(change, &entry, dir, &to).map_err(|error| error.at(&to))?;
            }
        }
        // Last, because each new entry changes its times.
        self.preserve(change, dir, folder)
    }

    /// Copies an entry to the path `to`, whose last name lies in `dir`.
    fn copy(
        &mut self,
        change: &mut Transaction<'_>,
        source: &HostFile,
        dir: InodeNumber,
        to: &[u8],
    ) -> Result<()> {
        let metadata = &source.metadata;
        let (_, name) = path::split(to);
        let target;
        let new = if metadata.is_dir() {
            New::Directory
        } else if metadata.is_file() {
            New::File
        } else if metadata.is_symlink() {
            target = source.link_target()?;
            New::Symlink(&target)
        } else if platform::is_fifo(metadata) {
            New::Fifo
        } else {
            attributes::left_out(source.shown(), self.observer);
            return Ok(());
        };
        let first_copy = self.linked.get(&source.id).copied();
        let kept = make_way(change, dir, to, new, first_copy)?;
        if kept.is_none() {
            attributes::note_odd_name(to, self.observer);
        }
        if let Some(first_copy) = first_copy {
            return change.link_in(dir, name, first_copy);
        }
        let number = kept.map_or_else(|| change.create_in(dir, name, new), Ok)?;
        if metadata.is_file() {
            self.content(change, number, source)?;
        }
        if kept.is_none() && !(self.options.preserve && platform::HAS_MODES) {
            take_permissions(change, number, source)?;
        }
        if metadata.is_dir() {
            return self.fill(change, source, number, to);
        }
        if self.options.preserve && source.has_other_names {
            self.linked.insert(source.id, number);
        }
        self.preserve(change, number, source)
    }

    fn content(
        &self,
        change: &mut Transaction<'_>,
        number: InodeNumber,
        source: &HostFile,
    ) -> Result<()> {
        let len = source.metadata.len();
        let mut file = fs::File::open(&source.path).map_err(|error| source.failed(error))?;
        copy_content(change, number, len, &mut file, self.observer)?;
        if change.store.skips_content() {
            (self.observer)(Notice::Progress(len));
        } else if file.read(&mut [0]).map_err(|error| source.failed(error))? > 0 {
            fail!(
                Io,
                "{} is longer than its stated {len} bytes; copy it to a plain file first",
                Escaped::path(&source.path)
            );
        }
        Ok(())
    }

    /// Takes over the owner, the whole mode and the times, if that is wanted.
    fn preserve(
        &self,
        change: &mut Transaction<'_>,
        number: InodeNumber,
        source: &HostFile,
    ) -> Result<()> {
        if !self.options.preserve {
            return Ok(());
        }
        let attributes = platform::attributes_of(&source.path, &source.metadata);
        let mut attributes = attributes.map_err(|error| source.failed(error))?;
        attributes.accessed.take_if(|_| self.options.reproducible);
        if !platform::HAS_MODES {
            // A guess must not replace what a file in the volume has.
            let inode = change.view().inode(number)?;
            attributes.mode = inode.mode.into();
            (attributes.uid, attributes.gid) = (inode.uid.into(), inode.gid.into());
        }
        self.options.owned(attributes).apply(change, number, source.shown(), self.observer)
    }
}

/// Deals with what is at `to` already. Returns its inode if that stays and takes the new content.
fn make_way(
    change: &mut Transaction<'_>,
    dir: InodeNumber,
    to: &[u8],
    new: New<'_>,
    first_copy: Option<InodeNumber>,
) -> Result<Option<InodeNumber>> {
    let (_, name) = path::split(to);
    if change.view().listing(dir)?.find(name).is_none() {
        return Ok(None);
    }
    // Content goes through a link that is there; a link takes its place.
    let follow = if matches!(new, New::Directory | New::File) { Follow::Yes } else { Follow::No };
    let old = change.view().resolve(to, follow)?;
    match (old.inode.file_type(), new) {
        (FileType::Directory, New::Directory) => Ok(Some(old.number)),
        (FileType::Directory, _) => fail!(IsADirectory, "a directory cannot be replaced by a file"),
        (_, New::Directory) => fail!(NotADirectory, "a file cannot be replaced by a directory"),
        (FileType::File, New::File) if first_copy.is_none() => Ok(Some(old.number)),
        _ => change.remove_in(dir, name, Contents::Refuse).map(|()| None),
    }
}

/// Gives a new file the permissions of its source, without setuid and setgid.
fn take_permissions(
    change: &mut Transaction<'_>,
    number: InodeNumber,
    source: &HostFile,
) -> Result<()> {
    let attributes = platform::attributes_of(&source.path, &source.metadata);
    let permissions = attributes.map_err(|error| source.failed(error))?.permissions() & 0o1777;
    change.edit_inode(number, |_, inode| {
        inode.mode = inode.file_type().with_permissions(permissions);
        Ok(())
    })
}
