//! Restores inodes whose records are zeros or garbage.
//!
//! A record comes back on one of two proofs: its blocks are all marked and have no owner, or a live
//! entry still names it. So a file that was deleted stays deleted.

use std::collections::{BTreeMap, VecDeque};

use super::copies::{Copies, Fit, TreeBlocks, is_usable};
use super::successors::Successors;
use super::{LostName, Mends};
use crate::format::{FileType, Inode, InodeNumber, Owner, Root};
use crate::passes::directories::Findings;
use crate::passes::inodes::{Rebuild, Scan};
use crate::read::View;
use crate::repair::{Origin, Restoration};
use crate::tree::{BitSet, Claims};

/// A record from an older copy.
#[derive(Clone, Copy)]
pub(super) struct Older {
    pub record: Inode,
    pub origin: Origin,
}

pub(super) struct Mender<'a> {
    pub view: &'a View,
    pub scan: &'a Scan,
    pub copies: Copies,
    pub mends: Mends,
    /// The trees that the scan would build anew, by their files.
    pub damaged: BTreeMap<InodeNumber, &'a Rebuild>,
    /// The directories that are still to be gone through.
    pub queue: VecDeque<InodeNumber>,
    /// Restored directories that have changed since their older record, and so come back empty.
    pub emptied: BTreeMap<InodeNumber, Older>,
    /// Files whose content was looked at.
    pub seen: BitSet,
    pub listed: Claims,
    pub successors: Option<Successors>,
    /// Whether the superblock counts more inodes than were found or proved live.
    pub lacks_inodes: bool,
    /// Names that look removed, though their files lack a link.
    pub doubtful_removals: Vec<LostName>,
}

