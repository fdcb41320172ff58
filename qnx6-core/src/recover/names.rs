//! Names that are left in removed directory entries.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use super::find::alive;
use super::index::Index;
use crate::format::checksum;
use crate::format::entry::{self, Name};
use crate::read::path;
use crate::tree::Claims;
use crate::{InodeNumber, Volume};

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
        /// What became of its file.
        fate: Fate,
        /// Where it was, or probably was, moved to.
        moved_to: Option<Arc<[u8]>> => as_deref -> Option<&[u8]>,
    }
}

pub(super) fn removed(
    active: &Volume,
    live: &Index,
    previous: Option<&(Index, Volume)>,
) -> Vec<RemovedName> {
    let view = active.view();
    let mut found = Vec::new();
    let (mut claims, mut long_names) = (Claims::new(&view.blocks), HashMap::new());
    // What the names and the paths that are shown with them may add up to.
    let mut bytes_left = active.capacity().saturating_mul(4);
    for (path, number) in &live.entries {
        let Some(inode) = view.inode(*number).ok().filter(|inode| inode.is_dir()) else { continue };
        if view.directory_tree(&inode).and_then(|tree| claims.claim(&tree)).is_err() {
            continue;
        }
        let directory: Arc<[u8]> = Arc::from(&**path);
        // The walk that made the index has reported any damage here.
        let _ = view.scan_entries(&inode, &mut |slot, target, name| {
            let name = match name {
                _ if target.0 != 0 => return,
                Name::Short(name) => Some(name.into()),
                Name::Long { index, checksum } => long_names
                    .entry((index, checksum))
                    .or_insert_with(|| long_name(active, previous.map(|it| &it.1), index, checksum))
                    .clone(),
                _ => return,
            };
            found.push(RemovedName {
                directory: Arc::clone(&directory),
                slot,
                name,
                fate: Fate::Unknown,
                moved_to: None,
            });
        });
    }
    if found.is_empty() {
        return found;
    }
    let by_name: HashMap<&[u8], &[u8]> =
        live.entries.iter().rev().map(|it| (path::split(&it.0).1, &*it.0)).collect();
    let by_inode: HashMap<InodeNumber, &[u8]> =
        live.entries.iter().rev().map(|it| (it.1, &*it.0)).collect();
    for removed in &mut found {
        let Some(name) = removed.name.as_deref() else { continue };
        let path = path::join(&removed.directory, name);
        let old = previous.and_then(|(index, volume)| volume.metadata_of(index.inode(&path)?).ok());
        let (fate, moved_to) = match (old, by_name.get(name).filter(|&&it| it != path)) {
            (Some(old), _) if alive(active, &old).is_none() => (Fate::Deleted, None),
            (Some(old), _) => (Fate::Moved, by_inode.get(&old.number)),
            (None, Some(path)) => (Fate::ProbablyMoved, Some(path)),
            (None, None) => (Fate::Unknown, None),
        };
        bytes_left = bytes_left.saturating_sub(moved_to.map_or(0, |path| path.len() as u64));
        (removed.fate, removed.moved_to) =
            (fate, moved_to.filter(|_| bytes_left > 0).map(|&path| path.into()));
    }
    found
}

/// A removed entry's long name, if a snapshot still has one in its slot with its checksum.
fn long_name(
    active: &Volume,
    previous: Option<&Volume>,
    index: u32,
    stored: u32,
) -> Option<Arc<[u8]>> {
    previous.into_iter().chain([active]).find_map(|volume| {
        let mut record = [0; entry::LONG_RECORD];
        let name = volume.view().long_name(index, &mut record).ok()?;
        (checksum::long_name(name) == stored).then(|| name.into())
    })
}
