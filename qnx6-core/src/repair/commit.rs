//! One commit of a repair. It fixes trees first, then names, and then the bitmap and the counters.
//!
//! Each stage scans the volume as the stage before left it, so no count is adjusted incrementally.
//! The allocator does not trust the bitmap: it avoids the blocks that the scan found in use.

use std::sync::Arc;

use super::ledger::Ledger;
use super::mend::Mends;
use super::{Origin, Restoration, fix_directories, fix_system, fix_trees};
use crate::device::WritableDevice;
use crate::format::{InodeNumber, Owner, Timestamp};
use crate::passes::directories::{self, Findings};
use crate::passes::inodes::{self, Rebuild, Scan};
use crate::passes::trees::Purpose;
use crate::passes::{Report, allocation};
use crate::read::system::SystemArea;
use crate::read::{Bitmap, View};
use crate::tree::BitSet;
use crate::write::InodeEditor;
use crate::write::store::{CommitMode, Store};
use crate::{Result, Volume};

/// One repair can uncover another, as when a link's target turns out to be zeros.
const ROUNDS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Run {
    Rehearsal,
    Real,
}

/// What becomes of blocks that are marked and have no owner. They may hold lost data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Leaked {
    Preserve,
    Reuse,
}

/// Whether a damaged file is kept in `/lost+found` when its older version replaces it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Remains {
    Keep,
    Drop,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Strategy {
    pub mode: CommitMode,
    pub leaked: Leaked,
    pub remains: Remains,
}

#[derive(Clone, Copy)]
pub(super) struct Commit<'a> {
    pub device: &'a Arc<dyn WritableDevice>,
    pub now: Timestamp,
    pub run: Run,
    pub strategy: Strategy,
    pub mends: &'a Mends,
}

