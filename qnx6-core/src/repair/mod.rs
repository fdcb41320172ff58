//! Repairs a volume from every copy that it has.
//!
//! A repair has three steps, and a power cut in any of them destroys no copy that is still needed:
//!
//! 1. `weigh` makes both superblocks valid, and the newest state the active one.
//! 2. `mend` reads what the previous snapshot and the twins can give for what is damaged.
//! 3. `commit` writes that, and the plain repairs that the passes of the check ask for.
//!
//! `plan` runs them all in memory first, and declines unless the result passes a check.

mod commit;
mod fix_directories;
mod fix_system;
mod fix_trees;
mod mend;
mod plan;
mod restoration;
mod rollback;
mod weigh;

pub use restoration::{Origin, Restoration};
pub use rollback::rollback;

use std::sync::Arc;

use crate::passes::Report;
use crate::progress::Meter;
use crate::write::Editor;
use crate::{Layout, Remedy, Result, Volume};
use plan::Patient;

/// Which repairs are allowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RepairMode {
    /// Repair only if that loses nothing that either snapshot holds of a live file.
    Lossless,
    /// Repair whatever can be repaired.
    All,
}

/// How a repair ended.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// There was nothing to repair, and nothing was written.
    Clean,
    /// Every problem was repaired.
    Repaired,
    /// Nothing was written, for this reason.
    Declined(String),
}

record! {
    /// What a repair found, and what came of it.
    #[derive(Clone, Debug)]
    pub struct Repair {
        /// The problems before the repair.
        report: Report => borrow -> &Report,
        /// How it ended.
        outcome: Outcome => borrow -> &Outcome,
        /// What it took from other copies.
        restorations: Vec<Restoration> => as_slice -> &[Restoration],
        /// What could help, if it was declined.
        remedy: Option<Remedy>,
    }
}

/// Checks the active snapshot and repairs it, wholly or not at all.
///
/// It fails only if the check cannot run or the device fails a write. The damaged state stays as
/// the previous snapshot, unless something was taken from an older copy: then both snapshots are
/// the repaired one.
pub fn repair(editor: &mut Editor, mode: RepairMode) -> Result<Repair> {
    let patient = Patient {
        device: editor.reader(),
        mmi: editor.mmi,
        now: editor.now(),
        meter: editor.meter.clone(),
    };
    let (repair, plan) = patient.examine(mode)?;
    if let Some(plan) = plan {
        editor.forget_check();
        plan.carry_out(&editor.device)?;
    }
    Ok(repair)
}

/// What [`repair`] would find and do. It needs no write access, and writes nothing.
pub fn rehearse(volume: &Volume, mode: RepairMode) -> Result<Repair> {
    let (device, superblock) = (Arc::clone(&volume.view().blocks.device), volume.superblock());
    let patient = Patient {
        device,
        mmi: superblock.layout == Layout::Mmi,
        now: superblock.commit_time,
        meter: Meter::default(),
    };
    patient.examine(mode).map(|(repair, _)| repair)
}
