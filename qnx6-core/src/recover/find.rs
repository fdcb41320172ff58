//! Finds what is no longer in the live tree.

use std::collections::BTreeMap;

use super::assess::Assessor;
use super::index::{Comparer, Index, snapshots, taken_blocks};
use super::names::{self, RemovedName};
use super::{Item, Source, Verdict};
use crate::format::Inode;
use crate::read::listing::Listing;
use crate::read::path;
use crate::tree::BitSet;
use crate::{Error, FileType, InodeNumber, Metadata, Result, Volume};

record! {
    /// All that a volume still knows of files that are gone.
    #[derive(Clone, Debug)]
    pub struct Recovery {
        /// Those of the previous snapshot in order of path, then deleted inodes in order of number.
        items: Vec<Item> => as_slice -> &[Item],
        /// Names in removed directory entries. Nothing joins them to content.
        names: Vec<RemovedName> => as_slice -> &[RemovedName],
    }
}

/// The same file in a snapshot, if it is alive there.
pub(super) fn alive(volume: &Volume, old: &Metadata) -> Option<Metadata> {
    volume.metadata_of(old.number).ok().filter(|now| now.record.is_same_file(&old.record))
}

/// Lists deleted files and older versions, whichever snapshot `volume` is. It reads their content
/// once, so that each verdict holds.
pub fn find(volume: &Volume, damage: &mut dyn FnMut(Error)) -> Result<Recovery> {
    let mut recovery = list(volume, damage)?;
    recovery.items.iter_mut().for_each(Item::verify);
    Ok(recovery)
}

/// As [`find`], without reading the content.
pub(super) fn list(volume: &Volume, damage: &mut dyn FnMut(Error)) -> Result<Recovery> {
    let (active, previous) = snapshots(volume)?;
    let live = Index::new(&active, damage);
    let mut taken = taken_blocks(&active, damage);
    let mut assessor = Assessor::new(&active);
    let mut items = Vec::new();
    let previous = previous.map(|volume| (Index::new(&volume, damage), volume));
    if let Some((index, previous)) = &previous {
        let (mut comparer, mut seen) = (Comparer::new(previous, &active), BitSet::default());
        for (path, number) in index.entries.iter().filter(|(_, number)| seen.insert(number.0)) {
            let Ok(old) = previous.metadata_of(*number) else { continue };
            let later = alive(&active, &old);
            if later
                .is_some_and(|now| old.is_dir() || comparer.is_same(&old, &now).unwrap_or(false))
            {
                continue;
            }
            let mut item = assessor.assess(previous, old, Source::Previous, &taken, later.as_ref());
            item.is_deleted = later.is_none() && live.position(path).is_none();
            item.name = path.strip_prefix(b"/").unwrap_or(path).to_vec();
            item.path = Some(path.to_vec());
            items.push(item);
        }
        taken.union(&taken_blocks(previous, damage));
    }

    let old_volume = previous.as_ref().map(|it| &it.1);
    let mut deleted = Vec::new();
    for (metadata, suffix) in deleted_inodes(&active, old_volume, damage) {
        // One that was changed and then deleted within the last commit shares with its old self.
        let earlier = old_volume.and_then(|volume| alive(volume, &metadata));
        if earlier.is_none_or(|it| it.root() != metadata.root() && !metadata.is_empty()) {
            let mut item =
                assessor.assess(&active, metadata, Source::DeletedInode, &taken, earlier.as_ref());
            item.name = format!("inode-{}{suffix}", metadata.number).into_bytes();
            deleted.push(item);
        }
    }
    deleted.iter_mut().for_each(|item| assessor.mark_contested(item));
    name_from_directories(&active, &mut deleted);
    items.append(&mut deleted);
    let names = names::removed(&active, &live, previous.as_ref());
    Ok(Recovery { items, names })
}

/// The deleted inodes of both tables, each with what keeps its name apart.
fn deleted_inodes(
    active: &Volume,
    previous: Option<&Volume>,
    damage: &mut dyn FnMut(Error),
) -> Vec<(Metadata, &'static str)> {
    let is_deleted = |inode: &Inode| !inode.in_use() && inode.file_type() != FileType::Unknown;
    let mut found = Vec::new();
    for (volume, suffix) in [(Some(active), ""), (previous, ".earlier")] {
        let Some(volume) = volume else { continue };
        let scanned = volume.view().scan_inodes(&mut |number, inode| {
            if is_deleted(inode)
                && (suffix.is_empty() || active.view().inode(number).ok() != Some(*inode))
            {
                found.push((Metadata::new(number, *inode), suffix));
            }
        });
        scanned.unwrap_or_else(&mut *damage);
    }
    found.sort_by_key(|(metadata, _)| metadata.number);
    found
}

/// Names deleted inodes by the entries of deleted directories, where nothing speaks against it:
/// the directory's blocks have no other claimant, no other entry names the inode, and the inode
/// was born before the directory's end, so that it is not a later file under the same number.
fn name_from_directories(volume: &Volume, items: &mut [Item]) {
    let mut names: BTreeMap<InodeNumber, Option<(Vec<u8>, crate::Timestamp)>> = BTreeMap::new();
    let is_witness = |it: &&Item| it.metadata.is_dir() && it.verdict == Verdict::Free;
    let is_deleted =
        |number| items.binary_search_by_key(&number, |item| item.metadata.number).is_ok();
    for dir in items.iter().filter(is_witness) {
        let listing = Listing::load(volume.view(), dir.metadata.number, &dir.metadata.record);
        let Ok(listing) = listing else { continue };
        if listing.entries.iter().any(|it| it.state == crate::read::listing::State::BadDots) {
            continue;
        }
        // A long name's slot was freed with its file, and may hold another name by now.
        for entry in listing.live_entries().filter(|it| it.long().is_none() && is_deleted(it.inode))
        {
            let name = path::join(&dir.name, listing.name(entry));
            names
                .entry(entry.inode)
                .and_modify(|it| *it = None)
                .or_insert(Some((name, dir.metadata.changed())));
        }
    }
    for item in items.iter_mut().filter(|item| !item.metadata.is_dir()) {
        if let Some(named) = names.get_mut(&item.metadata.number)
            && let Some((name, _)) = named.take_if(|(_, end)| {
                item.metadata.created() < *end && item.metadata.changed() >= *end
            })
        {
            item.name = name;
        }
    }
}
