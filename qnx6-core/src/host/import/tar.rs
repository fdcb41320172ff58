//! Reads a tar into a volume, as `tar -x` would unpack it: a later member replaces an earlier one.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;

use super::CopyOptions;
use super::attributes::{self, Apply};
use super::progress::copy_content;
use crate::host::Notice;
use crate::platform::{Attributes, Owner};
use crate::read::path;
use crate::write::namespace::{New, check_target};
use crate::write::{Demand, Transaction, check_name};
use crate::{Diagnostic, Property};
use crate::{ErrorKind, Escaped, InodeNumber, Result};
use qnx6_storage::tar::reader::{Kind, Member, Reader};
use qnx6_storage::tar::stream;

/// A tar that can be read more than once.
#[derive(Clone, Debug)]
pub(super) struct Tar {
    pub path: PathBuf,
    /// The copy of one that came through a pipe. `path` then only names it.
    pub copy: Option<Arc<File>>,
}

impl Tar {
    fn open(&self) -> io::Result<File> {
        let Some(copy) = &self.copy else { return File::open(&self.path) };
        let mut file = copy.try_clone()?;
        io::Seek::rewind(&mut file).map(|()| file)
    }
}

/// Each member's paths start at the volume's root, and are ones that QNX accepts.
fn each_member(
    tar: &Tar,
    visit: &mut dyn FnMut(&mut Member, &mut dyn Read) -> Result<()>,
) -> Result<()> {
    let failed = |error: io::Error| {
        error!(
            InvalidInput,
            "{}: not a whole tar, plain or gzipped: {error}",
            Escaped::path(&tar.path)
        )
    };
    let file = tar.open().map_err(|error| crate::Error::at_host(&tar.path, "read it", error))?;
    let mut reader = Reader::new(stream::open(file, &tar.path)?);
    while let Some(mut member) = reader.next_member().map_err(failed)? {
        make_absolute(&mut member).map_err(|error| error.within(Escaped::new(&member.path)))?;
        visit(&mut member, &mut reader).map_err(|error| error.at(&member.path))?;
    }
    Ok(())
}

fn make_absolute(member: &mut Member) -> Result<()> {
    match &mut member.kind {
        Kind::Symlink { target } => check_target(target)?,
        Kind::Link { first } => *first = absolute(first)?,
        _ => {}
    }
    member.path = absolute(&member.path)?;
    Ok(())
}

fn absolute(relative: &[u8]) -> Result<Vec<u8>> {
    let names = relative.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
    let names: Vec<&[u8]> = names.collect();
    if names.len() > crate::limits::DEPTH {
        fail!(LimitExceeded, "it lies deeper than the limit of {}", crate::limits::DEPTH);
    }
    names.iter().try_for_each(|name| check_name(name))?;
    Ok([b"/".to_vec(), names.join(&b'/')].concat())
}

/// Counts a tar, and refuses what QNX would.
pub(super) fn survey(tar: &Tar, demand: &mut Demand) -> Result<()> {
    // The entries of each directory, by its path with a final slash. The root has `.boot`.
    let mut dirs = HashMap::from([(b"/".to_vec(), 1u64)]);
    each_member(tar, &mut |member, _| {
        let mut is_new = true;
        match &member.kind {
            Kind::File { len } => demand.add_file(*len),
            Kind::Symlink { target } => demand.add_file(target.len() as u64),
            Kind::Fifo => demand.add_file(0),
            Kind::Directory => {
                let key = path::join(&member.path, b"");
                is_new = !dirs.contains_key(&key);
                dirs.entry(key).or_default();
            }
            Kind::Link { .. } | Kind::Device => {}
        }
        let mut path = member.path.as_slice();
        while is_new && path != b"/" {
            let (dir, name) = path::split(path);
            demand.add_name(name);
            is_new = !dirs.contains_key(dir);
            let entries = dirs.entry(dir.to_vec()).or_default();
            *entries = entries.saturating_add(1);
            path = dir;
        }
        Ok(())
    })?;
    dirs.into_values().for_each(|entries| demand.add_dir(entries));
    Ok(())
}

pub(super) fn fill(
    change: &mut Transaction<'_>,
    tar: &Tar,
    options: &CopyOptions,
    observer: &dyn Fn(Notice<'_>),
) -> Result<()> {
    let mut unpacker = Unpacker {
        observer,
        owner: options.owner,
        dirs: BTreeMap::new(),
        devices: HashSet::new(),
        dropped: BTreeMap::new(),
    };
    each_member(tar, &mut |member, content| {
        member.attributes = options.adjusted(member.attributes);
        unpacker.add(change, member, content)
    })?;
    // The tar need not list the root.
    if let Some(owner) = options.owner {
        change.set_owner("/", Some(owner.uid), Some(owner.gid))?;
    }
    unpacker.finish(change)
}

struct Unpacker<'a> {
    observer: &'a dyn Fn(Notice<'_>),
    /// For the directories that the tar does not list.
    owner: Option<Owner>,
    /// A directory gets its times last, because each entry in it changes them.
    dirs: BTreeMap<InodeNumber, Directory>,
    /// They are left out, and so are their further names.
    devices: HashSet<Vec<u8>>,
    dropped: BTreeMap<Property, Dropped>,
}

