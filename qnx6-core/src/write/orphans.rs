//! Files that are still in use after their last name is gone.
//!
//! The format has no list of such orphans, so a commit that held one would need a repair after a
//! power cut. Instead each commit records them as deleted, with their blocks free. The next snapshot
//! then takes the same inodes and blocks again, before anything else can.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use super::InodeEditor;
use super::inode_editor::Cost;
use crate::Result;
use crate::format::{Inode, InodeNumber};
use crate::tree::Flow;

#[derive(Debug, Default)]
pub(super) struct Orphans {
    /// How often each inode is held.
    holds: HashMap<InodeNumber, u64>,
    /// The held inodes that have no name.
    numbers: BTreeSet<InodeNumber>,
    /// The orphans as they were at the last commit.
    set_aside: Vec<SetAside>,
}

#[derive(Clone, Debug)]
struct SetAside {
    number: InodeNumber,
    record: Inode,
    blocks: Vec<Range<u32>>,
}

impl InodeEditor {
    /// Keeps an inode usable even if it loses its last name, as an open file descriptor does.
    pub fn hold(&mut self, inode: InodeNumber) {
        let count = self.orphans.holds.entry(inode).or_default();
        *count = count.saturating_add(1);
    }

    /// Takes back `count` calls of [`Self::hold`]. After the last, an inode without a name is freed.
    pub fn release(&mut self, inode: InodeNumber, count: u64) -> Result<()> {
        let holds = self.orphans.holds.remove(&inode).unwrap_or(0);
        if let remaining @ 1.. = holds.saturating_sub(count) {
            self.orphans.holds.insert(inode, remaining);
        } else if self.orphans.numbers.contains(&inode) {
            self.operate(Cost { blocks: 0, may_grow: false }, |this| {
                this.free_inode(inode, this.view().live_inode(inode)?)?;
                this.orphans.numbers.remove(&inode);
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Deals with an inode that has lost its last name.
    pub(super) fn free_unless_held(&mut self, number: InodeNumber, mut inode: Inode) -> Result<()> {
        if !self.orphans.holds.contains_key(&number) {
            return self.free_inode(number, inode);
        }
        inode.links = 0;
        inode.touch(self.time);
        self.orphans.numbers.insert(number);
        self.put_inode(number, &inode)
    }

    /// An orphan can get neither a name nor entries.
    pub(super) fn check_named(&self, number: InodeNumber) -> Result<()> {
        if self.orphans.numbers.contains(&number) {
            fail!(NotFound, "inode {number} was removed");
        }
        Ok(())
    }

    /// The last step before a commit, after which no block may be allocated.
    pub(super) fn set_orphans_aside(&mut self) -> Result<()> {
        self.orphans.set_aside.clear();
        for number in self.orphans.numbers.clone() {
            let (record, mut blocks) = (self.view().live_inode(number)?, Vec::new());
            self.view().tree(&record.root)?.visit(&mut |node| {
                blocks.extend(node.stored());
                Flow::Continue
            });
            // Unlike `Store::release`, this keeps their staged content, which the commit writes.
            for run in &blocks {
                self.store.space.release(&self.store.view.blocks, run.clone(), &mut Vec::new())?;
            }
            self.mark_deleted(number)?;
            self.orphans.set_aside.push(SetAside { number, record, blocks });
        }
        Ok(())
    }

    /// The first step of the snapshot after a commit.
    pub(super) fn bring_orphans_back(&mut self) -> Result<()> {
        self.orphans.numbers.clear();
        for SetAside { number, record, blocks } in self.orphans.set_aside.clone() {
            for run in blocks {
                self.store.space.fresh.insert_range(run);
            }
            let free_inodes = &mut self.store.view.superblock.free_inodes;
            *free_inodes = free_inodes
                .checked_sub(1)
                .ok_or_else(|| error!(Corrupt, "inode {number} is not counted as free"))?;
            self.put_inode(number, &record)?;
            self.orphans.numbers.insert(number);
        }
        Ok(())
    }
}
