//! Names that are left in the removed entries of live directories.
//!
//! Such an entry has lost its inode's number, so it is never joined to content.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::Arc;

use super::long_names::{LongNames, visit_entries};
use super::side::{Named, Reporter, Snapshots};
use crate::InodeNumber;
use crate::count::Budget;
use crate::format::entry::Name;
use crate::read::path;

/// What the paths that names were moved to may add up to, as a multiple of the volume's size.
const PATH_BYTES_PER_BYTE: u64 = 4;

/// What the evidence says of a removed name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fate {
    /// The previous snapshot has the name, and its file is gone.
    Deleted,
    /// The previous snapshot has the name, and its file lives under another.
    Moved,
    /// A live entry elsewhere has the same name, which is what a move leaves behind.
    ProbablyMoved,
    /// The file was deleted, moved or renamed; nothing says which.
    Unknown,
}

impl fmt::Display for Fate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Deleted => "deleted",
            Self::Moved => "moved",
            Self::ProbablyMoved => "probably-moved",
            Self::Unknown => "unknown",
        })
    }
}

record! {
    /// A removed directory entry. It does not say which inode it named.
    #[derive(Clone, Debug)]
    pub struct RemovedName {
        /// The path of the live directory that holds it.
        directory: Arc<[u8]> => borrow -> &[u8],
        /// Its position there.
        slot: u32,
        /// The name, unless it was a long one that is gone.
        name: Option<Arc<[u8]>> => as_deref -> Option<&[u8]>,
        /// Whether the name is certainly this entry's. A long name without a checksum is not.
        is_name_confirmed: bool,
        /// What became of its file.
        fate: Fate,
        /// Where it was, or probably was, moved to.
        moved_to: Option<Arc<[u8]>> => as_deref -> Option<&[u8]>,
    }
}

pub(super) fn removed(
    snapshots: &Snapshots,
    long_names: &mut LongNames<'_>,
    reporter: &mut Reporter<'_>,
) -> Vec<RemovedName> {
    let mut found: Vec<RemovedName> = Vec::new();
    let mut unread = Vec::new();
    let mut note_unread = |error| unread.push(error);
    let mut name_reporter = Reporter::new(&mut note_unread);
    visit_entries(&snapshots.active, reporter, &mut |directory, position, target, name| {
        if target != InodeNumber::NONE || !matches!(name, Name::Short(_) | Name::Long { .. }) {
            return;
        }
        let name = long_names.of(position, name, &mut name_reporter);
        let shared = found.last().map(|last| &last.directory).filter(|last| ***last == *directory);
        found.push(RemovedName {
            directory: shared.map_or_else(|| directory.into(), Arc::clone),
            slot: position.slot,
            is_name_confirmed: name.as_ref().is_some_and(|name| name.is_confirmed),
            name: name.map(|name| name.bytes),
            fate: Fate::Unknown,
            moved_to: None,
        });
    });
    unread.into_iter().for_each(|error| reporter.report(error));
    if !found.is_empty() {
        tell_fates(&mut found, snapshots, reporter);
    }
    found
}

fn tell_fates(names: &mut [RemovedName], snapshots: &Snapshots, reporter: &mut Reporter<'_>) {
    let Snapshots { active, previous } = snapshots;
    let wanted: HashSet<Arc<[u8]>> =
        names.iter().filter_map(|removed| removed.name.clone()).collect();
    let is_wanted = |named: &&Named| wanted.contains(path::file_name(&named.path));
    let live = || active.paths.entries.iter().rev();
    let by_name: HashMap<&[u8], &[u8]> = live()
        .filter(is_wanted)
        .map(|named| (path::file_name(&named.path), &*named.path))
        .collect();
    let earlier = previous.iter().flat_map(|side| &side.paths.entries);
    let moved: HashSet<InodeNumber> = earlier.filter(is_wanted).map(|named| named.inode).collect();
    let by_inode: HashMap<InodeNumber, &[u8]> = live()
        .filter(|named| moved.contains(&named.inode))
        .map(|named| (named.inode, &*named.path))
        .collect();
    let capacity = active.volume.capacity();
    let mut path_bytes = Budget::new(capacity.saturating_mul(PATH_BYTES_PER_BYTE));
    for removed in names {
        let Some(name) = removed.name.as_deref() else { continue };
        let path = path::join(&removed.directory, name);
        let old = previous
            .as_ref()
            .and_then(|side| side.paths.metadata(side.paths.inode(&path)?, reporter));
        let namesake = by_name.get(name).filter(|&&other| other != path);
        let (fate, moved_to) = match (old, namesake) {
            (Some(old), _) if active.alive(&old, reporter).is_none() => (Fate::Deleted, None),
            (Some(old), _) => (Fate::Moved, by_inode.get(&old.number)),
            (None, Some(other)) => (Fate::ProbablyMoved, Some(other)),
            (None, None) => (Fate::Unknown, None),
        };
        removed.fate = fate;
        removed.moved_to =
            moved_to.filter(|path| path_bytes.spend(path.len() as u64)).map(|&path| path.into());
    }
}
