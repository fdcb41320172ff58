//! Adds and removes directory entries. No never-used slot is left before a live one, because QNX
//! takes the first for the directory's end.

use std::sync::Arc;

use super::InodeEditor;
use super::store::Zone;
use crate::Result;
use crate::bytes::lock;
use crate::format::{Inode, InodeNumber, Root, checksum, entry};
use crate::read::listing::Listing;
use crate::tree::Blocks;

/// Refuses a name that QNX would refuse.
pub(crate) fn check_name(name: &[u8]) -> Result<()> {
    if !entry::is_legal_name(name) {
        fail!(InvalidInput, "a name cannot be empty, `.` or `..`, or hold `/` or NUL");
    } else if name.len() > entry::MAX_NAME {
        fail!(
            InvalidInput,
            "the name has {} bytes, and the limit is {}",
            name.len(),
            entry::MAX_NAME
        );
    } else if std::str::from_utf8(name).is_err() {
        fail!(InvalidInput, "the name is not valid UTF-8, which QNX requires; rename it");
    }
    Ok(())
}

pub(super) fn check_room_for_entry(listing: &Listing) -> Result<()> {
    if listing.removed.is_empty() && entry::offset(listing.end) >= crate::limits::DIRECTORY_BYTES {
        fail!(LimitExceeded, "the directory is at the limit of {} entries", listing.end);
    }
    Ok(())
}

impl InodeEditor {
    /// A directory that may be changed, and its entries.
    pub(crate) fn changeable_dir(&mut self, dir: InodeNumber) -> Result<(Inode, Arc<Listing>)> {
        self.check_named(dir)?;
        let listing = self.view().listing(dir)?;
        if let Some(flaw) = &listing.first_flaw {
            return Err(listing.error(flaw).within("the directory cannot be changed"));
        }
        let inode = self.changeable(dir)?;
        if self.view().block_size().within(inode.root.size) != 0 {
            fail!(Corrupt, "directory inode {dir} does not end with a whole block");
        }
        Ok((inode, listing))
    }

    pub(crate) fn changeable_listing(&mut self, dir: InodeNumber) -> Result<Arc<Listing>> {
        self.changeable_dir(dir).map(|(_, listing)| listing)
    }

    /// Changes a directory and its cached listing together, and updates its times.
    fn edit_dir(
        &mut self,
        dir: InodeNumber,
        edit: impl FnOnce(&mut Self, &mut Root, &mut Listing) -> Result<()>,
    ) -> Result<()> {
        let (mut inode, mut listing) = self.changeable_dir(dir)?;
        lock(&self.view().listings).take(dir);
        edit(self, &mut inode.root, Arc::make_mut(&mut listing))?;
        // Parsing it again drops what was removed, which would otherwise pile up.
        if !listing.is_mostly_gone() {
            lock(&self.view().listings).keep(dir, listing);
        }
        inode.modified = self.time;
        inode.touch(self.time);
        self.put_inode(dir, &inode)
    }

    /// The bytes of an entry, for changing. The directory grows to hold it.
    pub(crate) fn edit_entry(&mut self, root: &mut Root, slot: u32) -> Result<&mut entry::Raw> {
        let (size, offset) = (self.view().block_size(), entry::offset(slot));
        self.store.grow(root, size.end_of_block(offset))?;
        let block = self.store.edit_leaf(root, size.index(offset), Zone::Data)?;
        Blocks::record_mut(block, size.within(offset))
    }

    /// Encodes an entry, and stores its name if that is long.
    pub(crate) fn encode_entry(
        &mut self,
        inode: InodeNumber,
        name: &[u8],
    ) -> Result<(entry::Raw, Option<u32>)> {
        if let Some(raw) = entry::short(inode, name, self.view().order()) {
            return Ok((raw, None));
        }
        let index = self.add_long_name(name)?;
        Ok((self.encode_long_entry(inode, index, name), Some(index)))
    }

    pub(crate) fn encode_long_entry(
        &self,
        inode: InodeNumber,
        index: u32,
        name: &[u8],
    ) -> entry::Raw {
        let sum =
            if self.view().superblock.has_name_checksums() { checksum::long_name(name) } else { 0 };
        entry::long(inode, index, sum, self.view().order())
    }

    pub(crate) fn add_entry(
        &mut self,
        dir: InodeNumber,
        name: &[u8],
        inode: InodeNumber,
    ) -> Result<()> {
        self.add_entry_with(dir, name, inode, None)
    }

    /// Adds an entry. `stored` is the index of a long name that holds this name already.
    pub(crate) fn add_entry_with(
        &mut self,
        dir: InodeNumber,
        name: &[u8],
        inode: InodeNumber,
        stored: Option<u32>,
    ) -> Result<()> {
        self.edit_dir(dir, |this, root, listing| {
            check_room_for_entry(listing)?;
            // Removed entries keep their names for an examiner until the space is needed.
            let is_full = entry::offset(listing.end) >= root.size;
            let slot = is_full.then(|| listing.removed.pop()).flatten().unwrap_or(listing.end);
            let (raw, long) = match stored {
                Some(index) => (this.encode_long_entry(inode, index, name), stored),
                None => this.encode_entry(inode, name)?,
            };
            *this.edit_entry(root, slot)? = raw;
            listing.insert(slot, inode, long, name);
            Ok(())
        })
    }

    pub(crate) fn remove_entry(&mut self, dir: InodeNumber, name: &[u8]) -> Result<()> {
        self.edit_dir(dir, |this, root, listing| {
            let Some(found) = listing.find(name) else { fail!(NotFound, "no such entry") };
            let order = this.view().order();
            entry::set_inode(this.edit_entry(root, found.slot)?, InodeNumber::NONE, order);
            found.long().map_or(Ok(()), |index| this.free_long_name(index))?;
            listing.remove(name);
            this.drop_empty_tail(root, listing)
        })
    }

    /// Frees the blocks at the end of a directory that hold no live entry.
    fn drop_empty_tail(&mut self, root: &mut Root, listing: &mut Listing) -> Result<()> {
        let (size, order) = (self.view().block_size(), self.view().order());
        let mut keep = root.size;
        while let Some(last) = keep.checked_sub(size.bytes(1u32)).filter(|&last| last > 0) {
            let block = self.view().blocks.cached(self.view().tree(root)?.block_at(last)?)?;
            let (entries, _) = block.as_chunks();
            if entries.iter().any(|raw| entry::inode(raw, order) != InodeNumber::NONE) {
                break;
            }
            keep = last;
        }
        if keep < root.size {
            let end = listing.end.min(entry::slot_at(keep)?);
            listing.end = end;
            listing.removed.retain(|&slot| slot < end);
            self.store.shrink(root, keep)?;
        }
        Ok(())
    }

    /// Points a directory's `..` at its new parent.
    pub(crate) fn set_parent(&mut self, dir: InodeNumber, parent: InodeNumber) -> Result<()> {
        let (mut inode, order) = (self.view().live_inode(dir)?, self.view().order());
        entry::set_inode(self.edit_entry(&mut inode.root, 1)?, parent, order);
        lock(&self.view().listings).take(dir);
        self.put_inode(dir, &inode)
    }
}
