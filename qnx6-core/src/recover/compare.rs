//! Compares two volumes by path and content, whatever their geometries.
//!
//! What only says where or when a copy was made, such as an inode's number, is no difference. A name
//! that damage may hide is never called added or removed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use super::change::{Change, ChangeKind, Sameness};
use super::content::{Comparer, Relation};
use super::moves;
use super::side::{Paths, Reporter};
use crate::{Error, Files, Kind, Metadata, Volume};

/// Whether [`compare`] counts a file's times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Times {
    /// They differ between any two builds of a firmware.
    Ignored,
    /// They tell what happened between two acquisitions of one disk.
    Compared,
}

/// As [`compare_files`], for two QNX6 volumes.
pub fn compare(
    old: Option<&Volume>,
    new: Option<&Volume>,
    times: Times,
    each: &mut dyn FnMut(Change) -> ControlFlow<()>,
    damage: &mut dyn FnMut(Error),
) {
    compare_files(old.map(Volume::files), new.map(Volume::files), times, each, damage);
}

/// Hands each difference to `each`, in order of path. A side that is `None` has no files.
///
/// Against a folder of the host, owners, link counts and all times but `mtime` are not compared.
pub fn compare_files(
    old: Option<&Files>,
    new: Option<&Files>,
    times: Times,
    each: &mut dyn FnMut(Change) -> ControlFlow<()>,
    damage: &mut dyn FnMut(Error),
) {
    let mut side = |files: Option<&Files>, which: &str| {
        let mut labelled =
            |error: Error| damage(error.within(format_args!("in the {which} image")));
        files.map(|files| Paths::of(files, &mut labelled))
    };
    let sides = [side(old, "first"), side(new, "second")];
    let reporter = &mut Reporter::new(damage);
    let mut comparer = old.zip(new).map(|(old, new)| Comparer::new(old, new, Relation::Unrelated));
    let entries = sides.iter().flatten().flat_map(|side| &side.entries);
    let paths: BTreeSet<&[u8]> = entries.map(|entry| &*entry.path).collect();
    let moved_from = match &sides {
        [Some(old), Some(new)] => moves::find(old, new),
        _ => BTreeMap::new(),
    };
    let origins: BTreeSet<&[u8]> = moved_from.values().copied().collect();
    let changes = paths.into_iter().filter(|path| !origins.contains(path)).flat_map(|path| {
        let ([old, new], old_path) = (&sides, moved_from.get(path).copied());
        let old = look_up(old.as_ref(), old_path.unwrap_or(path), reporter);
        let changes = match [old, look_up(new.as_ref(), path, reporter)] {
            [Found::File(before), Found::File(after)] if old_path.is_some() => {
                let change = Change::between(path, before, after, Sameness::Same);
                let fields = essential(change.clone(), times).map(|change| change.fields);
                let (old_path, fields) = (old_path.map(Vec::from), fields.unwrap_or_default());
                [Some(Change { kind: ChangeKind::Moved, old_path, fields, ..change }), None]
            }
            [Found::File(before), Found::File(after)]
                if before.file_type() == after.file_type() =>
            {
                let judge =
                    |comparer: &mut Comparer| comparer.judge(path, &before, &after, reporter);
                let content = comparer.as_mut().map(judge);
                let change = content.map(|content| Change::between(path, before, after, content));
                [change.and_then(|change| essential(change, times)), None]
            }
            [Found::Unknown, _] | [_, Found::Unknown] => [None, None],
            [before, after] => [
                before.file().map(|before| Change::removed(path, before)),
                after.file().map(|after| Change::added(path, after)),
            ],
        };
        changes.into_iter().flatten()
    });
    let is_folder = |side: Option<&Files>| side.is_some_and(|files| files.kind() == Kind::Folder);
    let has_folder = is_folder(old) || is_folder(new);
    let mut changes = changes
        .filter_map(|change| if has_folder { shown_by_folder(change) } else { Some(change) });
    let _ = changes.try_for_each(each);
}

enum Found {
    File(Metadata),
    Absent,
    Unknown,
}

impl Found {
    fn file(self) -> Option<Metadata> {
        if let Self::File(metadata) = self { Some(metadata) } else { None }
    }
}

fn look_up(side: Option<&Paths>, path: &[u8], reporter: &mut Reporter<'_>) -> Found {
    let Some(side) = side else { return Found::Absent };
    match side.inode(path) {
        Some(inode) => side.metadata(inode, reporter).map_or(Found::Unknown, Found::File),
        None if side.may_hide(path) => Found::Unknown,
        None => Found::Absent,
    }
}

/// The change without what follows from the geometry, if anything is left.
fn essential(mut change: Change, times: Times) -> Option<Change> {
    let is_dir = change.after.is_some_and(|after| after.is_dir());
    change.fields.retain(|&field| match field {
        "inode" => false,
        "size" | "links" => !is_dir,
        "btime" | "mtime" | "atime" | "ctime" => times == Times::Compared,
        _ => true,
    });
    (!change.fields.is_empty()).then_some(change)
}

/// The change without what a folder of the host does not keep, if anything is left.
fn shown_by_folder(mut change: Change) -> Option<Change> {
    let is_boot_folder = change.path == b"/.boot" && change.fields.is_empty();
    if change.path == b"/" || is_boot_folder {
        return None;
    } else if change.fields.is_empty() {
        return Some(change);
    }
    let has_mode = cfg!(unix) && !change.after.is_some_and(|after| after.is_symlink());
    change.fields.retain(|&field| match field {
        "content" | "size" | "mtime" => true,
        "mode" => has_mode,
        _ => false,
    });
    (!change.fields.is_empty() || change.kind == ChangeKind::Moved).then_some(change)
}
