//! Compares the previous snapshot with the active one.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::ops::ControlFlow;

use super::index::{Comparer, Index, parent};
use crate::read::path;
use crate::{Error, InodeNumber, Metadata, Result, Snapshot, Volume};

/// The greatest difference that a [`Change`] has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ChangeKind {
    /// Only the active snapshot has the name.
    Added,
    /// Only the previous snapshot has it.
    Removed,
    /// The same inode has another name. Its content or metadata may differ too.
    Renamed,
    /// The bytes differ.
    Content,
    /// Only attributes differ.
    Metadata,
}

impl fmt::Display for ChangeKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Added => "added",
            Self::Removed => "removed",
            Self::Renamed => "renamed",
            Self::Content => "content",
            Self::Metadata => "metadata",
        })
    }
}

record! {
    /// How one path differs between the snapshots.
    #[derive(Clone, Debug)]
    pub struct Change {
        /// The greatest difference.
        kind: ChangeKind,
        /// The path in the active snapshot, or in the previous one if it was removed.
        path: Vec<u8> => as_slice -> &[u8],
        /// The path in the previous snapshot, if that is another.
        old_path: Option<Vec<u8>> => as_deref -> Option<&[u8]>,
        /// The attributes before.
        before: Option<Metadata> => as_ref -> Option<&Metadata>,
        /// The attributes after.
        after: Option<Metadata> => as_ref -> Option<&Metadata>,
        /// What differs: `content`, `inode`, `size`, `mode`, `uid`, `gid`, `links`, `btime`,
        /// `mtime`, `atime` or `ctime`.
        fields: Vec<&'static str> => as_slice -> &[&'static str],
    }
}

/// Positions in the old index and the new.
type Pair = (Option<usize>, Option<usize>);

struct Sides {
    old: (Volume, Index),
    new: (Volume, Index),
}

fn entry((volume, index): &(Volume, Index), position: Option<usize>) -> Option<(&[u8], Metadata)> {
    let (path, number) = index.entries.get(position?)?;
    Some((path, volume.metadata_of(*number).ok()?))
}

/// Hands each change to `each`, in order of path. What lies in a renamed directory is listed only
/// if it changed too. It fails if the volume has no previous snapshot.
pub fn diff(
    volume: &Volume,
    each: &mut dyn FnMut(Change) -> ControlFlow<()>,
    damage: &mut dyn FnMut(Error),
) -> Result<()> {
    let mut side =
        |snapshot| volume.with_snapshot(snapshot).map(|it| (it.clone(), Index::new(&it, damage)));
    let sides = Sides { old: side(Snapshot::Previous)?, new: side(Snapshot::Active)? };
    let mut comparer = Comparer::new(&sides.old.0, &sides.new.0);
    let mut compared = HashMap::new();
    for (old, new) in sides.pairs() {
        let (old, new) = (entry(&sides.old, old), entry(&sides.new, new));
        let mut fields = Vec::new();
        let kind = match (old, new) {
            (None, Some((path, _))) if !sides.old.1.may_hide(path) => ChangeKind::Added,
            (Some((path, _)), None) if !sides.new.1.may_hide(path) => ChangeKind::Removed,
            (Some((old_path, before)), Some((path, after))) => {
                let is_same = before.is_dir()
                    || before.root() == after.root()
                    || *compared.entry((before.number, after.number)).or_insert_with(|| {
                        let compared = comparer.is_same(&before, &after);
                        compared
                            .map_err(|it| damage(it.within("taken as changed").at(path)))
                            .unwrap_or(false)
                    });
                fields = differences(is_same, &before, &after);
                match (sides.is_renamed(old_path, path), is_same) {
                    (true, _) => ChangeKind::Renamed,
                    (_, false) => ChangeKind::Content,
                    _ if fields.is_empty() => continue,
                    _ => ChangeKind::Metadata,
                }
            }
            _ => continue,
        };
        let path = new.or(old).map(|it| it.0).unwrap_or_default().to_vec();
        let old_path = old.map(|it| it.0.to_vec()).filter(|old| *old != path);
        let (before, after) = (old.map(|it| it.1), new.map(|it| it.1));
        if each(Change { kind, path, old_path, before, after, fields }).is_break() {
            break;
        }
    }
    Ok(())
}

