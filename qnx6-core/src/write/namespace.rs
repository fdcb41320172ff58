//! Creates, links, removes and renames, by inode number. Each checks before it changes anything.

use super::InodeEditor;
use super::entries::{check_name, check_room_for_entry};
use crate::Result;
use crate::format::{FileType, Inode, InodeNumber, MAX_TARGET, entry};
use crate::read::path::{self, Follow};

/// What to create.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum New<'a> {
    /// An empty regular file.
    File,
    /// An empty directory.
    Directory,
    /// A symbolic link with this target.
    Symlink(&'a [u8]),
    /// A named pipe.
    Fifo,
}

/// What a removal expects to find.
#[derive(Clone, Copy)]
pub(super) enum Removal {
    NotDirectory,
    Directory(Contents),
}

/// What becomes of the entries of a directory that is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Contents {
    Refuse,
    Remove,
}

/// A name in a directory, which need not exist.
pub(crate) struct NameInDirectory<'a> {
    path: &'a [u8],
    pub dir: InodeNumber,
    pub name: &'a [u8],
    /// The directories that lead there, `dir` included.
    ancestors: Vec<InodeNumber>,
    /// Whether the path ended with a slash.
    pub must_be_dir: bool,
}

impl<'a> NameInDirectory<'a> {
    /// `ancestors` matters only where a directory is moved to.
    pub(super) fn new(dir: InodeNumber, name: &'a [u8], ancestors: Vec<InodeNumber>) -> Self {
        Self { path: name, dir, name, ancestors, must_be_dir: false }
    }
}

pub(crate) fn check_target(target: &[u8]) -> Result<()> {
    if !(1..=MAX_TARGET).contains(&target.len()) || target.contains(&0) {
        let len = target.len();
        fail!(
            InvalidInput,
            "a link's target must have 1 to {MAX_TARGET} bytes and no NUL; it has {len}"
        );
    }
    Ok(())
}

