//! Every file with its four times, as the Sleuth Kit's `mactime` reads them.

use std::fmt;
use std::ops::ControlFlow;

use super::index::{Index, snapshots};
use super::{Source, find};
use crate::read::path;
use crate::{Error, Escaped, Metadata, Result, Volume};

/// Where an [`Event`]'s file is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Presence {
    /// In the active snapshot.
    Live,
    /// In the previous snapshot, with another path or other attributes than it has now.
    Previous,
    /// In the previous snapshot, and gone now.
    PreviousDeleted,
    /// In a deleted inode.
    Deleted,
}

const MARKS: [&str; 4] = ["", " (previous)", " (previous, deleted)", " (deleted)"];

impl fmt::Display for Presence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Live => "live",
            Self::Previous => "previous",
            Self::PreviousDeleted => "previous-deleted",
            Self::Deleted => "deleted",
        })
    }
}

record! {
    /// One line of a timeline.
    #[derive(Clone, Debug)]
    pub struct Event {
        /// The path. Deleted inodes are under `/$OrphanFiles`, as in the Sleuth Kit.
        path: Vec<u8> => as_slice -> &[u8],
        /// Where the file is.
        presence: Presence,
        /// Its attributes there.
        metadata: Metadata => borrow -> &Metadata,
    }
}

impl Event {
    /// The line of a body file, without its newline. In the name, `|`, `%` and all that
    /// [`Escaped`] hides become `\xNN`, and so does a bracket that would pass for a mark.
    pub fn body_line(&self) -> String {
        let mut name =
            Escaped::new(&self.path).to_string().replace('|', r"\x7c").replace('%', r"\x25");
        if MARKS.iter().skip(1).any(|mark| name.ends_with(mark)) {
            name = name.replace('(', r"\x28");
        }
        let (it, mark) = (&self.metadata, MARKS.get(self.presence as usize).unwrap_or(&""));
        let letter = if it.is_file() { 'r' } else { it.file_type().letter() };
        let permissions: String = it.mode_string().chars().skip(1).collect();
        let times =
            format!("{}|{}|{}|{}", it.accessed(), it.modified(), it.changed(), it.created());
        format!(
            "0|{name}{mark}|{}|{letter}/{letter}{permissions}|{}|{}|{}|{times}",
            it.inode(),
            it.uid(),
            it.gid(),
            it.len()
        )
    }
}

/// Hands `each` the live files, then those of the previous snapshot that differ, then deleted
/// inodes.
pub fn timeline(
    volume: &Volume,
    each: &mut dyn FnMut(Event) -> ControlFlow<()>,
    damage: &mut dyn FnMut(Error),
) -> Result<()> {
    let (active, previous) = snapshots(volume)?;
    // The search reports all damage, so the walks below need not.
    let mut deleted = find::list(volume, damage)?.items;
    deleted.retain(|item| item.source == Source::DeletedInode);
    let live = Index::new(&active, &mut drop);
    let old = previous.as_ref().map(|volume| Index::new(volume, &mut drop)).unwrap_or_default();

    let live_events = live.entries.iter().filter_map(|(path, number)| {
        Some(Event {
            path: path.to_vec(),
            presence: Presence::Live,
            metadata: active.metadata_of(*number).ok()?,
        })
    });
    let old_events = old.entries.iter().filter_map(|(path, number)| {
        let metadata = previous.as_ref()?.metadata_of(*number).ok()?;
        let presence = match find::alive(&active, &metadata) {
            Some(now) if now == metadata && live.inode(path) == Some(*number) => return None,
            Some(_) => Presence::Previous,
            None if live.inode(path).is_some() => Presence::Previous,
            None => Presence::PreviousDeleted,
        };
        Some(Event { path: path.to_vec(), presence, metadata })
    });
    let deleted_events = deleted.iter().map(|item| Event {
        path: path::join(b"/$OrphanFiles", &item.name),
        presence: Presence::Deleted,
        metadata: item.metadata,
    });
    let _ = live_events.chain(old_events).chain(deleted_events).try_for_each(each);
    Ok(())
}
