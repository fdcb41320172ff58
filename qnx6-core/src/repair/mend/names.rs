//! Goes through every directory for the inodes that its entries still name, and for the names
//! that it has lost.
//!
//! A removed entry keeps its name. So a name of the previous snapshot was lost to damage, rather
//! than removed, only if its slot is now blank, garbage or unreachable.

use super::LostName;
use super::records::{Mender, Older};
use crate::format::{BlockNumber, Inode, InodeNumber, Root, entry};
use crate::passes::inodes::Known;
use crate::read::listing::{Entry, Listing, State};
use crate::repair::{Origin, Restoration};
use crate::tree::{BitSet, RunLocation};

/// A directory, and its entries in the previous snapshot.
struct Directory {
    number: InodeNumber,
    before: Option<Listing>,
}

impl Directory {
    fn named_before(&self, name: &[u8]) -> Option<InodeNumber> {
        Some(self.before.as_ref()?.find(name)?.inode)
    }
}

impl Mender<'_> {
    pub(super) fn directory(&mut self, number: InodeNumber) {
        self.replace_if_it_names_free_blocks(number);
        let Some(record) = self.record(number) else { return };
        let dir = Directory { number, before: self.copies.previous_listing(number, &record) };
        if let Some(older) = self.emptied.remove(&number) {
            return self.refill(&dir, older);
        }
        let listing = self.entries(number, &record);
        for entry in listing.live_entries() {
            let named_before = dir.named_before(listing.name(entry));
            if named_before == Some(entry.inode) && self.is_absent(entry.inode) {
                self.restore_named(entry.inode, named_before);
            } else {
                self.mend_target(entry.inode, named_before);
            }
        }
        let Some(before) = &dir.before else { return };
        let sound = self.sound_slots(&listing);
        let is_size_sound = !self.scan.corrected.contains_key(&number);
        for old in before.sound_entries() {
            let name = before.name(old);
            let was_cut_off = is_size_sound && entry::offset(old.slot) >= record.root.size;
            match self.wrong_entry(&listing, &sound, old, name) {
                Some(slot) if self.offer(&dir, name, old, Origin::Previous) => {
                    self.mends.displaced.push((number, slot))
                }
                None if !sound.contains(old.slot) && !was_cut_off => {
                    _ = self.offer(&dir, name, old, Origin::Previous)
                }
                None if listing.find(name).is_none() && self.lacks_link(old.inode) => {
                    self.doubtful_removals.push(LostName {
                        dir: number,
                        name: name.to_vec(),
                        inode: old.inode,
                        long: old.long(),
                        is_current: false,
                    });
                }
                _ => {}
            }
        }
    }

    /// Whether a file of both snapshots has fewer names than it counts.
    fn lacks_link(&self, number: InodeNumber) -> bool {
        let is_short = |known: Known| {
            if known.is_dir {
                known.parent().is_none()
            } else {
                known.found < u32::from(known.links)
            }
        };
        let records = || self.record(number).zip(self.copies.previous_record(number));
        self.scan.known(number).is_some_and(is_short)
            && records().is_some_and(|(now, before)| now.has_birth_of(&before))
    }

    /// What can be read of a directory. The check has reported the rest.
    fn entries(&mut self, number: InodeNumber, record: &Inode) -> Listing {
        let claimed = self.view.directory_tree(record).and_then(|tree| self.listed.claim(&tree));
        claimed
            .and_then(|_| Listing::load(self.view, number, record))
            .unwrap_or_else(|_| Listing::default())
    }

    fn mend_target(&mut self, number: InodeNumber, named_before: Option<InodeNumber>) {
        if self.is_lost(number) {
            self.restore_named(number, named_before);
        } else {
            self.mend_content(number, named_before);
        }
    }

    /// The slots that hold a removed entry, or a live one with nothing wrong.
    fn sound_slots(&self, listing: &Listing) -> BitSet {
        let mut sound = BitSet::default();
        let is_in_use =
            |number| self.scan.known(number).is_some() || self.mends.records.contains_key(&number);
        let live =
            listing.sound_entries().filter(|entry| is_in_use(entry.inode)).map(|entry| entry.slot);
        live.chain(listing.removed.iter().copied()).for_each(|slot| _ = sound.insert(slot));

        sound
    }

    /// The slot of a live entry that is a damaged form of an older one: its name fails its
    /// checksum, or it names a file that has too many names while the older one's has too few.
    fn wrong_entry(
        &self,
        listing: &Listing,
        sound: &BitSet,
        old: &Entry,
        name: &[u8],
    ) -> Option<u32> {
        let Some(now) = listing.find(name) else {
            let in_slot = listing
                .entries
                .get(listing.entries.partition_point(|entry| entry.slot < old.slot))?;
            let is_misnamed =
                (in_slot.slot, in_slot.inode, in_slot.state) == (old.slot, old.inode, State::Live);
            return (is_misnamed && !sound.contains(old.slot)).then_some(old.slot);
        };
        let (named, lacks_name) = (self.scan.known(now.inode)?, self.lacks_link(old.inode));
        let has_too_many = if named.is_dir {
            named.slot != now.slot
        } else {
            named.found > u32::from(named.links)
        };
        (now.inode != old.inode && lacks_name && has_too_many).then_some(now.slot)
    }

    /// Notes a name for a directory if its file is there or can be restored, and says whether it did.
    fn offer(&mut self, dir: &Directory, name: &[u8], entry: &Entry, origin: Origin) -> bool {
        let is_current = origin == Origin::Remnant;
        // Only the count of inodes shows whether the last commit deleted a file or changed it.
        if is_current || self.lacks_inodes {
            self.mend_target(entry.inode, dir.named_before(name));
        }
        let is_same_file = |now: Inode| {
            self.copies.previous_record(entry.inode).is_none_or(|before| before.has_birth_of(&now))
        };
        let is_wanted = self.record(entry.inode).is_some_and(|now| is_current || is_same_file(now));
        if is_wanted {
            self.mends.names.push(LostName {
                dir: dir.number,
                name: name.to_vec(),
                inode: entry.inode,
                long: entry.long(),
                is_current,
            });
        }
        is_wanted
    }

    /// Finds the names of a directory that came back empty: each block's from its active successor,
    /// or else from the previous snapshot.
    fn refill(&mut self, dir: &Directory, older: Older) {
        let view = self.view;
        let size = view.block_size();
        let mut current = BitSet::default();
        let mut found =
            Vec::from_iter(self.successors().first_block_of(dir.number).map(|block| (0, block)));
        if let Ok(tree) = view.directory_tree(&older.record)
            && self.listed.claim(&tree).is_ok()
        {
            for index in tree
                .indexes()
                .range()
                .filter(|&index| index > 0 || found.is_empty())
                .collect::<Vec<_>>()
            {
                let RunLocation::Stored(block) = tree.run_at(index, 1).place else { continue };
                let successor = match self.copies.is_leaked(block) {
                    true => Some(block),
                    false if older.origin == Origin::Previous => self.successors().of(view, block),
                    false => None,
                };
                found.extend(successor.map(|block| (index, block)));
            }
        }
        for (index, block) in found {
            if let (Ok(index), true) = (u32::try_from(index), self.copies.is_leaked(block)) {
                current.insert(index);
                self.mends
                    .directory_blocks
                    .entry(dir.number)
                    .or_default()
                    .push((index.into(), block));
                self.take_names_of(dir, block);
            }
        }
        if current.len() > 0 {
            self.mends.restorations.push(Restoration::new(
                Origin::Remnant,
                Some(dir.number),
                "its entries",
            ));
        }
        let Some(before) = &dir.before else { return };
        let is_superseded = |old: &Entry| {
            u32::try_from(size.index(entry::offset(old.slot)))
                .is_ok_and(|index| current.contains(index))
        };
        for old in before.sound_entries().filter(|old| !is_superseded(old)) {
            self.offer(dir, before.name(old), old, Origin::Previous);
        }
    }

    fn take_names_of(&mut self, dir: &Directory, block: BlockNumber) {
        self.copies.owned.insert(block.get());
        let mut alone =
            Inode::new(crate::FileType::Directory.with_permissions(0), 2, crate::Timestamp::new(0));
        alone.root = Root { size: self.view.block_size().get().into(), ..Root::EMPTY };
        let [pointer, ..] = &mut alone.root.pointers;
        *pointer = block.get();
        let listing = self.entries(dir.number, &alone);
        for entry in listing.sound_entries() {
            self.offer(dir, listing.name(entry), entry, Origin::Remnant);
        }
    }
}
