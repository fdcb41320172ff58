//! Finds what the older copies still hold of the damaged parts. It only reads. Each thing to be
//! restored from them is called a mend.
//!
//! Copy on write is what makes an older copy trustworthy. A block never changes while a file owns
//! it, so one that the active bitmap marks and no active file owns still holds what an older record
//! says it does. And a commit cannot reuse the blocks that it frees, so those of the previous
//! snapshot are whole too. Nothing is taken that a file of the active snapshot owns.

mod content;
mod copies;
mod names;
mod positions;
mod records;
mod successors;
mod table;

use std::collections::BTreeMap;

use super::Restoration;
use super::amend::Amendments;
use super::audit::Proposal;
use crate::format::{BlockNumber, Inode, InodeNumber, Owner};
use crate::passes::inodes::{self, Rebuild, Scan};
use crate::passes::trees::Purpose;
use crate::passes::{self, Code, Report, directories};
use crate::read::View;
use crate::read::system::SystemArea;
use crate::tree::{BitSet, Flow};
use crate::{Result, Volume};
use copies::Copies;
use records::Mender;
use table::Table;

/// One interpretation of a damaged system area. The audit decides whether it was the right one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Hypothesis {
    Likeliest,
    /// With the system trees in the other order, where their pointers leave that open.
    OtherOrder,
    /// Without the bitmaps, which may be wrong although their counts are right.
    NoBitmap,
    /// With the previous snapshot's leaves of the inode table, where the active pointers are lost.
    PreviousPointers,
}

/// A name that a damaged directory should have.
#[derive(Debug)]
pub(super) struct LostName {
    pub dir: InodeNumber,
    pub name: Vec<u8>,
    pub inode: InodeNumber,
    pub long: Option<u32>,
    /// Whether it is from a block of the active snapshot. If not, it may have been removed since.
    pub is_current: bool,
}

/// The damaged version of a file that gives way to its older one.
#[derive(Debug)]
pub(super) struct Remnant {
    pub record: Inode,
    pub content: Rebuild,
}

/// All that is to be taken from older copies.
#[derive(Debug, Default)]
pub(super) struct Mends {
    /// The inode table, if its pointers or its blocks had to be found again.
    pub table: Option<Table>,
    pub records: BTreeMap<InodeNumber, Inode>,
    pub rebuilds: BTreeMap<InodeNumber, Rebuild>,
    pub names: Vec<LostName>,
    /// Directories and slots of wrong entries that a lost name replaces.
    pub displaced: Vec<(InodeNumber, u32)>,
    pub remains: Vec<Remnant>,
    /// The blocks that all these need.
    pub blocks: BitSet,
    /// Homes of system blocks that may be unreadable, and are used only if their twins cannot be.
    pub suspect_homes: BitSet,
    pub restorations: Vec<Restoration>,
    /// Whether the previous snapshot has another version of a file that is repaired without it.
    pub has_doubts: bool,
    /// The records that the check corrects.
    corrected: BTreeMap<InodeNumber, Inode>,
    /// The active blocks of directories whose inodes are lost, by their indexes.
    directory_blocks: BTreeMap<InodeNumber, Vec<(u64, BlockNumber)>>,
    /// What the audit has asked for.
    pub amendments: Amendments,
}

/// Looks for mends to the problems of `report`, and adds those that a lost inode table hid.
pub(super) fn find(volume: &Volume, hypothesis: Hypothesis, report: &mut Report) -> Result<Mends> {
    let (view, system) = Mends::default().view_of(volume)?;
    let mut copies = Copies::new(&view, &system, hypothesis);
    let mut mends = Mends { suspect_homes: system.used.clone(), ..Mends::default() };
    let was_unreachable = report.count(Code::InodeTable) > 0;
    if !system.breaches.is_empty() {
        table::check_area_is_known(&view)?;
    }
    // With a wrong system pointer and damaged files, the table may not be the real one.
    if was_unreachable
        || (!system.breaches.is_empty() && !report.codes().all(Code::leaves_files_sound))
    {
        mends.table = Table::find(&view, &mut copies, hypothesis, &mut mends.restorations)?;
    }
    let (view, _) = mends.view_of(volume)?;
    if was_unreachable {
        passes::check_files(&view, report);
    }
    let mut scan = inodes::scan(&view, &mut Report::default(), Purpose::Repair)?;
    let findings = directories::check(&view, &mut scan, &mut Report::default());
    mends.corrected = scan.corrected.clone();
    copies.owned = std::mem::take(&mut scan.used);
    Ok(Mender::new(&view, &scan, copies, mends).run(&findings))
}

impl Mends {
    pub fn uses_older_copies(&self) -> bool {
        self.table.is_some()
            || !self.records.is_empty()
            || !self.rebuilds.is_empty()
            || !self.names.is_empty()
            || !self.amendments.restored.is_empty()
            || !self.amendments.reinstated.is_empty()
    }

    /// The hypotheses that may give other mends than the likeliest one, which gave these.
    pub fn other_hypotheses(&self) -> Vec<Hypothesis> {
        let table = self.table.as_ref();
        let hypotheses = [
            table.is_some_and(|table| table.assumes_order).then_some(Hypothesis::OtherOrder),
            Some(Hypothesis::NoBitmap),
            table.map(|_| Hypothesis::PreviousPointers),
        ];
        hypotheses.into_iter().flatten().collect()
    }

    /// What the audit is to verify. `view` is the one that [`Self::view_of`] gives.
    pub fn proposal<'a>(&self, view: &'a View) -> Proposal<'a> {
        let mut records = self.corrected.clone();
        records.extend(&self.records);
        Proposal {
            table: self.table.as_ref().map(|_| view),
            assumes_order: self.table.as_ref().is_some_and(|table| table.assumes_order),
            records,
            directory_blocks: self.directory_blocks.clone(),
        }
    }

    /// Adds the changes that the audit asks for, and protects the blocks that they need.
    pub fn amend(&mut self, amendments: Amendments, view: &View) -> Result<()> {
        let reinstated = amendments.reinstated.values().map(|file| &file.record);
        for record in amendments.restored.values().chain(reinstated) {
            // The audit has walked these trees within its limit.
            view.tree(&record.root)?.visit(&mut |node| {
                self.blocks.insert_range(node.stored().unwrap_or(0..0));
                Flow::Continue
            });
        }
        self.amendments.extend(amendments);
        Ok(())
    }

    /// The part that still applies to the commit that moves the system blocks back to their homes.
    pub fn for_second_commit(&self) -> Self {
        Self { suspect_homes: self.suspect_homes.clone(), ..Self::default() }
    }

    /// The active snapshot with the inode table that was found.
    pub fn view_of(&self, volume: &Volume) -> Result<(View, SystemArea)> {
        let (mut view, system) = passes::survey_volume(volume)?;
        let Some(table) = &self.table else { return Ok((view, system)) };
        table.stage_at_home(&mut view)?;
        let system = SystemArea::survey(&view);
        Ok((view, system))
    }

    /// Makes the records and trees part of what a scan asks for, in place of its own repairs.
    pub fn enter_in(&self, scan: &mut Scan) {
        let is_mended =
            |number| self.records.contains_key(&number) || self.rebuilds.contains_key(&number);
        scan.rebuilds
            .retain(|rebuild| !matches!(rebuild.owner, Owner::Inode(number) if is_mended(number)));
        scan.rebuilds.extend(self.rebuilds.values().cloned());
        scan.corrected.extend(&self.records);
        scan.corrected.extend(&self.amendments.restored);
    }
}
