//! Copies files and folders of the host into a volume.
//!
//! Entries are taken in order of name, so the same tree gives the same volume on any host.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use super::CopyOptions;
use super::attributes::{self, Apply};
use super::host_file::{Child, HostFile, children};
use super::progress::copy_content;
use crate::format::{FileType, InodeNumber};
use crate::host::Notice;
use crate::platform::{self, FileId};
use crate::read::path::{self, Follow};
use crate::write::namespace::{Contents, New, check_target};
use crate::write::{Demand, Transaction, check_name};
use crate::{Error, Escaped, Result};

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
    change.apply(to, |change| match change.editor.view().resolve(to, Follow::Yes) {
        Ok(existing) if existing.inode.is_dir() && source.metadata.is_dir() => {
            copier.fill(change, &source, existing.number, to)
        }
        _ => {
            let place = change.editor.place(to)?;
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
                attributes::left_out_image(&entry.path, self.observer);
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
        let new = match source.file_type() {
            Some(FileType::Directory) => New::Directory,
            Some(FileType::File) => New::File,
            Some(FileType::Symlink) => {
                target = source.link_target()?;
                New::Symlink(&target)
            }
            Some(_) => New::Fifo,
            None => {
                attributes::left_out(source.shown(), self.observer);
                return Ok(());
            }
        };
        let first_copy = self.linked.get(&source.id).copied();
        let kept = make_way(change, dir, to, new, first_copy)?;
        if kept.is_none() {
            attributes::note_odd_name(to, self.observer);
        }
        if let Some(first_copy) = first_copy {
            return change.editor.link_in(dir, name, first_copy);
        }
        let number = kept.map_or_else(|| change.editor.create_in(dir, name, new), Ok)?;
        if metadata.is_file() {
            copy_file(change, number, source, self.observer)?;
        }
        if kept.is_none() || !metadata.is_dir() {
            (self.observer)(Notice::Copied { from: &source.path, to });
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
        let mut attributes = source.attributes()?;
        attributes.accessed.take_if(|_| self.options.reproducible);
        if !platform::HAS_MODES {
            // A guess must not replace what a file in the volume has.
            let inode = change.editor.view().inode(number)?;
            attributes.mode = inode.mode.into();
            (attributes.uid, attributes.gid) = (inode.uid.into(), inode.gid.into());
        }
        self.options.adjusted(attributes).apply(change, number, source.shown(), self.observer)
    }
}

/// Replaces a file's content with that of a file of the host.
pub(super) fn copy_file(
    change: &mut Transaction<'_>,
    number: InodeNumber,
    source: &HostFile,
    observer: &dyn Fn(Notice<'_>),
) -> Result<()> {
    let (len, mut file) = (source.metadata.len(), source.open()?);
    copy_content(change, number, len, &mut file, observer)?;
    if change.editor.store.skips_content() {
        observer(Notice::Progress(len));
        return Ok(());
    }
    source.check_ends(&mut file)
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
    if change.editor.view().listing(dir)?.find(name).is_none() {
        return Ok(None);
    }
    // Content goes through a link that is there; a link takes its place.
    let follow = if matches!(new, New::Directory | New::File) { Follow::Yes } else { Follow::No };
    let old = change.editor.view().resolve(to, follow)?;
    match (old.inode.file_type(), new) {
        (FileType::Directory, New::Directory) => Ok(Some(old.number)),
        (FileType::Directory, _) => fail!(IsADirectory, "a directory cannot be replaced by a file"),
        (_, New::Directory) => fail!(NotADirectory, "a file cannot be replaced by a directory"),
        (FileType::File, New::File) if first_copy.is_none() => Ok(Some(old.number)),
        _ => change.editor.remove_in(dir, name, Contents::Refuse).map(|()| None),
    }
}

/// Gives a new file the permissions of its source, without setuid and setgid.
fn take_permissions(
    change: &mut Transaction<'_>,
    number: InodeNumber,
    source: &HostFile,
) -> Result<()> {
    let permissions = source.attributes()?.permissions() & 0o1777;
    change.editor.edit_inode(number, |_, inode| {
        inode.mode = inode.file_type().with_permissions(permissions);
        Ok(())
    })
}
