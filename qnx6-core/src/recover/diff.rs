//! Compares the previous snapshot with the active one.
//!
//! Files are followed by their inodes, so a move is no removal. A name that damage may hide is never
//! called added or removed.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use super::change::{Change, ChangeKind};
use super::content::{Comparer, Relation};
use super::side::{Named, Reporter, Side, parent};
use crate::read::path;
use crate::{Error, InodeNumber, Metadata, Result, Snapshot, Volume};

/// The entries of both snapshots that stand for one name.
#[derive(Clone, Copy)]
struct Pair<'a> {
    old: Option<&'a Named>,
    new: Option<&'a Named>,
}

struct Sides {
    old: Side,
    new: Side,
}

/// Hands each change to `each`, in order of path. What lies in a renamed directory is listed only
/// if it changed too. It fails if the volume has no previous snapshot.
pub fn diff(
    volume: &Volume,
    each: &mut dyn FnMut(Change) -> ControlFlow<()>,
    damage: &mut dyn FnMut(Error),
) -> Result<()> {
    let reporter = &mut Reporter::new(damage);
    let old = Side::new(volume.with_snapshot(Snapshot::Previous)?, reporter);
    let new = Side::new(volume.with_snapshot(Snapshot::Active)?, reporter);
    let mut comparer = Comparer::new(old.volume.files(), new.volume.files(), Relation::Snapshots);
    let sides = Sides { old, new };
    let pairs = sides.pairs(reporter).into_iter();
    let _ = pairs.filter_map(|pair| sides.change(pair, &mut comparer, reporter)).try_for_each(each);
    Ok(())
}

impl Sides {
    fn change(
        &self,
        pair: Pair<'_>,
        comparer: &mut Comparer,
        reporter: &mut Reporter<'_>,
    ) -> Option<Change> {
        match (pair.old, pair.new) {
            (None, Some(new)) if !self.old.paths.may_hide(&new.path) => {
                Some(Change::added(&new.path, self.new.paths.metadata(new.inode, reporter)?))
            }
            (Some(old), None) if !self.new.paths.may_hide(&old.path) => {
                Some(Change::removed(&old.path, self.old.paths.metadata(old.inode, reporter)?))
            }
            (Some(old), Some(new)) => {
                let [before, after] = self.both(old, new, reporter)?;
                let content = comparer.judge(&new.path, &before, &after, reporter);
                let mut change = Change::between(&new.path, before, after, content);
                change.old_path = (old.path != new.path).then(|| old.path.to_vec());
                if self.is_renamed(&old.path, &new.path) {
                    change.kind = ChangeKind::Renamed;
                } else if change.fields.is_empty() {
                    return None;
                }
                Some(change)
            }
            _ => None,
        }
    }

    fn both(&self, old: &Named, new: &Named, reporter: &mut Reporter<'_>) -> Option<[Metadata; 2]> {
        Some([
            self.old.paths.metadata(old.inode, reporter)?,
            self.new.paths.metadata(new.inode, reporter)?,
        ])
    }

    fn is_same_file(&self, old: &Named, new: &Named, reporter: &mut Reporter<'_>) -> bool {
        old.inode == new.inode
            && self
                .both(old, new, reporter)
                .is_some_and(|[old, new]| old.record.is_same_file(&new.record))
    }

    /// Whether the entry itself moved, and not just a directory above it.
    fn is_renamed(&self, old: &[u8], new: &[u8]) -> bool {
        old != new
            && (path::file_name(old) != path::file_name(new)
                || self.old.paths.inode(parent(old)) != self.new.paths.inode(parent(new)))
    }

    /// Pairs the same file at the same path, then the same file elsewhere, then the same path.
    fn pairs(&self, reporter: &mut Reporter<'_>) -> Vec<Pair<'_>> {
        let mut unpaired: Vec<Option<&Named>> = self.old.paths.entries.iter().map(Some).collect();
        let mut pairs: Vec<Pair<'_>> = Vec::new();
        for new in &self.new.paths.entries {
            let namesake =
                self.old.paths.position(&new.path).and_then(|position| unpaired.get_mut(position));
            let old =
                namesake.and_then(|old| old.take_if(|old| self.is_same_file(old, new, reporter)));
            pairs.push(Pair { old, new: Some(new) });
        }

        let mut by_inode: BTreeMap<InodeNumber, Vec<usize>> = BTreeMap::new();
        for (position, old) in unpaired.iter().enumerate().rev() {
            old.inspect(|old| by_inode.entry(old.inode).or_default().push(position));
        }
        for pair in &mut pairs {
            if let Pair { old: None, new: Some(new) } = *pair
                && let Some(position) = by_inode.get_mut(&new.inode).and_then(Vec::pop)
                && let Some(moved) = unpaired.get_mut(position)
            {
                pair.old = moved.take_if(|old| self.is_same_file(old, new, reporter));
            }
        }

        for pair in &mut pairs {
            if let Pair { old: None, new: Some(new) } = *pair
                && let Some(position) = self.old.paths.position(&new.path)
                && let Some(replaced) = unpaired.get_mut(position)
            {
                pair.old = replaced.take_if(|old| {
                    let both = self.both(old, new, reporter);
                    both.is_some_and(|[old, new]| old.file_type() == new.file_type())
                });
            }
        }

        pairs.extend(unpaired.into_iter().flatten().map(|old| Pair { old: Some(old), new: None }));
        // At one path, what was removed comes before what was added.
        pairs.sort_by_key(|pair| {
            (pair.new.or(pair.old).map(|entry| &entry.path), pair.new.is_some())
        });
        pairs
    }
}