impl InodeEditor {
    pub(crate) fn place<'p>(&self, path: &'p [u8]) -> Result<NameInDirectory<'p>> {
        let (dir, name) = path::split(path);
        let parent = self.view().resolve(dir, Follow::Yes)?;
        let ancestors = parent.steps.iter().map(|step| step.number).collect();
        Ok(NameInDirectory {
            path,
            dir: parent.number,
            name,
            ancestors,
            must_be_dir: path.ends_with(b"/"),
        })
    }

    fn check_vacant(&mut self, dir: InodeNumber, name: &[u8]) -> Result<Inode> {
        let (inode, listing) = self.changeable_dir(dir)?;
        if matches!(name, b"" | b"." | b"..") || listing.find(name).is_some() {
            fail!(AlreadyExists, "it exists already");
        }
        check_room_for_entry(&listing)?;
        check_name(name).map(|()| inode)
    }

    fn check_linkable(inode: &Inode) -> Result<()> {
        if inode.links == u16::MAX {
            fail!(InvalidInput, "too many links: an inode can have {}", u16::MAX);
        }
        Ok(())
    }

    fn count_link(&mut self, number: InodeNumber, change: i16) -> Result<()> {
        let mut inode = self.view().live_inode(number)?;
        let Some(links) = inode.links.checked_add_signed(change) else {
            fail!(Corrupt, "the link count of inode {number}, {}, cannot be right", inode.links);
        };
        inode.links = links;
        inode.touch(self.time);
        self.put_inode(number, &inode)
    }

    pub(crate) fn create_in(
        &mut self,
        dir: InodeNumber,
        name: &[u8],
        new: New<'_>,
    ) -> Result<InodeNumber> {
        let parent = self.check_vacant(dir, name)?;
        let (file_type, permissions, links) = match new {
            New::File => (FileType::File, 0o644, 1),
            New::Fifo => (FileType::Fifo, 0o644, 1),
            New::Directory => {
                Self::check_linkable(&parent).map(|()| (FileType::Directory, 0o755, 2))?
            }
            New::Symlink(target) => check_target(target).map(|()| (FileType::Symlink, 0o777, 1))?,
        };
        let number = self.take_inode()?;
        let mut inode = Inode::new(file_type.with_permissions(permissions), links, self.time);
        inode.touch(self.time);
        match new {
            New::Directory => {
                self.write_dots(&mut inode, number, dir)?;
                self.count_link(dir, 1)?;
            }
            New::Symlink(target) => self.store.write_staged_content(&mut inode.root, target)?,
            New::File | New::Fifo => {}
        }
        self.put_inode(number, &inode)?;
        self.add_entry(dir, name, number)?;
        Ok(number)
    }

    pub(crate) fn write_dots(
        &mut self,
        inode: &mut Inode,
        dir: InodeNumber,
        parent: InodeNumber,
    ) -> Result<()> {
        for (slot, raw) in (0..).zip(entry::dots(dir, parent, self.view().order())) {
            *self.edit_entry(&mut inode.root, slot)? = raw;
        }
        Ok(())
    }

    pub(crate) fn link_in(
        &mut self,
        dir: InodeNumber,
        name: &[u8],
        number: InodeNumber,
    ) -> Result<()> {
        let inode = self.changeable(number)?;
        if inode.is_dir() {
            fail!(IsADirectory, "a directory cannot have a hard link; make a symbolic one");
        }
        self.check_named(number)?;
        Self::check_linkable(&inode)?;
        self.check_vacant(dir, name)?;
        self.count_link(number, 1)?;
        self.add_entry(dir, name, number)
    }

    /// The inode behind an entry that is about to be removed or moved.
    pub(crate) fn removable(
        &mut self,
        dir: InodeNumber,
        name: &[u8],
    ) -> Result<(InodeNumber, Inode)> {
        if matches!(name, b"" | b"." | b"..") {
            fail!(InvalidInput, "the root, `.` and `..` cannot be removed or moved");
        }
        let Some(found) = self.changeable_listing(dir)?.find(name) else {
            fail!(NotFound, "no such file or directory in the volume");
        };
        let number = found.inode;
        if (dir, number) == (InodeNumber::ROOT, InodeNumber::BOOT) {
            fail!(InvalidInput, "QNX needs /.boot, so it cannot be removed, moved or replaced");
        }
        let inode = self.changeable(number)?;
        // A stray link to some other directory must not take that one's files with it.
        if inode.is_dir()
            && (number == InodeNumber::ROOT || self.changeable_listing(number)?.parent != Some(dir))
        {
            fail!(Corrupt, "directory inode {number} belongs to another parent");
        }
        Ok((number, inode))
    }

    /// Removes an entry, if it is of the expected kind.
    pub(super) fn remove_as(
        &mut self,
        place: &NameInDirectory<'_>,
        removal: Removal,
    ) -> Result<()> {
        let (_, inode) = self.removable(place.dir, place.name)?;
        match (removal, inode.is_dir()) {
            (Removal::NotDirectory, true) => fail!(IsADirectory, "it is a directory"),
            (Removal::Directory(contents), true) => self.remove_in(place.dir, place.name, contents),
            (Removal::NotDirectory, false) if !place.must_be_dir => {
                self.remove_in(place.dir, place.name, Contents::Refuse)
            }
            (_, false) => fail!(NotADirectory, "not a directory"),
        }
    }

    /// Removes an entry.
    pub(crate) fn remove_in(
        &mut self,
        dir: InodeNumber,
        name: &[u8],
        contents: Contents,
    ) -> Result<()> {
        let (number, inode) = self.removable(dir, name)?;
        if inode.is_dir()
            && contents == Contents::Refuse
            && !self.view().listing(number)?.is_empty()
        {
            fail!(DirectoryNotEmpty, "the directory is not empty");
        }
        self.remove_entry(dir, name)?;
        if !inode.is_dir() {
            return self.unlink(number, inode);
        }
        self.count_link(dir, -1)?;
        // The directories are freed whole and not emptied first, which needs no free blocks.
        let mut to_free = vec![number];
        while let Some(dir) = to_free.pop() {
            let (inode, listing) = self.changeable_dir(dir)?;
            for entry in listing.live_entries() {
                match self.removable(dir, listing.name(entry))? {
                    (child, inode) if inode.is_dir() => to_free.push(child),
                    (child, inode) => self.unlink(child, inode)?,
                }
                entry.long().map_or(Ok(()), |index| self.free_long_name(index))?;
            }
            self.free_unless_held(dir, inode)?;
        }
        Ok(())
    }

    fn unlink(&mut self, number: InodeNumber, inode: Inode) -> Result<()> {
        if inode.links > 1 {
            self.count_link(number, -1)
        } else {
            self.free_unless_held(number, inode)
        }
    }

    pub(super) fn rename_in(
        &mut self,
        from: &NameInDirectory<'_>,
        to: &NameInDirectory<'_>,
    ) -> Result<()> {
        let (number, inode) = self.removable(from.dir, from.name)?;
        if from.must_be_dir && !inode.is_dir() {
            fail!(NotADirectory, "not a directory");
        } else if to.must_be_dir && !inode.is_dir() {
            return Err(error!(NotADirectory, "no such directory in the volume").at(to.path));
        }
        check_name(to.name)?;
        let (new_parent, listing) = self.changeable_dir(to.dir)?;
        let replaced = listing.find(to.name);
        replaced.map_or_else(|| check_room_for_entry(&listing), |_| Ok(()))?;
        drop(listing);
        if replaced.is_some_and(|entry| entry.inode == number) {
            return Ok(());
        } else if to.ancestors.contains(&number) {
            fail!(InvalidInput, "a directory cannot be moved into itself");
        }
        let changes_parent = inode.is_dir() && from.dir != to.dir;
        if replaced.is_some() {
            let (_, old) = self.removable(to.dir, to.name)?;
            match (inode.is_dir(), old.is_dir()) {
                (true, false) => fail!(NotADirectory, "a directory cannot replace a file"),
                (false, true) => fail!(IsADirectory, "a file cannot replace a directory"),
                _ => self.remove_in(to.dir, to.name, Contents::Refuse)?,
            }
        } else if changes_parent {
            Self::check_linkable(&new_parent)?;
        }
        self.remove_entry(from.dir, from.name)?;
        self.add_entry(to.dir, to.name, number)?;
        if changes_parent {
            self.set_parent(number, to.dir)?;
            self.count_link(from.dir, -1)?;
            self.count_link(to.dir, 1)?;
        }
        self.count_link(number, 0)
    }
}
