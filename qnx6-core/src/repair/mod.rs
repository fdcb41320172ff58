//! Repairs a volume from every copy that it has.
//!
//! A repair has three steps, and a power cut in any of them destroys no copy that is still needed:
//!
//! 1. `superblocks` makes both superblocks valid, and the newest state the active one.
//! 2. `mend` finds what the previous snapshot and the twins still hold of the damaged parts.
//! 3. `commit` writes that, and the plain repairs that the passes of the check ask for.
//!
//! `plan` rehearses the steps in memory first. It declines the repair unless the result passes a
//! check, and `audit` finds that it keeps what either snapshot still held.

mod affected;
mod amend;
mod audit;
mod bad_sectors;
mod commit;
mod fix_directories;
mod fix_system;
mod fix_trees;
mod ledger;
mod mend;
mod outcome;
mod plan;
mod planner;
mod restoration;
mod rollback;
mod superblocks;
mod system_leaves;

pub use affected::{AffectedFile, Effect};
pub use outcome::{Outcome, Repair, RepairMode};
pub use restoration::{Origin, Restoration};
pub use rollback::rollback;

use std::sync::Arc;

use crate::device::WritableDevice;
use crate::progress::Meter;
use crate::write::Editor;
use crate::{Layout, Result, Volume};
use bad_sectors::BadSectors;
use planner::Planner;

/// Checks the active snapshot and repairs it, wholly or not at all.
///
/// The damaged state stays as the previous snapshot, unless something was taken from an older
/// copy: then both snapshots are the repaired one.
///
/// # Errors
///
/// Fails only if the check cannot run or the device fails a write. A repair that is declined is not
/// an error: see [`Repair::outcome`].
pub fn repair(editor: &mut Editor, mode: RepairMode) -> Result<Repair> {
    let device = BadSectors::new(Arc::clone(&editor.device));
    let planner = Planner {
        device: Arc::<BadSectors<_>>::clone(&device),
        mmi: editor.mmi,
        now: editor.now(),
        meter: editor.meter.clone(),
    };
    let (repair, plan) = planner.examine_until_stable(mode, &device)?;
    if let Some(plan) = plan {
        editor.forget_check();
        let device: Arc<dyn WritableDevice> = device;
        plan.carry_out(&device)?;
    }
    Ok(repair)
}

/// What [`repair`] would find and do. It needs no write access, and writes nothing.
///
/// # Errors
///
/// Fails only if the check cannot run.
pub fn rehearse(volume: &Volume, mode: RepairMode) -> Result<Repair> {
    let (device, superblock) =
        (BadSectors::new(Arc::clone(&volume.view().blocks.device)), volume.superblock());
    let planner = Planner {
        device: Arc::<BadSectors<_>>::clone(&device),
        mmi: superblock.layout == Layout::Mmi,
        now: superblock.commit_time,
        meter: Meter::default(),
    };
    planner.examine_until_stable(mode, &device).map(|(repair, _)| repair)
}
