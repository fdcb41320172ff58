//! One snapshot with all its paths, and which of them damage may hide.

use std::collections::BTreeSet;

use crate::read::Bitmap;
use crate::read::path;
use crate::tree::BitSet;
use crate::{Error, Files, InodeNumber, Metadata, Result, Snapshot, Volume, WalkEntry};

/// Passes damage on to the caller.
pub(super) struct Reporter<'a> {
    damage: &'a mut dyn FnMut(Error),
    has_reported: bool,
}

impl<'a> Reporter<'a> {
    pub fn new(damage: &'a mut dyn FnMut(Error)) -> Self {
        Self { damage, has_reported: false }
    }

    pub fn report(&mut self, error: Error) {
        self.has_reported = true;
        (self.damage)(error);
    }

    pub fn report_in(&mut self, volume: &Volume, error: Error) {
        self.report(error.within(format_args!("in the {} snapshot", volume.snapshot())));
    }

    /// Reports an error that is probably a repeat. It is passed on only if it is the first, so
    /// that the result cannot look complete.
    pub fn survive<T>(&mut self, result: Result<T>) -> Option<T> {
        match result {
            Ok(value) => return Some(value),
            Err(error) if !self.has_reported => self.report(error),
            Err(_) => {}
        }
        None
    }
}

#[derive(Debug)]
pub(super) struct Named {
    pub path: Box<[u8]>,
    pub inode: InodeNumber,
}

/// Every path of a filesystem.
#[derive(Debug)]
pub(super) struct Paths {
    pub files: Files,
    /// In order of path.
    pub entries: Vec<Named>,
    /// Paths at and below which entries may be missing.
    damaged: BTreeSet<Vec<u8>>,
}

/// One snapshot of a QNX6 volume, with its paths.
#[derive(Debug)]
pub(super) struct Side {
    pub volume: Volume,
    pub paths: Paths,
}

impl Side {
    pub fn new(volume: Volume, reporter: &mut Reporter<'_>) -> Self {
        let paths = Paths::of(volume.files(), &mut |error| reporter.report_in(&volume, error));
        Self { volume, paths }
    }

    /// Whether a file of the snapshot before, which is not [alive](Self::alive) here, is deleted.
    /// Without a clock a file that was rewritten looks like a new one, but keeps its path and number.
    pub fn has_lost(&self, old: &Named) -> bool {
        self.paths.inode(&old.path) != Some(old.inode)
    }

    /// The same file in this snapshot, if it is alive here.
    pub fn alive(&self, old: &Metadata, reporter: &mut Reporter<'_>) -> Option<Metadata> {
        let now = reporter.survive(self.volume.view().inode(old.number))?;
        (now.in_use() && now.is_same_file(&old.record)).then(|| Metadata::new(old.number, now))
    }
}

impl Paths {
    pub fn of(files: &Files, damage: &mut dyn FnMut(Error)) -> Self {
        let (mut entries, mut damaged) = (Vec::new(), BTreeSet::new());
        let mut add = |entry: Result<WalkEntry>| match entry {
            Ok(entry) => {
                entries.push(Named { path: entry.path.into(), inode: entry.metadata.number })
            }
            Err(error) => {
                damaged.insert(error.path().unwrap_or(b"/").to_vec());
                damage(error);
            }
        };
        match files.walk("/") {
            Ok(walk) => walk.for_each(add),
            Err(error) => add(Err(error)),
        }
        entries.sort_unstable_by(|left, right| left.path.cmp(&right.path));
        Self { files: files.clone(), entries, damaged }
    }

    pub fn position(&self, path: &[u8]) -> Option<usize> {
        let position = self.entries.partition_point(|entry| *entry.path < *path);
        self.entries.get(position).filter(|entry| *entry.path == *path).map(|_| position)
    }

    pub fn inode(&self, path: &[u8]) -> Option<InodeNumber> {
        Some(self.entries.get(self.position(path)?)?.inode)
    }

    pub fn metadata(&self, inode: InodeNumber, reporter: &mut Reporter<'_>) -> Option<Metadata> {
        reporter.survive(self.files.metadata_of(inode))
    }

    /// Whether a path that is not here may only be hidden by damage.
    pub fn may_hide(&self, mut path: &[u8]) -> bool {
        while !self.damaged.is_empty() {
            if self.damaged.contains(path) {
                return true;
            } else if path == b"/" || self.position(path).is_some() {
                break;
            }
            path = parent(path);
        }
        false
    }
}

/// The active snapshot, and the previous one if there is one that differs.
pub(super) struct Snapshots {
    pub active: Side,
    pub previous: Option<Side>,
}

impl Snapshots {
    pub fn of(volume: &Volume, reporter: &mut Reporter<'_>) -> Result<Self> {
        let active = volume.with_snapshot(Snapshot::Active)?;
        let stored = volume.superblocks().get(Snapshot::Previous);
        let differs = stored.is_ok_and(|previous| previous != active.superblock());
        let previous = differs.then(|| volume.with_snapshot(Snapshot::Previous)).transpose()?;
        let active = Side::new(active, reporter);
        Ok(Self { active, previous: previous.map(|volume| Side::new(volume, reporter)) })
    }

    /// The active one first.
    pub fn sides(&self) -> impl DoubleEndedIterator<Item = &Side> {
        [&self.active].into_iter().chain(&self.previous)
    }
}

pub(super) fn parent(path: &[u8]) -> &[u8] {
    match path::split(path) {
        ([dir @ .., b'/'], _) if !dir.is_empty() => dir,
        _ => b"/",
    }
}

/// The blocks that a snapshot owns or has marked. Either record may be damaged, so both count.
pub(super) fn taken_blocks(volume: &Volume, reporter: &mut Reporter<'_>) -> BitSet {
    let view = volume.view();
    let marked = Bitmap::new(&view.blocks, &view.superblock).load(&view.blocks);
    let mut taken = marked.unwrap_or_else(|error| {
        reporter.report_in(volume, error);
        BitSet::default()
    });
    taken.insert_range(0..view.floor.min(view.blocks.present));
    let mut unreadable = None;
    let incomplete = crate::inspect::visit_trees(volume, &mut |_, node| match node.stored() {
        Some(blocks) => drop(taken.insert_range(blocks)),
        None => unreadable = unreadable.take().or_else(|| node.read_error()),
    });
    for error in incomplete.into_iter().chain(unreadable) {
        reporter.report_in(volume, error);
    }
    taken
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_root_is_its_own_parent() {
        let parents = ["/a/b", "/a", "/"].map(|path| super::parent(path.as_bytes()));
        assert_eq!(parents, [&b"/a"[..], b"/", b"/"]);
    }
}
