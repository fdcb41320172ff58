//! The changes that an [`InodeEditor`] offers, each with the most blocks that it can take.

use std::io;

use super::inode_editor::{Cost, MOST_OVERHEAD};
use super::namespace::{Contents, NameInDirectory, New, Removal};
use super::{Attributes, InodeEditor};
use crate::format::{InodeNumber, MAX_SIZE};
use crate::span::Span;
use crate::{Metadata, Result, limits};

const NEW_NAME: Cost = Cost { blocks: MOST_OVERHEAD, may_grow: true };
const REMOVAL: Cost = Cost { blocks: MOST_OVERHEAD, may_grow: false };
/// The inode table has homes of its own.
const INODE_ONLY: Cost = Cost { blocks: 0, may_grow: false };

/// A pointer block holds at least 128 pointers, so all levels together add less than 1/64.
fn content_cost(blocks: u64, may_grow: bool) -> Cost {
    Cost { blocks: blocks.saturating_add(blocks / 64).saturating_add(MOST_OVERHEAD), may_grow }
}

impl InodeEditor {
    /// Creates an entry in a directory. Without attributes, it is as a transaction would make it.
    pub fn create(
        &mut self,
        dir: InodeNumber,
        name: impl AsRef<[u8]>,
        new: New<'_>,
        attributes: Attributes,
    ) -> Result<Metadata> {
        attributes.check()?;
        self.operate(NEW_NAME, |this| {
            if matches!(new, New::Directory) {
                // This refuses a directory that no walk would enter.
                this.ancestors(dir)?;
            }
            let number = this.create_in(dir, name.as_ref(), new)?;
            this.edit_inode(number, |_, inode| attributes.apply_to(inode))?;
            this.metadata(number)
        })
    }

    /// Gives a file a further name.
    pub fn link(
        &mut self,
        inode: InodeNumber,
        dir: InodeNumber,
        name: impl AsRef<[u8]>,
    ) -> Result<()> {
        self.operate(NEW_NAME, |this| this.link_in(dir, name.as_ref(), inode))
    }

    /// Removes a name of anything but a directory.
    pub fn remove_file(&mut self, dir: InodeNumber, name: impl AsRef<[u8]>) -> Result<()> {
        let place = NameInDirectory::new(dir, name.as_ref(), Vec::new());
        self.operate(REMOVAL, |this| this.remove_as(&place, Removal::NotDirectory))
    }

    /// Removes an empty directory.
    pub fn remove_dir(&mut self, dir: InodeNumber, name: impl AsRef<[u8]>) -> Result<()> {
        let place = NameInDirectory::new(dir, name.as_ref(), Vec::new());
        self.operate(REMOVAL, |this| this.remove_as(&place, Removal::Directory(Contents::Refuse)))
    }

    /// Renames as POSIX does: a file or an empty directory that has the new name is replaced.
    pub fn rename(
        &mut self,
        dir: InodeNumber,
        name: impl AsRef<[u8]>,
        new_dir: InodeNumber,
        new_name: impl AsRef<[u8]>,
    ) -> Result<()> {
        self.operate(NEW_NAME, |this| {
            let moves_directory = dir != new_dir && this.lookup(dir, &name)?.is_dir();
            let ancestors = if moves_directory { this.ancestors(new_dir)? } else { Vec::new() };
            let from = NameInDirectory::new(dir, name.as_ref(), Vec::new());
            this.rename_in(&from, &NameInDirectory::new(new_dir, new_name.as_ref(), ancestors))
        })
    }

    /// A directory and those above it, but for the root.
    fn ancestors(&mut self, mut dir: InodeNumber) -> Result<Vec<InodeNumber>> {
        let mut ancestors = Vec::new();
        while dir != InodeNumber::ROOT {
            if ancestors.len() >= limits::DEPTH - 2 {
                fail!(LimitExceeded, "directories nest deeper than the limit of {}", limits::DEPTH);
            }
            ancestors.push(dir);
            let parent = self.changeable_listing(dir)?.parent;
            dir = parent.ok_or_else(|| error!(Corrupt, "directory inode {dir} has no parent"))?;
        }
        Ok(ancestors)
    }

    /// Sets the mode, the owner or times, and the time of the last change.
    pub fn set_attributes(&mut self, inode: InodeNumber, attributes: Attributes) -> Result<()> {
        self.operate(INODE_ONLY, |this| {
            this.edit_inode(inode, |_, record| attributes.apply_to(record))
        })
    }

    /// Cuts a file short, or extends it with zeros, which take space.
    pub fn set_len(&mut self, inode: InodeNumber, len: u64) -> Result<()> {
        let growth = self.growth(inode, len)?;
        self.operate(content_cost(growth, growth > 0), |this| {
            this.edit_inode(inode, |this, record| {
                this.rewrite(record, len, len, 0, &mut io::empty())
            })
        })
    }

    /// Writes into a file. A gap between its end and `offset` becomes zeros.
    ///
    /// Overwriting needs only a few free blocks. Where there is no room for both versions of all the
    /// bytes, they are committed in pieces, and a failure of the device can leave the first of those.
    pub fn write_at(&mut self, inode: InodeNumber, mut bytes: &[u8], offset: u64) -> Result<()> {
        let given = Span::new(offset, bytes.len() as u64).filter(|given| given.end() <= MAX_SIZE);
        let Some(mut rest) = given else {
            fail!(InvalidInput, "a file cannot have more than {MAX_SIZE} bytes");
        };
        if rest.is_empty() {
            return Ok(());
        }
        let may_grow = self.growth(inode, rest.end())? > 0;
        if offset > self.metadata(inode)?.len() {
            self.set_len(inode, offset)?;
        }
        let size = self.view().block_size();
        while !rest.is_empty() {
            let room = self.store.space.free_after().saturating_sub(MOST_OVERHEAD);
            let blocks = size.covering(rest).first((room / 2).max(1));
            let piece = rest.intersection(size.bytes_of(blocks));
            self.operate(content_cost(blocks.len(), may_grow), |this| {
                this.edit_inode(inode, |this, record| {
                    this.rewrite(record, u64::MAX, piece.start(), piece.len(), &mut bytes)
                })
            })?;
            rest = rest.after(piece.end());
        }
        Ok(())
    }

    /// How many blocks a file gains with this size. It fails if the volume lacks them.
    fn growth(&self, inode: InodeNumber, size: u64) -> Result<u64> {
        self.check_growth(&self.metadata(inode)?.record, size)
    }
}