fn differences(same_content: bool, a: &Metadata, b: &Metadata) -> Vec<&'static str> {
    let all = [
        ("content", same_content),
        ("inode", a.number == b.number),
        ("size", a.len() == b.len()),
        ("mode", a.mode() == b.mode()),
        ("uid", a.uid() == b.uid()),
        ("gid", a.gid() == b.gid()),
        ("links", a.links() == b.links()),
        ("btime", a.created() == b.created()),
        ("mtime", a.modified() == b.modified()),
        ("atime", a.accessed() == b.accessed()),
        ("ctime", a.changed() == b.changed()),
    ];
    all.into_iter().filter(|(_, same)| !same).map(|(name, _)| name).collect()
}

impl Sides {
    /// Whether the entry itself moved, and not just a directory above it.
    fn is_renamed(&self, old: &[u8], new: &[u8]) -> bool {
        old != new
            && (path::split(old).1 != path::split(new).1
                || self.old.1.inode(parent(old)) != self.new.1.inode(parent(new)))
    }

    /// Pairs the same file at the same path, then the same file elsewhere, then the same path.
    fn pairs(&self) -> Vec<Pair> {
        let (old, new) = (&self.old.1, &self.new.1);
        let both = |a, b| {
            entry(&self.old, Some(a)).zip(entry(&self.new, Some(b))).map(|(a, b)| (a.1, b.1))
        };
        let is_same_file = |a, b| {
            both(a, b)
                .is_some_and(|(a, b)| a.number == b.number && a.record.is_same_file(&b.record))
        };
        let mut partners: Vec<Option<usize>> = (0..)
            .zip(&new.entries)
            .map(|(b, (path, _))| old.position(path).filter(|&a| is_same_file(a, b)))
            .collect();
        let mut is_paired = vec![false; old.entries.len()];
        let pair = |is_paired: &mut [bool], a: usize| {
            is_paired.get_mut(a).is_some_and(|it| !std::mem::replace(it, true))
        };
        partners.iter().flatten().for_each(|&a| _ = pair(&mut is_paired, a));

        let mut left: BTreeMap<InodeNumber, Vec<usize>> = BTreeMap::new();
        for (a, (entry, _)) in
            old.entries.iter().zip(&is_paired).enumerate().rev().filter(|it| !it.1.1)
        {
            left.entry(entry.1).or_default().push(a);
        }
        for (b, (partner, entry)) in
            partners.iter_mut().zip(&new.entries).enumerate().filter(|it| it.1.0.is_none())
        {
            let moved = left.get_mut(&entry.1).and_then(|it| it.pop_if(|a| is_same_file(*a, b)));
            *partner = moved.filter(|&a| pair(&mut is_paired, a));
        }
        for (b, (partner, entry)) in
            partners.iter_mut().zip(&new.entries).enumerate().filter(|it| it.1.0.is_none())
        {
            let same_type =
                |&a: &usize| both(a, b).is_some_and(|(a, b)| a.file_type() == b.file_type());
            *partner =
                old.position(&entry.0).filter(same_type).filter(|&a| pair(&mut is_paired, a));
        }

        let removed = is_paired
            .iter()
            .enumerate()
            .filter(|(_, paired)| !**paired)
            .map(|(a, _)| (Some(a), None));
        let mut pairs: Vec<Pair> =
            removed.chain(partners.into_iter().zip((0..).map(Some))).collect();
        pairs.sort_by_key(|&(a, b)| {
            b.and_then(|b| new.entries.get(b)).or_else(|| old.entries.get(a?)).map(|it| &it.0)
        });
        pairs
    }
}
