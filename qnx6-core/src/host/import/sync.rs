//! Makes a directory of a volume equal to a folder of the host, and writes only what differs.
//!
//! Files are compared by content, since a checkout or an extraction changes their times.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::io::Read;
use std::path::Path;

use super::attributes::{self, Apply};
use super::folder::copy_file;
use super::host_file::{Child, HostFile, children};
use crate::bytes::prefix_mut;
use crate::host::Notice;
use crate::platform::{self, FileId};
use crate::read::path;
use crate::span::Span;
use crate::write::namespace::{Contents, New};
use crate::write::{Attributes, Times, Transaction};
use crate::{ErrorKind, Escaped, FileType, InodeNumber, Metadata, Result};

/// The base-2 logarithm of the pieces in which a file is compared and rewritten.
const PIECE_SHIFT: u32 = 16;

/// What was done to a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SyncAction {
    /// It was not there.
    Added,
    /// Its content, its target or its type was another.
    Updated,
    /// Only its mode or its owner was another.
    Attributes,
    /// The folder does not have it.
    Deleted,
}

impl fmt::Display for SyncAction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Added => "added",
            Self::Updated => "updated",
            Self::Attributes => "attributes",
            Self::Deleted => "deleted",
        })
    }
}

record! {
    /// One change that [`SyncOptions::sync`] made.
    #[derive(Clone, Debug)]
    pub struct Synced {
        /// What was done.
        action: SyncAction,
        /// The path in the volume.
        path: Vec<u8> => as_slice -> &[u8],
    }
}

type Filter<'a> = dyn Fn(&[u8], bool) -> bool + 'a;

/// How to make a directory equal to a folder.
#[derive(Default)]
#[must_use]
pub struct SyncOptions<'a> {
    delete: bool,
    uid: Option<u32>,
    gid: Option<u32>,
    is_excluded: Option<Box<Filter<'a>>>,
    own_files: HashSet<FileId>,
}

impl fmt::Debug for SyncOptions<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SyncOptions").field("delete", &self.delete).finish_non_exhaustive()
    }
}

impl<'a> SyncOptions<'a> {
    /// Nothing is deleted, new files belong to root, and the others keep their owners.
    pub fn new() -> Self {
        Self::default()
    }

    /// Removes what the folder does not have, but for `/.boot`.
    pub fn delete(self, delete: bool) -> Self {
        Self { delete, ..self }
    }

    /// Gives this owner, group or both to all that the folder has.
    pub fn owner(self, uid: Option<u32>, gid: Option<u32>) -> Self {
        Self { uid, gid, ..self }
    }

    /// Neither copies nor deletes what `is_excluded` accepts. It gets a path that is relative to
    /// the folder, and whether that is a directory.
    pub fn exclude(self, is_excluded: impl Fn(&[u8], bool) -> bool + 'a) -> Self {
        Self { is_excluded: Some(Box::new(is_excluded)), ..self }
    }

    /// Leaves out a file of the host. Give it the image.
    pub fn leave_out(mut self, path: impl AsRef<Path>) -> Self {
        self.own_files.extend(FileId::at(path.as_ref()));
        self
    }