impl<'a> Mender<'a> {
    pub fn new(view: &'a View, scan: &'a Scan, copies: Copies, mends: Mends) -> Self {
        let by_file = |rebuild: &'a Rebuild| match rebuild.owner {
            Owner::Inode(number) => Some((number, rebuild)),
            _ => None,
        };
        let damaged = scan.rebuilds.iter().filter_map(by_file).collect();
        let queue =
            scan.inodes.iter().filter(|known| known.is_dir).map(|known| known.number).collect();
        let (emptied, seen, successors, lacks_inodes, doubtful_removals) = Default::default();
        Self {
            view,
            scan,
            copies,
            mends,
            damaged,
            queue,
            emptied,
            seen,
            listed: Claims::new(&view.blocks),
            doubtful_removals,
            successors,
            lacks_inodes,
        }
    }

    pub fn run(mut self, findings: &Findings) -> Mends {
        if let Some(previous) = self.copies.previous.clone() {
            // What cannot be read of the previous table is simply not there to be taken.
            let _ = previous.scan_inodes(&mut |number, record| {
                if is_usable(&previous, record) && self.is_lost(number) {
                    self.restore_if(
                        number,
                        Older { record: *record, origin: Origin::Previous },
                        &[Fit::Live],
                    );
                }
            });
        }
        let found = self
            .scan
            .inodes
            .iter()
            .map(|known| known.number)
            .chain(self.mends.records.keys().copied());
        self.lacks_inodes = found.filter(|&number| number != InodeNumber::ROOT).count()
            < crate::bytes::to_usize(self.view.superblock.counted_inodes().saturating_sub(1));
        if self.is_lost(InodeNumber::ROOT) {
            self.restore_named(InodeNumber::ROOT, Some(InodeNumber::ROOT));
        }
        let mut done = BitSet::default();
        while let Some(dir) = self.queue.pop_front() {
            if done.insert(dir.get()) {
                self.directory(dir);
            }
        }
        // Such a file may have moved to an entry that is lost. If none is, the removal is the damage.
        self.mends.has_doubts |= !self.doubtful_removals.is_empty();
        if findings.rewrites.is_empty() && !self.mends.uses_older_copies() {
            self.mends.names = self.doubtful_removals;
        }
        self.mends
    }

    /// The record that an inode will have, if it is in use.
    pub fn record(&self, number: InodeNumber) -> Option<Inode> {
        let scanned =
            || self.scan.known(number).and_then(|_| self.scan.inode(self.view, number).ok());
        self.mends.records.get(&number).copied().or_else(scanned)
    }

    /// Whether a record is zeros or noise, and nothing was restored in its place yet.
    pub fn is_lost(&self, number: InodeNumber) -> bool {
        let is_gone = |record: Inode| {
            record == Inode::unused() || record.is_noise(self.view.superblock.blocks)
        };
        (number == InodeNumber::ROOT || self.scan.known(number).is_none())
            && !self.mends.records.contains_key(&number)
            && self.view.inode(number).is_ok_and(is_gone)
    }

    /// Whether an inode is not in use in any way. If an entry names it, a lost write may have left
    /// an older record in its place.
    pub fn is_absent(&self, number: InodeNumber) -> bool {
        self.record(number).is_none() && self.view.inode(number).is_ok()
    }

    /// Restores a lost inode that has a name. `named_before` is what that name stood for in the
    /// previous snapshot.
    pub fn restore_named(&mut self, number: InodeNumber, named_before: Option<InodeNumber>) {
        let from = |origin| move |record| Older { record, origin };
        let by_number = self.copies.previous_record(number).map(from(Origin::Previous));
        // A newly created inode falls back on the file that it replaced. An inode that existed
        // before was merely renamed over that file, and does not.
        let predecessor = named_before.filter(|&before| before == number || by_number.is_none());
        let by_name = predecessor
            .and_then(|before| self.copies.previous_record(before))
            .map(from(Origin::Previous));
        let twin = self.copies.twin_record(self.view, number).map(from(Origin::Twin));
        // A block of the active snapshot that starts with this inode's `.` proves a directory.
        let is_dir =
            number == InodeNumber::ROOT || self.successors().first_block_of(number).is_some();
        if !is_dir {
            let _ = by_name.is_some_and(|older| {
                self.restore_if(number, older, &[Fit::Live, Fit::Empty, Fit::Freed])
            }) || twin
                .is_some_and(|older| self.restore_if(number, older, &[Fit::Live, Fit::Empty]));
        } else if !twin.is_some_and(|older| self.restore_if(number, older, &[Fit::Live])) {
            let mode = FileType::Directory.with_permissions(0o755);
            let made_up = Older {
                record: Inode::new(mode, 2, self.view.superblock.commit_time),
                origin: Origin::Remnant,
            };
            let older = [by_number, twin].into_iter().flatten().find(|older| older.record.is_dir());
            self.restore_empty(number, older.unwrap_or(made_up));
        }
    }

    /// Treats a directory that names a free block as lost. A wrong pointer or a lost write has left
    /// its real blocks without an owner.
    pub fn replace_if_it_names_free_blocks(&mut self, dir: InodeNumber) {
        let Some(now) = self.record(dir).filter(|_| !self.mends.records.contains_key(&dir)) else {
            return;
        };
        let is_other = |before: &Inode| before.has_birth_of(&now) && before.root != now.root;
        let Some(record) = self.copies.previous_record(dir).filter(is_other) else { return };
        let own = self.copies.tree_blocks(self.view, &now.root);
        if !own.runs.iter().any(|run| self.is_free(run.clone())) {
            return;
        }
        let is_own = |block: &u32| !self.scan.shared.contains(*block);
        own.runs
            .into_iter()
            .flatten()
            .filter(is_own)
            .for_each(|block| self.copies.owned.remove(block));
        let older = Older { record, origin: Origin::Previous };
        if !self.restore_if(dir, older, &[Fit::Live]) {
            self.restore_empty(dir, older);
        }
    }

    /// Restores a record if it fits in one of these ways, and says whether it did.
    fn restore_if(&mut self, number: InodeNumber, older: Older, wanted: &[Fit]) -> bool {
        let tree_blocks = self.copies.tree_blocks(self.view, &older.record.root);
        let fit = self.copies.fit(&tree_blocks);
        if !wanted.contains(&fit) || (number == InodeNumber::ROOT && !older.record.is_dir()) {
            return false;
        }
        match fit {
            Fit::Live => self.restore(number, older, &tree_blocks, "its inode"),
            _ if older.record.is_dir() => self.restore_empty(number, older),
            _ => self.restore(number, older, &tree_blocks, "its inode and content"),
        }
        true
    }

    /// The entries of an older directory may name inodes that are other files by now, so each must
    /// come back on its own proof.
    fn restore_empty(&mut self, number: InodeNumber, older: Older) {
        let mut empty = older;
        empty.record.root = Root::EMPTY;
        self.restore(number, empty, &TreeBlocks { runs: Vec::new(), is_whole: true }, "its inode");
        self.emptied.insert(number, older);
    }

    pub fn restore(
        &mut self,
        number: InodeNumber,
        older: Older,
        tree_blocks: &TreeBlocks,
        what: &str,
    ) {
        for run in &tree_blocks.runs {
            self.copies.owned.insert_range(run.clone());
            self.mends.blocks.insert_range(run.clone());
        }
        self.mends.records.insert(number, older.record);
        self.mends.restorations.push(Restoration::new(older.origin, Some(number), what));
        self.queue.extend(older.record.is_dir().then_some(number));
    }

    pub fn successors(&mut self) -> &Successors {
        self.successors.get_or_insert_with(|| Successors::find(self.view, &self.copies))
    }
}
