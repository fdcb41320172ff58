//! Every file with its four times, as the Sleuth Kit's `mactime` reads them.

use std::fmt;
use std::ops::ControlFlow;

use super::find::old_items;
use super::item::Item;
use super::side::{Named, Reporter, Side, Snapshots};
use crate::read::path;
use crate::{Error, Escaped, Files, Metadata, Result, Timestamp, Volume};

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
    /// In a deleted inode, or an older record of a file that is gone. After a file that the last
    /// commit deleted, it is the deletion itself, whose time is that of the last change.
    Deleted,
    /// In an older record of a file that is still there.
    Older,
}

impl Presence {
    const MARKED: [Self; 4] = [Self::Previous, Self::PreviousDeleted, Self::Deleted, Self::Older];

    /// What follows the name in a body file.
    fn mark(self) -> &'static str {
        match self {
            Self::Live => "",
            Self::Previous => " (previous)",
            Self::PreviousDeleted => " (previous, deleted)",
            Self::Deleted => " (deleted)",
            Self::Older => " (older)",
        }
    }
}

impl fmt::Display for Presence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Live => "live",
            Self::Previous => "previous",
            Self::PreviousDeleted => "previous-deleted",
            Self::Deleted => "deleted",
            Self::Older => "older",
        })
    }
}

record! {
    /// One line of a timeline.
    #[derive(Clone, Debug)]
    pub struct Event {
        /// The path. Files without a confirmed one are under `/$OrphanFiles`, as in the Sleuth Kit.
        path: Vec<u8> => as_slice -> &[u8],
        /// Where the file is.
        presence: Presence,
        /// Its attributes there.
        metadata: Metadata => borrow -> &Metadata,
    }
}

impl Event {
    /// The same event, as one of a volume that is shown as a folder.
    #[must_use]
    pub fn within(self, folder: &str) -> Self {
        let below = self.path.strip_suffix(b"/").unwrap_or(&self.path);
        Self { path: [b"/", folder.as_bytes(), below].concat(), ..self }
    }

    /// The line of a body file, without its newline. In the name, `|`, `%` and all that
    /// [`Escaped`] hides become `\xNN`, and so does a bracket that would pass for a mark.
    pub fn body_line(&self) -> String {
        let mut name =
            Escaped::new(&self.path).to_string().replace('|', r"\x7c").replace('%', r"\x25");
        if Presence::MARKED.iter().any(|presence| name.ends_with(presence.mark())) {
            name = name.replace('(', r"\x28");
        }
        let (file, mark) = (&self.metadata, self.presence.mark());
        let letter = if file.is_file() { 'r' } else { file.file_type().letter() };
        let permissions: String = file.mode_string().chars().skip(1).collect();
        let times = format!(
            "{}|{}|{}|{}",
            file.accessed(),
            file.modified(),
            file.changed(),
            file.created()
        );
        format!(
            "0|{name}{mark}|{}|{letter}/{letter}{permissions}|{}|{}|{}|{times}",
            file.inode(),
            file.uid(),
            file.gid(),
            file.len()
        )
    }
}

/// Hands `each` the live files, then those of the previous snapshot that differ, then older records.
pub fn timeline(
    volume: &Volume,
    each: &mut dyn FnMut(Event) -> ControlFlow<()>,
    damage: &mut dyn FnMut(Error),
) -> Result<()> {
    let reporter = &mut Reporter::new(damage);
    let snapshots = Snapshots::of(volume, reporter)?;
    let old = old_items(&snapshots, reporter);
    let Snapshots { active, previous } = &snapshots;
    let mut run = || {
        let live = |named: &Named| {
            let metadata = active.paths.metadata(named.inode, reporter)?;
            Some(Event { path: named.path.to_vec(), presence: Presence::Live, metadata })
        };
        active.paths.entries.iter().filter_map(live).try_for_each(&mut *each)?;
        if let Some(previous) = previous {
            let differing = |named| previous_event(named, previous, active, reporter);
            let events = previous.paths.entries.iter().filter_map(differing);
            let time = active.volume.superblock().commit_time();
            events.flat_map(|event| with_deletion(event, time)).try_for_each(&mut *each)?;
        }
        old.iter().map(old_event).try_for_each(&mut *each)
    };
    let _ = run();
    Ok(())
}

/// As [`timeline`], for any filesystem. Only QNX6 has more than its live files to show.
///
/// # Errors
///
/// Fails if a snapshot of a QNX6 volume cannot be opened.
pub fn timeline_of_files(
    files: &Files,
    each: &mut dyn FnMut(Event) -> ControlFlow<()>,
    damage: &mut dyn FnMut(Error),
) -> Result<()> {
    if let Some(volume) = files.volume() {
        return timeline(&volume, each, damage);
    }
    let entries = files.walk("/")?.sorted().filter_map(|entry| entry.map_err(&mut *damage).ok());
    let mut events = entries.map(|entry| Event {
        path: entry.path,
        presence: Presence::Live,
        metadata: entry.metadata,
    });
    let _ = events.try_for_each(each);
    Ok(())
}

fn previous_event(
    named: &Named,
    previous: &Side,
    active: &Side,
    reporter: &mut Reporter<'_>,
) -> Option<Event> {
    let metadata = previous.paths.metadata(named.inode, reporter)?;
    let successor = active.paths.inode(&named.path);
    let presence = match active.alive(&metadata, reporter) {
        Some(now) if now == metadata && successor == Some(named.inode) => return None,
        None if active.has_lost(named) => Presence::PreviousDeleted,
        _ => Presence::Previous,
    };
    Some(Event { path: named.path.to_vec(), presence, metadata })
}

/// Follows a file that the last commit deleted with the record that a deleted inode would have.
fn with_deletion(event: Event, time: Timestamp) -> impl Iterator<Item = Event> {
    let deletion = (event.presence == Presence::PreviousDeleted).then(|| {
        let mut deletion = Event { presence: Presence::Deleted, ..event.clone() };
        deletion.metadata.record.delete(time);
        deletion
    });
    [event].into_iter().chain(deletion)
}

fn old_event(item: &Item) -> Event {
    let path = item.path.clone().filter(|_| item.is_name_confirmed);
    Event {
        path: path.unwrap_or_else(|| path::join(b"/$OrphanFiles", &item.name)),
        presence: if item.is_deleted { Presence::Deleted } else { Presence::Older },
        metadata: item.metadata,
    }
}
