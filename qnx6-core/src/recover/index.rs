//! Every path of a snapshot, and which blocks it uses.

use std::collections::BTreeSet;

use crate::read::Bitmap;
use crate::tree::{BitSet, Claims, Place};
use crate::{Error, File, InodeNumber, Metadata, Result, Snapshot, Volume};

#[derive(Debug, Default)]
pub(super) struct Index {
    /// In order of path.
    pub entries: Vec<(Box<[u8]>, InodeNumber)>,
    /// Paths at and below which entries may be missing.
    damaged: BTreeSet<Vec<u8>>,
}

impl Index {
    pub fn new(volume: &Volume, damage: &mut dyn FnMut(Error)) -> Self {
        let mut index = Self::default();
        let mut add = |entry: Result<crate::WalkEntry>| match entry {
            Ok(entry) => index.entries.push((entry.path.into(), entry.metadata.number)),
            Err(error) => {
                index.damaged.insert(error.path().unwrap_or(b"/").to_vec());
                damage(error.within(format_args!("in the {} snapshot", volume.snapshot())));
            }
        };
        match volume.walk("/") {
            Ok(walk) => walk.for_each(add),
            Err(error) => add(Err(error)),
        }
        index.entries.sort_unstable();
        index
    }

    pub fn position(&self, path: &[u8]) -> Option<usize> {
        self.entries.binary_search_by(|entry| (*entry.0).cmp(path)).ok()
    }

    pub fn inode(&self, path: &[u8]) -> Option<InodeNumber> {
        Some(self.entries.get(self.position(path)?)?.1)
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

pub(super) fn parent(path: &[u8]) -> &[u8] {
    match crate::read::path::split(path).0 {
        [dir @ .., b'/'] if !dir.is_empty() => dir,
        _ => b"/",
    }
}

/// The active snapshot, and the previous one if there is one that differs.
pub(super) fn snapshots(volume: &Volume) -> Result<(Volume, Option<Volume>)> {
    let active = volume.with_snapshot(Snapshot::Active)?;
    let differs =
        volume.superblocks().get(Snapshot::Previous).is_ok_and(|it| it != active.superblock());
    let previous = differs.then(|| volume.with_snapshot(Snapshot::Previous)).transpose()?;
    Ok((active, previous))
}

/// The blocks that a snapshot owns or has marked. Neither witness is trusted alone.
pub(super) fn taken_blocks(volume: &Volume, damage: &mut dyn FnMut(Error)) -> BitSet {
    let view = volume.view();
    let mut damage =
        |error: Error| damage(error.within(format_args!("in the {} snapshot", volume.snapshot())));
    let marked = Bitmap::new(&view.blocks, &view.superblock).load(&view.blocks);
    let mut taken = marked.map_err(&mut damage).unwrap_or_default();
    taken.insert_range(0..view.floor.min(view.blocks.present));
    let incomplete = crate::inspect::visit_trees(volume, &mut |_, node| {
        taken.insert_range(node.stored().unwrap_or_default());
    });
    incomplete.into_iter().for_each(damage);
    taken
}

/// Compares the content of files of two snapshots, with a bound on the work.
pub(super) struct Comparer {
    old: (Volume, Claims),
    new: (Volume, Claims),
}

impl Comparer {
    pub fn new(old: &Volume, new: &Volume) -> Self {
        let side = |volume: &Volume| (volume.clone(), Claims::new(&volume.view().blocks));
        Self { old: side(old), new: side(new) }
    }

    pub fn is_same(&mut self, old: &Metadata, new: &Metadata) -> Result<bool> {
        // Blocks are never changed in place, so the same pointers mean the same bytes.
        if old.len() != new.len() || old.root() == new.root() {
            return Ok(old.len() == new.len());
        }
        let open = |(volume, claims): &mut (Volume, Claims), metadata: &Metadata| {
            claims.claim(&volume.view().tree(&metadata.record.root)?)?;
            File::new(volume, *metadata)
        };
        let (old, new) = (open(&mut self.old, old)?, open(&mut self.new, new)?);
        let size = old.volume.block_size();
        let len = size.blocks_for(old.len());
        let (mut old_bytes, mut new_bytes) = (vec![0; size.len()], vec![0; size.len()]);
        let mut index = 0;
        while index < len {
            let most = len.saturating_sub(index);
            let (was, is) = (old.run_at(index, 1), new.run_at(index, 1));
            let step = match (was.place, is.place) {
                (Place::Hole, Place::Hole) => {
                    let tree = |file: &File| {
                        file.volume
                            .view()
                            .tree(&file.metadata().record.root)
                            .map(|it| it.run_at(index, most).count)
                    };
                    tree(&old)?.min(tree(&new)?)
                }
                (Place::Stored(a), Place::Stored(b)) if a == b => 1,
                _ => {
                    let read = old.read_at(&mut old_bytes, size.bytes(index))?;
                    new.read_at(&mut new_bytes, size.bytes(index))?;
                    if old_bytes.get(..read) != new_bytes.get(..read) {
                        return Ok(false);
                    }
                    1
                }
            };
            index = index.saturating_add(step);
        }
        Ok(true)
    }
}