    /// Makes the directory `to`, which is created if need be, hold what `folder` holds. Modes are
    /// carried over, and what is written gets its source's time of modification.
    ///
    /// # Errors
    ///
    /// Fails as the transaction does, if the folder cannot be read, or if a file would replace a
    /// directory whose entries may not be deleted.
    pub fn sync(
        &self,
        change: &mut Transaction<'_>,
        folder: impl AsRef<Path>,
        to: impl AsRef<[u8]>,
        observer: &dyn Fn(Notice<'_>),
    ) -> Result<Vec<Synced>> {
        let (folder, to) = (folder.as_ref(), to.as_ref());
        if !HostFile::new(folder.to_owned(), folder.metadata())?.metadata.is_dir() {
            fail!(NotADirectory, "{}: it is not a folder", Escaped::path(folder));
        }
        change.apply(to, |change| {
            let is_new =
                change.metadata(to).is_err_and(|error| error.kind() == ErrorKind::NotFound);
            change.create_dir_all(to)?;
            let dir = change.metadata(to)?.inode();
            let (done, linked) = Default::default();
            let mut run = Run { options: self, change, observer, to, done, linked };
            if is_new {
                run.change.editor.edit_inode(dir, |_, inode| self.owned().apply_to(inode))?;
                run.done.push(Synced { action: SyncAction::Added, path: to.to_vec() });
            }
            run.directory(folder, dir, b"").map(|()| run.done)
        })
    }

    fn owned(&self) -> Attributes {
        Attributes::new().owner(self.uid, self.gid)
    }

    fn excludes(&self, relative: &[u8], is_dir: bool) -> bool {
        self.is_excluded.as_ref().is_some_and(|is_excluded| is_excluded(relative, is_dir))
    }
}

struct Run<'a, 'e> {
    options: &'a SyncOptions<'a>,
    change: &'a mut Transaction<'e>,
    observer: &'a dyn Fn(Notice<'_>),
    to: &'a [u8],
    done: Vec<Synced>,
    /// The inodes of the files that may come again under another name.
    linked: HashMap<FileId, InodeNumber>,
}

/// An entry of the volume, which need not exist.
struct Target {
    dir: InodeNumber,
    /// From the directory that is synchronised.
    relative: Vec<u8>,
}

impl Target {
    fn new(dir: InodeNumber, above: &[u8], name: &[u8]) -> Self {
        let relative = if above.is_empty() { name.to_vec() } else { [above, b"/", name].concat() };
        Self { dir, relative }
    }

    fn name(&self) -> &[u8] {
        path::file_name(&self.relative)
    }
}

impl Run<'_, '_> {
    fn path(&self, target: &Target) -> Vec<u8> {
        path::join(self.to, &target.relative)
    }

    fn note(&mut self, action: SyncAction, target: &Target) {
        self.done.push(Synced { action, path: self.path(target) });
    }

    fn entries(&mut self, dir: InodeNumber, relative: &[u8]) -> Result<Vec<Target>> {
        let listing = self.change.editor.changeable_listing(dir)?;
        let target = |entry| Target::new(dir, relative, listing.name(entry));
        let mut entries: Vec<Target> = listing.live_entries().map(target).collect();
        entries.sort_unstable_by(|left, right| left.relative.cmp(&right.relative));
        Ok(entries)
    }

    fn directory(&mut self, folder: &Path, dir: InodeNumber, relative: &[u8]) -> Result<()> {
        let children = children(folder)?;
        if self.options.delete {
            for target in self.entries(dir, relative)? {
                let is_kept =
                    children.binary_search_by(|child| child.name[..].cmp(target.name())).is_ok()
                        || (dir == InodeNumber::ROOT && target.name() == b".boot");
                if !is_kept {
                    let path = self.path(&target);
                    self.delete(vec![target]).map_err(|error| error.at(&path))?;
                }
            }
        }
        for Child { name, entry } in children {
            let target = Target::new(dir, relative, &name);
            if self.options.excludes(&target.relative, entry.metadata.is_dir()) {
                continue;
            } else if self.options.own_files.contains(&entry.id) {
                attributes::left_out_image(&entry.path, self.observer);
            } else if let Some(file_type) = entry.file_type() {
                self.entry(&entry, file_type, &target)
                    .map_err(|error| error.at(&self.path(&target)))?;
            } else {
                attributes::left_out(entry.shown(), self.observer);
            }
        }
        Ok(())
    }

