//! Allocates, stores and frees inodes. It refuses to change one that is encrypted, is sparse or has
//! an ACL, because this library could not keep those consistent.

use super::InodeEditor;
use super::store::Zone;
use crate::Result;

use crate::format::{FileType, Inode, InodeNumber, Root};
use crate::tree::{BitSet, Blocks, Flow, RunLocation};

/// Inodes 1 and 2 have fixed meanings.
const FIRST_ORDINARY: u32 = 3;

impl InodeEditor {
    pub(crate) fn put_inode(&mut self, number: InodeNumber, inode: &Inode) -> Result<()> {
        let (size, offset) = (self.view().block_size(), number.table_offset()?);
        let raw = inode.encode(self.view().order());
        let mut table = self.view().superblock.inode_table;
        let leaf = self.store.edit_leaf(&mut table, size.index(offset), Zone::System)?;
        *Blocks::record_mut(leaf, size.within(offset))? = raw;
        self.store.view.superblock.inode_table = table;
        self.changed_inodes.insert(number.get());
        Ok(())
    }

    /// Allocates an inode. Those that this transaction freed are used last, so that `diff` and
    /// `recover` can tell the old file from the new.
    pub(crate) fn take_inode(&mut self) -> Result<InodeNumber> {
        let superblock = &self.view().superblock;
        let (inodes, free) = (superblock.inodes, superblock.free_inodes);
        let none_free = || {
            error!(NoSpace, "no free inode: all {inodes} are in use")
                .with_remedy(crate::Remedy::MoreInodes)
        };
        let free_after = free.checked_sub(1).ok_or_else(none_free)?;
        let only_freed = u64::from(free) <= self.freed_inodes.len();
        let last_taken = self.last_taken_inode.max(InodeNumber::BOOT.get());
        let later = (last_taken..=inodes).skip(1);
        for number in later.chain(FIRST_ORDINARY..=last_taken.min(inodes)) {
            if self.freed_inodes.contains(number) == only_freed
                && !self.view().inode(InodeNumber(number))?.in_use()
            {
                self.store.count_change();
                self.store.view.superblock.free_inodes = free_after;
                self.freed_inodes.remove(number);
                self.last_taken_inode = number;
                self.checked_inodes.insert(number);
                return Ok(InodeNumber(number));
            }
        }
        Err(none_free())
    }

    /// Frees an inode that has lost its last name, and its blocks.
    pub(super) fn free_inode(&mut self, number: InodeNumber, mut inode: Inode) -> Result<()> {
        self.store.shrink(&mut inode.root, 0)?;
        self.mark_deleted(number)
    }

    /// Frees an inode's record, and leaves its blocks to the caller.
    pub(super) fn mark_deleted(&mut self, number: InodeNumber) -> Result<()> {
        // The deleted record keeps the committed pointers, because only those blocks are certain to
        // have held the file's content.
        let mut record = self.base.inode(number)?;
        if record.in_use() {
            record.delete(self.time);
        }
        self.put_inode(number, &record)?;
        let superblock = &mut self.store.view.superblock;
        superblock.free_inodes = match superblock.free_inodes.checked_add(1) {
            Some(free) if free <= superblock.inodes => free,
            _ => fail!(
                Corrupt,
                "the superblock counts all inodes as free, although inode {number} was in use"
            ),
        };
        self.freed_inodes.insert(number.get());
        crate::bytes::lock(&self.view().listings).take(number);
        Ok(())
    }

    pub(crate) fn edit_inode(
        &mut self,
        number: InodeNumber,
        edit: impl FnOnce(&mut Self, &mut Inode) -> Result<()>,
    ) -> Result<()> {
        let mut inode = self.changeable(number)?;
        inode.touch(self.time);
        edit(self, &mut inode)?;
        self.put_inode(number, &inode)
    }

    /// Fails unless a regular file can take this size. Returns how many blocks it would gain.
    pub(super) fn check_growth(&self, inode: &Inode, size: u64) -> Result<u64> {
        match inode.file_type() {
            FileType::File => {}
            FileType::Directory => fail!(IsADirectory, "it is a directory"),
            other => fail!(InvalidInput, "it is a {other}, not a regular file"),
        }
        let blocks = |size| Root::blocks_to_store(self.view().block_size(), size);
        let growth = blocks(size).saturating_sub(blocks(inode.root.size));
        self.check_reserve(self.store.space.free_after(), growth).map(|()| growth)
    }

    /// Keeps the first `keep` bytes of a file, then writes `len` bytes at `offset`.
    pub(crate) fn rewrite(
        &mut self,
        inode: &mut Inode,
        keep: u64,
        offset: u64,
        len: u64,
        source: &mut dyn std::io::Read,
    ) -> Result<()> {
        self.check_growth(inode, offset.saturating_add(len).max(inode.root.size.min(keep)))?;
        inode.modified = self.time;
        if keep < inode.root.size {
            self.store.shrink(&mut inode.root, keep)?;
        }
        self.store.write_content(&mut inode.root, offset, len, source)
    }

    /// Reads an inode, and fails if it has a feature that this library cannot maintain.
    pub(crate) fn changeable(&mut self, number: InodeNumber) -> Result<Inode> {
        let inode = self.view().live_inode(number)?;
        if !self.checked_inodes.contains(number.get()) {
            if inode.encryption != 0 {
                fail!(Encrypted, "inode {number} is encrypted, so it cannot be changed");
            } else if inode.acl != 0 {
                fail!(Unsupported, "inode {number} has an ACL, so it cannot be changed");
            } else if !self.holes(&inode.root)?.is_empty() {
                let refusal =
                    error!(Unsupported, "inode {number} is sparse, so it cannot be changed");
                // On any other volume, its holes may be pointers that were erased.
                let is_expected = self.view().superblock.allows_holes();
                return Err(if is_expected {
                    refusal
                } else {
                    refusal.with_remedy(crate::Remedy::Check)
                });
            }
            self.checked_inodes.insert(number.get());
        }
        Ok(inode)
    }

    /// The holes of a tree, as ranges of block indexes. Fails if the tree is damaged.
    pub(super) fn holes(&self, root: &Root) -> Result<Vec<std::ops::Range<u64>>> {
        let (mut seen, mut holes, mut result) = (BitSet::default(), Vec::new(), Ok(()));
        self.view().tree(root)?.visit(&mut |node| {
            let indexes = node.indexes();
            match (node.stored(), node.place) {
                // Only a repeated pointer block can make this walk long.
                (Some(span), _) if node.is_pointers && !seen.insert(span.start) => {
                    result =
                        Err(error!(Corrupt, "its pointer tree names block {} twice", span.start));
                }
                (_, RunLocation::Hole) => holes.push(indexes.range()),
                (_, RunLocation::Lost(fault)) => result = Err(fault.into()),
                _ => {}
            }
            if result.is_ok() { Flow::Continue } else { Flow::Stop }
        });
        result.map(|()| holes)
    }
}