struct Directory {
    path: Vec<u8>,
    attributes: Attributes,
}

struct Dropped {
    first: Vec<u8>,
    count: u64,
}

impl Unpacker<'_> {
    fn add(
        &mut self,
        change: &mut Transaction<'_>,
        member: &Member,
        content: &mut dyn Read,
    ) -> Result<()> {
        let Member { path, kind, attributes, extras } = member;
        for &extra in extras {
            let first = || Dropped { first: path.clone(), count: 0 };
            let dropped = self.dropped.entry(extra).or_insert_with(first);
            dropped.count = dropped.count.saturating_add(1);
        }
        let new = match kind {
            Kind::Directory => return self.add_dir(change, member),
            Kind::Link { first } if first == path => return Ok(()),
            Kind::Link { first } if !self.devices.contains(first) => {
                self.make_way(change, path)?;
                return change.hard_link(first, path);
            }
            Kind::Device | Kind::Link { .. } => {
                attributes::left_out(path, self.observer);
                self.devices.insert(path.clone());
                return Ok(());
            }
            Kind::File { .. } => New::File,
            Kind::Symlink { target } => New::Symlink(target),
            Kind::Fifo => New::Fifo,
        };
        self.make_way(change, path)?;
        change.apply(path, |change| {
            let place = change.editor.place(path)?;
            let number = change.editor.create_in(place.dir, place.name, new)?;
            if let Kind::File { len } = kind {
                copy_content(change, number, *len, content, self.observer)?;
            }
            attributes.apply(change, number, path, self.observer)
        })
    }

    fn add_dir(&mut self, change: &mut Transaction<'_>, member: &Member) -> Result<()> {
        let Member { path, attributes, .. } = member;
        if !change.metadata(path).is_ok_and(|old| old.is_dir()) {
            self.make_way(change, path)?;
            change.create_dir(path)?;
        }
        let number = change.metadata(path)?.inode();
        self.dirs.insert(number, Directory { path: path.clone(), attributes: *attributes });
        Ok(())
    }

    /// Removes what has this path, or makes the directories above it.
    fn make_way(&mut self, change: &mut Transaction<'_>, path: &[u8]) -> Result<()> {
        self.devices.remove(path);
        match change.symlink_metadata(path) {
            Ok(old) if old.is_dir() => {
                self.dirs.remove(&old.inode());
                change.remove_dir(path)
            }
            Ok(_) => change.remove_file(path),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                attributes::note_odd_name(path, self.observer);
                self.create_parents(change, path)
            }
            Err(error) => Err(error),
        }
    }

    fn create_parents(&self, change: &mut Transaction<'_>, path: &[u8]) -> Result<()> {
        let upwards = std::iter::successors(Some(path), |&below| {
            let (above, _) = path::split(below);
            Some(above).filter(|above| !above.is_empty())
        });
        let is_missing = |dir: &&[u8]| change.metadata(dir).is_err();
        let missing: Vec<&[u8]> = upwards.skip(1).take_while(is_missing).collect();
        for dir in missing.into_iter().rev() {
            change.create_dir(dir)?;
            attributes::note_odd_name(dir, self.observer);
            if let Some(owner) = self.owner {
                change.set_owner(dir, Some(owner.uid), Some(owner.gid))?;
            }
        }
        Ok(())
    }

    fn finish(self, change: &mut Transaction<'_>) -> Result<()> {
        for (extra, Dropped { first, count }) in self.dropped {
            let notice = error!(
                Unsupported,
                "the volume holds no {}, so they are dropped: {} in all, first at {}",
                match extra {
                    Property::AccessLists => "access control lists",
                    Property::ExtendedAttributes => "extended attributes",
                    _ => "file flags",
                },
                count,
                Escaped::new(&first)
            );
            (self.observer)(Notice::Altered(
                &notice.with_diagnostic(Diagnostic::NotKept(extra, count)),
            ));
        }
        self.dirs.into_iter().try_for_each(|(number, Directory { path, attributes })| {
            change.apply(&path, |change| attributes.apply(change, number, &path, self.observer))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::absolute;

    #[test]
    fn a_path_starts_at_the_root_and_never_climbs() {
        assert_eq!(absolute(b"./a//b/").unwrap(), b"/a/b");
        assert_eq!(absolute(b"./").unwrap(), b"/");
        assert!(absolute(b"a/../b").is_err());
    }
}
