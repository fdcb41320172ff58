//! Finds what the older copies can give for what is damaged. It only reads.
//!
//! Copy on write is what makes an older copy trustworthy. A block never changes while a file owns
//! it, so one that the active bitmap marks and no active file owns still holds what an older record
//! says it does. And a commit cannot reuse the blocks that it frees, so those of the previous
//! snapshot are whole too. Nothing is taken that a file of the active snapshot owns.

mod content;
mod copies;
mod names;
mod records;
mod successors;
mod table;

use std::collections::BTreeMap;

use super::Restoration;
use crate::format::{Inode, InodeNumber, Owner};
use crate::passes::inodes::{self, Rebuild, Scan};
use crate::passes::trees::Purpose;
use crate::passes::{self, Code, Report, directories};
use crate::read::View;
use crate::read::system::SystemArea;
use crate::tree::BitSet;
use crate::{Result, Volume};
use copies::Copies;
use records::Mender;
use table::Table;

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
    pub shunned_homes: BitSet,
    pub restorations: Vec<Restoration>,
    /// Whether the previous snapshot has another version of a file that is repaired without it.
    pub has_doubts: bool,
}

/// Looks for mends to the problems of `report`, and adds those that a lost inode table hid.
pub(super) fn find(volume: &Volume, report: &mut Report) -> Result<Mends> {
    let (view, system) = Mends::default().view_of(volume)?;
    let mut copies = Copies::new(volume, &view, &system);
    let mut mends = Mends { shunned_homes: system.used.clone(), ..Mends::default() };
    let was_unreachable = report.count(Code::InodeTable) > 0;
    if !system.breaches.is_empty() {
        table::check_area_is_known(&view)?;
    }
    // With a wrong system pointer and damaged files, the table may not be the real one.
    if was_unreachable
        || (!system.breaches.is_empty() && !report.codes().all(Code::leaves_files_sound))
    {
        mends.table = Table::find(&view, &mut copies, &mut mends.restorations)?;
    }
    let (view, _) = mends.view_of(volume)?;
    if was_unreachable {
        passes::check_files(&view, report);
    }
    let mut scan = inodes::scan(&view, &mut Report::default(), Purpose::Repair)?;
    let findings = directories::check(&view, &mut scan, &mut Report::default());
    copies.owned = std::mem::take(&mut scan.used);
    Ok(Mender::new(&view, &scan, copies, mends).run(&findings))
}

impl Mends {
    pub fn borrows(&self) -> bool {
        self.table.is_some()
            || !self.records.is_empty()
            || !self.rebuilds.is_empty()
            || !self.names.is_empty()
    }

    /// What is left of them for the commit that brings the system blocks home.
    pub fn for_homecoming(&self) -> Self {
        Self { shunned_homes: self.shunned_homes.clone(), ..Self::default() }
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
    }
}
