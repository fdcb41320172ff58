//! Adds and removes directory entries.

use std::sync::Arc;

use super::Transaction;
use super::store::Zone;
use crate::Result;
use crate::bytes::{lock, slice_mut, to_u32};
use crate::format::{Inode, InodeNumber, Root, checksum, entry};
use crate::read::listing::Listing;

/// Refuses a name that QNX would.
pub(crate) fn check_name(name: &[u8]) -> Result<()> {
    if !entry::is_legal_name(name) {
        fail!(InvalidInput, "a name cannot be empty, `.` or `..`, or hold `/` or NUL");
    } else if name.len() > entry::MAX_NAME {
        fail!(
            InvalidInput,
            "the name has {} bytes, and {} is the most",
            name.len(),
            entry::MAX_NAME
        );
    } else if std::str::from_utf8(name).is_err() {
        fail!(InvalidInput, "the name is not valid UTF-8, which QNX requires; rename it");
    }
    Ok(())
}

impl Transaction<'_> {
    /// A directory that may be changed, and its entries.
    pub(crate) fn changeable_dir(&mut self, dir: InodeNumber) -> Result<(Inode, Arc<Listing>)> {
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

    /// Changes a directory and its cached listing together, and dates the change.
    fn edit_dir(
        &mut self,
        dir: InodeNumber,
        edit: impl FnOnce(&mut Self, &mut Root, &mut Listing) -> Result<()>,
    ) -> Result<()> {
        let (mut inode, mut listing) = self.changeable_dir(dir)?;
        lock(&self.view().listings).take(dir);
        edit(self, &mut inode.root, Arc::make_mut(&mut listing))?;
        lock(&self.view().listings).keep(dir, listing);
        inode.modified = self.time;
        inode.touch(self.time);
        self.put_inode(dir, &inode)
    }

    /// The bytes of an entry, for changing. The directory grows to hold it.
    pub(crate) fn edit_entry(&mut self, root: &mut Root, slot: u32) -> Result<&mut [u8]> {
        let size = self.view().block_size();
        let offset = u64::from(slot).saturating_mul(entry::SIZE as u64);
        self.store.grow(root, size.bytes(size.index(offset).saturating_add(1)))?;
        let block = self.store.edit_leaf(root, size.index(offset), Zone::Data)?;
        Ok(slice_mut(block, size.within(offset), entry::SIZE).unwrap_or_default())
    }

    /// Encodes an entry, and stores its name if that is long.
    pub(crate) fn encode_entry(
        &mut self,
        inode: InodeNumber,
        name: &[u8],
    ) -> Result<([u8; entry::SIZE], Option<u32>)> {
        if name.len() <= entry::MAX_SHORT_NAME {
            return Ok((entry::short(inode, name, self.view().order()), None));
        }
        let index = self.add_long_name(name)?;
        Ok((self.encode_long_entry(inode, index, name), Some(index)))
    }

    pub(crate) fn encode_long_entry(
        &self,
        inode: InodeNumber,
        index: u32,
        name: &[u8],
    ) -> [u8; entry::SIZE] {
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
        self.edit_dir(dir, |this, root, listing| {
            // Removed entries keep their names for an examiner until the space is needed.
            let is_full = u64::from(listing.end) >= root.size / 32;
            let slot = is_full.then(|| listing.removed.pop()).flatten().unwrap_or(listing.end);
            if u64::from(slot) >= crate::limits::DIRECTORY_BYTES / 32 {
                fail!(LimitExceeded, "the directory is at the limit of {slot} entries");
            }
            let (raw, long) = this.encode_entry(inode, name)?;
            crate::bytes::put(this.edit_entry(root, slot)?, 0, &raw);
            listing.insert(slot, inode, long, name);
            Ok(())
        })
    }

    pub(super) fn remove_entry(&mut self, dir: InodeNumber, name: &[u8]) -> Result<()> {
        self.edit_dir(dir, |this, root, listing| {
            let Some(found) = listing.find(name) else { fail!(NotFound, "no such entry") };
            let order = this.view().order();
            entry::set_inode(this.edit_entry(root, found.slot)?, InodeNumber(0), order);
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
            if block.as_chunks().0.iter().any(|raw| entry::decode(raw, order).0.0 != 0) {
                break;
            }
            keep = last;
        }
        if keep < root.size {
            let end = listing.end.min(to_u32(keep / 32));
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
