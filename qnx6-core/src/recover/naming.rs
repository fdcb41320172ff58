//! Gives old records the names that old directories have for them.
//!
//! An entry holds only a number, and numbers are used again. So it names a record only if that file
//! was alive when the directory was as its record shows it. Directories are reached through inode
//! records alone; free space is never searched for entries.

use std::collections::{HashMap, HashSet};

use super::contest::is_credible;
use super::item::Item;
use super::long_names::{EntryPosition, LongNames, OldName};
use super::side::{Reporter, Snapshots};
use crate::count::Budget;
use crate::format::entry;
use crate::read::path;
use crate::span::Span;
use crate::{InodeNumber, Metadata, Timestamp, limits};

/// What the paths of old files may add up to, as a multiple of the volume's size.
const PATH_BYTES_PER_BYTE: u64 = 2;

/// One file, whichever of its records is meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Life {
    number: InodeNumber,
    born: Timestamp,
}

impl Life {
    fn of(metadata: &Metadata) -> Self {
        Self { number: metadata.number, born: metadata.created() }
    }
}

/// An entry that an old directory had for a file.
struct Sighting {
    directory: Metadata,
    name: OldName,
}

struct Path {
    bytes: Vec<u8>,
    /// Whether it starts at the volume's root, and not at a directory without a name.
    is_rooted: bool,
    is_confirmed: bool,
}

pub(super) struct Namer<'a, 'r> {
    snapshots: &'a Snapshots,
    reporter: &'a mut Reporter<'r>,
    /// The path of each inode, in the order of [`Snapshots::sides`].
    live_paths: Vec<HashMap<InodeNumber, &'a [u8]>>,
    sightings: HashMap<Life, Sighting>,
    path_bytes: Budget,
}

impl<'a, 'r> Namer<'a, 'r> {
    pub fn new(snapshots: &'a Snapshots, reporter: &'a mut Reporter<'r>, items: &[Item]) -> Self {
        let wanted: HashSet<InodeNumber> = items.iter().map(|item| item.metadata.number).collect();
        let live_paths = snapshots.sides().map(|side| {
            let mut paths = HashMap::new();
            for named in side.paths.entries.iter().filter(|named| wanted.contains(&named.inode)) {
                paths.entry(named.inode).or_insert(&*named.path);
            }
            paths
        });
        let capacity = snapshots.active.volume.capacity();
        Self {
            snapshots,
            reporter,
            live_paths: live_paths.collect(),
            sightings: HashMap::new(),
            path_bytes: Budget::new(capacity.saturating_mul(PATH_BYTES_PER_BYTE)),
        }
    }

    /// Reads the old directories among `items`, which are in order of number.
    pub fn read_directories(&mut self, items: &[Item], long_names: &mut LongNames<'_>) {
        let order = self.snapshots.active.volume.view().order();
        for directory in items.iter().filter(|item| item.metadata.is_dir()) {
            for (offset, block) in self.own_blocks(directory) {
                let Ok(first_slot) = entry::slot_at(offset) else { break };
                for (slot, raw) in (first_slot..).zip(block.as_chunks().0) {
                    let (number, name) = entry::decode(raw, order);
                    let position = EntryPosition { directory: directory.metadata.number, slot };
                    if let Some(life) = self.alive_in(&directory.metadata, number, items)
                        && let Some(name) = long_names.of(position, name, self.reporter)
                        && entry::is_legal_name(&name.bytes)
                    {
                        self.note(life, Sighting { directory: directory.metadata, name });
                    }
                }
            }
        }
    }

    /// The latest name counts.
    fn note(&mut self, life: Life, sighting: Sighting) {
        let is_later = |known: &Sighting| known.directory.changed() < sighting.directory.changed();
        if self.sightings.get(&life).is_none_or(is_later) {
            self.sightings.insert(life, sighting);
        }
    }

    /// The blocks of an old directory that nothing else has claimed, each with its offset.
    fn own_blocks(&mut self, directory: &Item) -> Vec<(u64, Vec<u8>)> {
        let is_possible =
            |file: &&crate::File| file.len() <= file.files.capacity().min(limits::DIRECTORY_BYTES);
        let Some(file) = directory.file.as_ref().filter(is_possible) else { return Vec::new() };
        let volume = &self.snapshots.active.volume;
        let (size, order) = (volume.block_size(), volume.view().order());
        let contested: Vec<Span> = directory.contested.iter().cloned().map(Span::from).collect();
        let stored = file.extents().filter(|extent| extent.block.is_some());
        let places =
            stored.flat_map(|extent| Span::from(extent.range()).pieces(size.get().ilog2()));
        let mut blocks = Vec::new();
        for place in places.filter(|place| place.first_overlap(&contested).is_none()) {
            let mut block = vec![0; size.len()];
            if self.reporter.survive(file.read_at(&mut block, place.start())).is_none() {
                continue;
            }
            let (entries, _) = block.as_chunks();
            let dot = entries.first().map(|raw| entry::decode(raw, order));
            let starts_itself = dot == Some((directory.metadata.number, entry::Name::Short(b".")));
            let starts_another = matches!(dot, Some((_, entry::Name::Short(b"."))));
            let is_directory = entries.iter().all(|raw| {
                let (number, name) = entry::decode(raw, order);
                number.get() <= volume.superblock().inodes
                    && !matches!(name, entry::Name::BadLength(_))
            });
            if is_directory && if place.start() == 0 { starts_itself } else { !starts_another } {
                blocks.push((place.start(), block));
            }
        }
        blocks
    }

