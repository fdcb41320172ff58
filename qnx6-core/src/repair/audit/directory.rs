//! The names in some blocks of a directory, and which of its slots those blocks account for.

use std::collections::BTreeMap;

use crate::format::entry::{self, Name};
use crate::format::{BlockNumber, InodeNumber, Layout, checksum};
use crate::read::View;
use crate::read::table::Scanned;
use crate::span::Span;
use crate::tree::BitSet;

/// The entries in one sector, which is the unit in which a medium fails.
const SECTOR_SLOTS: u32 = 16;

#[derive(Clone, Copy, Debug)]
pub(super) struct Link {
    pub inode: InodeNumber,
    pub slot: u32,
    /// False for a long name that fails its checksum.
    pub is_verified: bool,
}

#[derive(Default)]
pub(super) struct Directory {
    pub links: BTreeMap<Vec<u8>, Link>,
    /// The directory's size, if all its blocks are known.
    pub size: Option<u64>,
    /// Slots that hold a sound entry, live or removed.
    sound: BitSet,
    damaged: BitSet,
}

impl Directory {
    pub fn add_block(&mut self, view: &View, index: u64, block: BlockNumber) {
        let size = view.block_size();
        let bytes = size.bytes_of(Span::from(index..index.saturating_add(1)));
        if bytes.end() > crate::limits::DIRECTORY_BYTES {
            return;
        }
        view.scan_extent(block, bytes, &mut vec![0; size.len()], &mut |scanned| {
            if let Scanned::Record(slot, raw) = scanned {
                let is_sound = self.add_entry(view, slot, raw);
                if is_sound {
                    self.sound.insert(slot)
                } else {
                    self.damaged.insert(slot)
                };
            }
        });
    }

    /// Returns whether the entry is sound.
    fn add_entry(&mut self, view: &View, slot: u32, raw: &entry::Raw) -> bool {
        let (superblock, mut record) = (&view.superblock, [0; entry::LONG_RECORD]);
        let (inode, name) = entry::decode(raw, view.order());
        let (name, is_verified) = match name {
            _ if inode.get() > superblock.inodes => return false,
            Name::Empty | Name::BadLength(_) => return false,
            _ if inode == InodeNumber::NONE => return true,
            Name::Encrypted | Name::Short(b"." | b"..") => return true,
            Name::Short(name) => (name, true),
            Name::Long { index, checksum: stored } => {
                let Ok(name) = view.long_name(index, &mut record) else { return false };
                let has_checksum =
                    superblock.has_name_checksums() && superblock.layout != Layout::Mmi;
                (name, !has_checksum || stored == checksum::long_name(name))
            }
        };
        if !entry::is_legal_name(name) || self.links.contains_key(name) {
            return false;
        }
        self.links.insert(name.to_vec(), Link { inode, slot, is_verified });
        is_verified
    }

    /// Whether it is certain what a slot holds. A blank slot may have been wiped, unless its sector
    /// starts with a sound entry.
    pub fn accounts_for(&self, slot: u32) -> bool {
        let first_in_sector = slot & !(SECTOR_SLOTS - 1);
        self.sound.contains(slot)
            || (self.sound.contains(first_in_sector)
                && !self.damaged.contains(slot)
                && !self.has_entries_after(slot))
            || self.size.is_some_and(|size| entry::offset(slot) >= size)
    }

    fn has_entries_after(&self, slot: u32) -> bool {
        self.sound.intersects(slot..(slot | (SECTOR_SLOTS - 1)).saturating_add(1))
    }
}

/// The inode that a block's `.` entry names, if the block starts with one.
pub(super) fn dot_of(view: &View, block: BlockNumber) -> Option<InodeNumber> {
    let mut raw = [0; entry::SIZE];
    view.blocks.read(block, 0, &mut raw).ok()?;
    let (inode, name) = entry::decode(&raw, view.order());
    (name == Name::Short(b".")).then_some(inode)
}