    /// Removes entries and all below them, but for what is excluded and the directories above that.
    fn delete(&mut self, mut pending: Vec<Target>) -> Result<()> {
        let mut found = Vec::new();
        while let Some(target) = pending.pop() {
            let file = self.change.editor.lookup(target.dir, target.name())?;
            if !self.options.excludes(&target.relative, file.is_dir()) {
                // This refuses a directory that belongs to another parent, so the walk ends.
                self.change.editor.removable(target.dir, target.name())?;
                if file.is_dir() {
                    pending.extend(self.entries(file.inode(), &target.relative)?);
                }
                found.push(target);
            }
        }
        for target in found.into_iter().rev() {
            match self.change.editor.remove_in(target.dir, target.name(), Contents::Refuse) {
                Err(error) if error.kind() == ErrorKind::DirectoryNotEmpty => {}
                removed => removed.map(|()| self.note(SyncAction::Deleted, &target))?,
            }
        }
        Ok(())
    }

    fn entry(&mut self, source: &HostFile, file_type: FileType, target: &Target) -> Result<()> {
        let old = match self.change.editor.lookup(target.dir, target.name()) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            found => Some(found?),
        };
        if old.is_some_and(|old| self.options.excludes(&target.relative, old.is_dir())) {
            return Ok(());
        }
        let action = if old.is_some() { SyncAction::Updated } else { SyncAction::Added };
        if let Some(&first) = self.linked.get(&source.id) {
            if old.map(|old| old.inode()) != Some(first) {
                old.map_or(Ok(()), |old| self.make_way(&old, target))?;
                self.change.editor.link_in(target.dir, target.name(), first)?;
                self.note(action, target);
            }
            return Ok(());
        }
        let same_kind = old.filter(|old| old.file_type() == file_type);
        let kept = same_kind.map(|old| self.update(source, &old, target)).transpose()?.flatten();
        let inode = match kept {
            Some(inode) => inode,
            None => {
                old.map_or(Ok(()), |old| self.make_way(&old, target))?;
                let inode = self.create(source, file_type, same_kind.as_ref(), target)?;
                self.note(action, target);
                inode
            }
        };
        if file_type == FileType::Directory {
            return self.directory(&source.path, inode, &target.relative);
        } else if source.has_other_names {
            self.linked.insert(source.id, inode);
        }
        Ok(())
    }

    /// Brings an entry of the right type up to date. `None` if it must be replaced instead.
    fn update(
        &mut self,
        source: &HostFile,
        old: &Metadata,
        target: &Target,
    ) -> Result<Option<InodeNumber>> {
        let (inode, editor) = (old.inode(), &mut self.change.editor);
        let has_content = match old.file_type() {
            FileType::Symlink => editor.read_link(inode)? == source.link_target()?,
            FileType::File if old.len() != source.metadata.len() => false,
            FileType::File => self.has_same_bytes(source, old)?,
            _ => true,
        };
        let attributes = self.attributes(source, Some(old))?;
        let mut wanted = old.record;
        attributes.apply_to(&mut wanted)?;
        if has_content && wanted == old.record {
            return Ok(Some(inode));
        }
        // A change in place would show under a file's other names too.
        if (!old.is_dir() && old.links() > 1) || (!has_content && !old.is_file()) {
            return Ok(None);
        }
        self.change.editor.edit_inode(inode, |_, record| attributes.apply_to(record))?;
        if !has_content {
            self.patch(source, old)?;
            self.finish_writing(source, inode, target)?;
        }
        self.note(if has_content { SyncAction::Attributes } else { SyncAction::Updated }, target);
        Ok(Some(inode))
    }

    fn has_same_bytes(&mut self, source: &HostFile, old: &Metadata) -> Result<bool> {
        let stop_at_first_difference = |_: &mut Self, _: &[u8], _| Ok(false);
        self.compare_pieces(source, old, stop_at_first_difference)
    }

    /// Hands `differs` each piece of the source that the old file lacks, with its offset. That says
    /// whether to go on. Returns whether it came to the end.
    fn compare_pieces(
        &mut self,
        source: &HostFile,
        old: &Metadata,
        mut differs: impl FnMut(&mut Self, &[u8], u64) -> Result<bool>,
    ) -> Result<bool> {
        let len = source.metadata.len();
        let longest = crate::bytes::to_usize(len.min(1 << PIECE_SHIFT));
        let (mut file, mut theirs, mut ours) = (source.open()?, vec![0; longest], vec![0; longest]);
        for piece in Span::between(0, len).pieces(PIECE_SHIFT) {
            let (theirs, ours) =
                (prefix_mut(&mut theirs, piece.len()), prefix_mut(&mut ours, piece.len()));
            file.read_exact(theirs).map_err(|error| source.failed(error))?;
            let is_same = piece.end() <= old.len() && {
                self.change.editor.read_at(old.inode(), ours, piece.start())?;
                ours == theirs
            };
            if !is_same && !differs(self, theirs, piece.start())? {
                return Ok(false);
            }
        }
        source.check_ends(&mut file).map(|()| true)
    }

    /// Writes only the pieces that differ, so that a large file needs no room for two versions.
    fn patch(&mut self, source: &HostFile, old: &Metadata) -> Result<()> {
        let len = source.metadata.len();
        let write = |this: &mut Self, mut bytes: &[u8], offset| {
            let count = bytes.len() as u64;
            (this.observer)(Notice::Progress(count));
            let editor = &mut this.change.editor;
            editor.edit_inode(old.inode(), |editor, record| {
                editor.rewrite(record, len, offset, count, &mut bytes)
            })
        };
        // Each write keeps only `len` bytes, so an empty one cuts a longer file short.
        write(self, b"", 0)?;
        self.compare_pieces(source, old, |this, bytes, offset| {
            write(this, bytes, offset).map(|()| true)
        })
        .map(drop)
    }

    fn make_way(&mut self, old: &Metadata, target: &Target) -> Result<()> {
        if old.is_dir() && self.options.delete {
            let entries = self.entries(old.inode(), &target.relative)?;
            self.delete(entries)?;
        }
        let removed = self.change.editor.remove_in(target.dir, target.name(), Contents::Refuse);
        removed.map_err(|error| error.within("it cannot be replaced without deleting its entries"))
    }

    /// `replaced` is a file of the same type that had this name.
    fn create(
        &mut self,
        source: &HostFile,
        file_type: FileType,
        replaced: Option<&Metadata>,
        target: &Target,
    ) -> Result<InodeNumber> {
        let link_target = source.metadata.is_symlink().then(|| source.link_target()).transpose()?;
        let new = match (file_type, &link_target) {
            (_, Some(link_target)) => New::Symlink(link_target),
            (FileType::Directory, _) => New::Directory,
            (FileType::File, _) => New::File,
            _ => New::Fifo,
        };
        attributes::note_odd_name(&self.path(target), self.observer);
        let attributes = self.attributes(source, replaced)?;
        let inode = self.change.editor.create_in(target.dir, target.name(), new)?;
        self.change.editor.edit_inode(inode, |_, record| attributes.apply_to(record))?;
        if file_type == FileType::File {
            copy_file(self.change, inode, source, self.observer)?;
        }
        self.finish_writing(source, inode, target).map(|()| inode)
    }

    /// The mode and owner that an entry should have. Where the host has no modes, it guesses one,
    /// which must not replace a file's own.
    fn attributes(&self, source: &HostFile, old: Option<&Metadata>) -> Result<Attributes> {
        let permissions = match old {
            Some(old) if !platform::HAS_MODES || old.is_symlink() => old.permissions(),
            None if source.metadata.is_symlink() => 0o777,
            _ => source.attributes()?.permissions(),
        };
        let uid = self.options.uid.or(old.map(Metadata::uid));
        let gid = self.options.gid.or(old.map(Metadata::gid));
        Ok(Attributes::new().permissions(permissions).owner(uid, gid))
    }

    fn finish_writing(
        &mut self,
        source: &HostFile,
        inode: InodeNumber,
        target: &Target,
    ) -> Result<()> {
        (self.observer)(Notice::Copied { from: &source.path, to: &self.path(target) });
        let times = Times::new().modified(attributes::nearest(source.attributes()?.modified));
        self.change
            .editor
            .edit_inode(inode, |_, record| Attributes::new().times(times).apply_to(record))
    }
}