    /// The old file that had a number when a directory was as its record shows it.
    fn alive_in(
        &mut self,
        directory: &Metadata,
        number: InodeNumber,
        items: &[Item],
    ) -> Option<Life> {
        let from = items.partition_point(|item| item.metadata.number < number);
        let same_number =
            items.get(from..)?.iter().take_while(|item| item.metadata.number == number);
        let mut records: Vec<Metadata> = same_number.map(|item| item.metadata).collect();
        if records.is_empty() {
            return None;
        }
        for side in self.snapshots.sides() {
            let record = self.reporter.survive(side.volume.view().inode(number))?;
            records.extend(record.in_use().then(|| Metadata::new(number, record)));
        }
        // A deleted directory's entries are from just before its time.
        let (time, is_deleted) = (directory.changed(), !directory.record.in_use());
        records
            .retain(|record| record.created() < time || (record.created() == time && !is_deleted));
        let latest = *records.iter().max_by_key(|record| record.created())?;
        let mut peers = records.iter().filter(|record| record.created() == latest.created());
        let is_sure = peers.all(|peer| {
            let had_died = !peer.record.in_use() && peer.changed() < time;
            peer.record.is_same_file(&latest.record) && !had_died
        });
        is_sure.then(|| Life::of(&latest))
    }

    /// Whether the times can order this volume's commits: it has fewer of them than seconds.
    fn trusts_clock(&self, directory: &Metadata) -> bool {
        let active = self.snapshots.active.volume.superblock();
        let age = active.commit_time.get().checked_sub(active.format_time.get());
        is_credible(directory.changed(), active)
            && age.is_some_and(|age| u64::from(age) >= active.serial)
    }

    fn live_path(&mut self, metadata: &Metadata) -> Option<&'a [u8]> {
        let mut sides = self.snapshots.sides().zip(&self.live_paths);
        sides.find_map(|(side, paths)| {
            let path = *paths.get(&metadata.number)?;
            side.alive(metadata, self.reporter).map(|_| path)
        })
    }

    fn path_of(&mut self, metadata: &Metadata) -> Option<Path> {
        let (mut current, mut is_confirmed) = (*metadata, true);
        let mut names = Vec::new();
        let top = loop {
            if let Some(path) = self.live_path(&current) {
                break Some(path);
            }
            let Some(Sighting { directory, name }) = self.sightings.get(&Life::of(&current)) else {
                break None;
            };
            if names.len() >= limits::DEPTH || !self.path_bytes.spend(name.bytes.len() as u64) {
                return None;
            }
            is_confirmed &= name.is_confirmed && self.trusts_clock(directory);
            names.push(name.bytes.clone());
            current = *directory;
        };
        let start = match top {
            Some(path) => path.to_vec(),
            None if names.is_empty() => return None,
            None => format!("inode-{}", current.number).into_bytes(),
        };
        let bytes = names.iter().rev().fold(start, |above, name| path::join(&above, name));
        let is_affordable = self.path_bytes.spend(bytes.len() as u64);
        is_affordable.then_some(Path { bytes, is_rooted: top.is_some(), is_confirmed })
    }

    /// Gives each item its path, where that is known, and a name that no other has.
    pub fn name(&mut self, items: &mut [Item]) {
        for item in items.iter_mut() {
            if let Some(Path { bytes, is_rooted, is_confirmed }) = self.path_of(&item.metadata) {
                item.name = bytes.strip_prefix(b"/").unwrap_or(&bytes).to_vec();
                item.path = is_rooted.then_some(bytes);
                (item.has_name, item.is_name_confirmed) = (true, is_confirmed);
            }
        }
        make_unique(items);
    }
}

/// Several old files can have had one path, and a file that of a directory.
pub(super) fn make_unique(items: &mut [Item]) {
    let mut sorted: Vec<(&str, Vec<u8>)> =
        items.iter().map(|item| (item.folder(), item.name.clone())).collect();
    sorted.sort_unstable();
    let is_above_another = |folder: &str, name: &[u8]| {
        let below = [name, b"/"].concat();
        let next = sorted.partition_point(|(other, path)| (*other, path) < (folder, &below));
        sorted.get(next).is_some_and(|(other, path)| *other == folder && path.starts_with(&below))
    };
    let mut used = HashSet::new();
    for item in items {
        let is_in_the_way =
            |name: &[u8]| !item.metadata.is_dir() && is_above_another(item.folder(), name);
        let mut name = item.name.clone();
        let suffix = format!(".inode-{}", item.metadata.number);
        while is_in_the_way(&name) || !used.insert((item.folder(), name.clone())) {
            name.extend(suffix.bytes());
        }
        item.name = name;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Inode;
    use crate::recover::Source;

    #[test]
    fn no_two_files_get_one_name_and_none_that_of_a_folder() {
        let item = |(number, name): (u32, &str)| {
            let record = Inode::new(0o100_644, 1, Timestamp::new(0));
            let item = Item::new(Metadata::new(InodeNumber::new(number), record), Source::Twin);
            Item { name: name.into(), ..item }
        };
        let mut items = [(3, "a"), (4, "a/b"), (5, "a/b"), (6, "a b")].map(item);
        make_unique(&mut items);
        let names = items.map(|item| String::from_utf8(item.name).unwrap());
        assert_eq!(names, ["a.inode-3", "a/b", "a/b.inode-5", "a b"]);
    }
}