impl Commit<'_> {
    pub fn make(&self, volume: &Volume, ledger: &mut Ledger) -> Result<Vec<Restoration>> {
        let (view, mut system) = self.mends.view_of(volume)?;
        let mut scan = inodes::scan(&view, &mut Report::default(), Purpose::Repair)?;
        let held_back = allocation::held_back(&view, &scan).unwrap_or(0);
        let busy = self.busy(volume, &view, &system, &mut scan);
        let has_damaged_system_trees = !system.breaches.is_empty()
            || Bitmap::new(&view.blocks, &view.superblock).load(&view.blocks).is_err();
        system.used.union(&self.mends.suspect_homes);
        let mode = self.strategy.mode;
        let mut store =
            Store::for_repair(Arc::clone(self.device), volume, view, system, busy, mode);
        store.set_skips_content(self.run == Run::Rehearsal);
        if let Some(table) = self.mends.table.as_ref().filter(|_| mode == CommitMode::KeepPrevious)
        {
            table.move_to_free_blocks(&mut store)?;
        }
        if has_damaged_system_trees {
            store.rebuild_system_trees()?;
        }
        let mut change = InodeEditor::new(store, self.now)?;
        self.mends.enter_in(&mut scan);
        let scan = fix_all_trees(&mut change, scan, ledger)?;
        let mut restorations = self.mends.restorations.clone();
        let scan = self.fix_names(&mut change, scan, &mut restorations, ledger)?;
        for restoration in &mut restorations {
            restoration.path = restoration
                .inode
                .and_then(|inode| directories::path_of(change.view(), &scan, inode));
        }
        fix_system::recount(&mut change.store, &scan, held_back)?;
        change.store.commit(change.time).map(|()| restorations)
    }

    /// The blocks that this commit must not write.
    fn busy(&self, volume: &Volume, view: &View, system: &SystemArea, scan: &mut Scan) -> BitSet {
        let mut busy = std::mem::take(&mut scan.used);
        busy.union(&system.used);
        busy.union(&self.mends.blocks);
        let active = (self.strategy.leaked == Leaked::Preserve).then_some(volume.superblock());
        let previous = volume
            .superblocks()
            .earlier()
            .filter(|_| self.strategy.mode == CommitMode::KeepPrevious);
        // An unreadable bitmap is skipped.
        for marked in active
            .into_iter()
            .chain(previous)
            .flat_map(|superblock| Bitmap::new(&view.blocks, superblock).load(&view.blocks))
        {
            busy.union(&marked);
        }
        busy
    }

    /// Returns the scan of the finished volume.
    fn fix_names(
        &self,
        change: &mut InodeEditor,
        mut scan: Scan,
        restorations: &mut Vec<Restoration>,
        ledger: &mut Ledger,
    ) -> Result<Scan> {
        let mut findings = rewrite_directories(change, &mut scan, &self.mends.displaced)?;
        let amendments = &self.mends.amendments;
        if self.mends.uses_older_copies() || !amendments.is_empty() {
            let restored = fix_directories::restore_names(
                change,
                &scan,
                &findings.orphans,
                &self.mends.names,
            )?;
            for name in restored.into_iter().filter(|name| !name.is_current) {
                let detail = format!("its name \"{}\"", crate::Escaped::new(&name.name));
                restorations.push(Restoration::new(Origin::Previous, Some(name.inode), detail));
            }
            self.keep_remains(change, restorations, ledger)?;
            amendments.apply(change, ledger)?;
            // A reinstated file may share blocks with its newer version, and needs copies of them.
            let amended = inodes::rescan(change.view())?;
            scan = fix_all_trees(change, amended, ledger)?;
            findings = rewrite_directories(change, &mut scan, &[])?;
        }
        fix_directories::reconnect(change, &findings.orphans, &amendments.doubtful, ledger)?;
        let mut scan = inodes::rescan(change.view())?;
        directories::check(change.view(), &mut scan, &mut Report::default());
        fix_directories::link_counts(change, &scan)?;
        Ok(scan)
    }

    /// Stores each damaged version in a new inode without a name. Dangling entries are gone by now,
    /// so none can point at that inode by accident.
    fn keep_remains(
        &self,
        change: &mut InodeEditor,
        restorations: &mut Vec<Restoration>,
        ledger: &mut Ledger,
    ) -> Result<()> {
        for remains in self.mends.remains.iter().filter(|_| self.strategy.remains == Remains::Keep)
        {
            let (number, mut record) = (change.take_inode()?, remains.record);
            ledger.created.insert(number.get());
            change.put_inode(number, &record)?;
            let rebuild = Rebuild { owner: Owner::Inode(number), ..remains.content.clone() };
            record.root = fix_trees::build(change, &rebuild, ledger)?;
            change.put_inode(number, &record)?;
            let detail = format!(
                "the newer version of {}, with zeros for what is lost",
                remains.content.owner.describe()
            );
            restorations.push(Restoration::new(Origin::Remnant, Some(number), detail));
        }
        Ok(())
    }
}

fn fix_all_trees(change: &mut InodeEditor, mut scan: Scan, ledger: &mut Ledger) -> Result<Scan> {
    for _ in 0..ROUNDS {
        if scan.corrected.is_empty() && scan.corrected_roots.is_empty() && scan.rebuilds.is_empty()
        {
            break;
        }
        fix_trees::fix(change, &scan, ledger)?;
        scan = inodes::rescan(change.view())?;
    }
    let superblock = &mut change.store.view.superblock;
    superblock.free_inodes = scan.free_inodes(superblock);
    Ok(scan)
}

/// Writes the damaged directories anew, without the `displaced` slots either.
fn rewrite_directories(
    change: &mut InodeEditor,
    scan: &mut Scan,
    displaced: &[(InodeNumber, u32)],
) -> Result<Findings> {
    let check = |change: &InodeEditor, scan: &mut Scan| {
        directories::check(change.view(), scan, &mut Report::default())
    };
    let mut findings = check(change, scan);
    if findings.has_encrypted_directory {
        fail!(Encrypted, "a directory is encrypted, so the links to its files cannot be counted");
    }
    for &(dir, slot) in displaced {
        findings.rewrites.entry(dir).or_default().drop.insert(slot);
    }
    for (&dir, how) in &findings.rewrites {
        fix_directories::rewrite(change, scan, dir, how)?;
    }
    if !displaced.is_empty() {
        // The check counted those entries as links.
        *scan = inodes::rescan(change.view())?;
        findings = check(change, scan);
    }
    Ok(findings)
}
