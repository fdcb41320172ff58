//! Looks up the long names of entries that are no longer live.
//!
//! A freed slot of the long-name tree is soon given to another name. A checksum proves that it was
//! not; without one, a name is given only if no other live entry has its slot, and is unconfirmed.

use std::collections::HashMap;
use std::sync::Arc;

use super::side::{Reporter, Side, Snapshots};
use crate::format::{Layout, checksum, entry};
use crate::read::View;
use crate::tree::Claims;
use crate::{InodeNumber, Result};

/// Where an entry is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct EntryPosition {
    pub directory: InodeNumber,
    pub slot: u32,
}

#[derive(Clone, Debug)]
pub(super) struct OldName {
    pub bytes: Arc<[u8]>,
    pub is_confirmed: bool,
}

/// One state of the long-name tree.
struct Tree<'a> {
    view: &'a View,
    /// The live entry that has each slot. It is filled only where there are no checksums.
    users: HashMap<u32, EntryPosition>,
    names: HashMap<u32, Option<Arc<[u8]>>>,
}

pub(super) struct LongNames<'a> {
    trees: Vec<Tree<'a>>,
    has_checksums: bool,
}

/// Takes a directory's path, and an entry's position, inode and name.
type OnEntry<'a> = dyn FnMut(&[u8], EntryPosition, InodeNumber, entry::Name<'_>) + 'a;

/// Visits every entry that the directories of a snapshot have ever used.
pub(super) fn visit_entries(side: &Side, reporter: &mut Reporter<'_>, visit: &mut OnEntry<'_>) {
    let view = side.volume.view();
    let mut claims = Claims::new(&view.blocks);
    for named in &side.paths.entries {
        let mut scan = || -> Result<()> {
            let inode = view.inode(named.inode)?;
            if inode.is_dir() {
                claims.claim(&view.directory_tree(&inode)?)?;
                view.scan_entries(&inode, &mut |slot, target, name| {
                    visit(
                        &named.path,
                        EntryPosition { directory: named.inode, slot },
                        target,
                        name,
                    );
                })?;
            }
            Ok(())
        };
        reporter.survive(scan());
    }
}

impl<'a> LongNames<'a> {
    pub fn new(snapshots: &'a Snapshots, older: &'a [View], reporter: &mut Reporter<'_>) -> Self {
        let superblock = snapshots.active.volume.superblock();
        let has_checksums = superblock.has_name_checksums() && superblock.layout != Layout::Mmi;
        let tree = |view, users| Tree { view, users, names: HashMap::new() };
        let mut trees = Vec::new();
        for side in snapshots.sides().rev() {
            let mut users = HashMap::new();
            if !has_checksums && side.volume.superblock().long_names.size > 0 {
                visit_entries(side, reporter, &mut |_, position, target, name| {
                    if let (entry::Name::Long { index, .. }, true) =
                        (name, target != InodeNumber::NONE)
                    {
                        users.insert(index, position);
                    }
                });
            }
            trees.push(tree(side.volume.view(), users));
        }
        trees.extend(older.iter().map(|view| tree(view, HashMap::new())));
        Self { trees, has_checksums }
    }

    /// The name of an entry at `position`, of any kind. `None` if it is gone or is no legal name.
    pub fn of(
        &mut self,
        position: EntryPosition,
        name: entry::Name<'_>,
        reporter: &mut Reporter<'_>,
    ) -> Option<OldName> {
        let (index, stored_sum) = match name {
            entry::Name::Short(name) => {
                return Some(OldName { bytes: name.into(), is_confirmed: true });
            }
            entry::Name::Long { index, checksum } => (index, checksum),
            _ => return None,
        };
        let has_checksums = self.has_checksums;
        self.trees.iter_mut().find_map(|tree| {
            let bytes = tree.name(index, reporter)?;
            let is_confirmed = checksum::long_name(&bytes) == stored_sum;
            let may_be_own =
                !has_checksums && tree.users.get(&index).is_none_or(|&user| user == position);
            (is_confirmed || may_be_own).then_some(OldName { bytes, is_confirmed })
        })
    }
}

impl Tree<'_> {
    fn name(&mut self, index: u32, reporter: &mut Reporter<'_>) -> Option<Arc<[u8]>> {
        let read = || match self.view.long_name(index, &mut [0; entry::LONG_RECORD]) {
            Ok(name) => entry::is_legal_name(name).then(|| name.into()),
            Err(error) if error.io_error().is_some() => reporter.survive(Err(error)),
            // The slot is empty, or its block holds something else by now.
            Err(_) => None,
        };
        self.names.entry(index).or_insert_with(read).clone()
    }
}
