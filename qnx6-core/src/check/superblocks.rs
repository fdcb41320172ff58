//! Checks both superblocks, their agreement, and that the image holds the whole volume.

use super::{Code, Report};
use crate::read::{Slot, Snapshot, Superblocks};

pub(super) fn check(superblocks: &Superblocks, report: &mut Report) {
    let bad = superblocks.slots().filter(|slot| slot.fault.is_some());
    for (slot, fault) in bad.zip(superblocks.faults()) {
        let is_foreign = slot.superblock.as_ref().is_some_and(|it| it.verify().is_ok());
        let code = match () {
            () if is_foreign => Code::SuperblockMismatch,
            () if is_newer(superblocks, slot) => Code::SuperblockNewer,
            () => Code::SuperblockBad,
        };
        report.add(code, None, None, || fault.to_string());
    }
    if let (Some(first), Some(second)) = (superblocks.first.valid(), superblocks.second.valid())
        && first.serial == second.serial
        && first.raw != second.raw
    {
        let detail = || format!("both have serial {}, and they differ", first.serial);
        report.add(Code::SuperblockMismatch, None, None, detail);
    }
    if let Some(error) = superblocks.truncation() {
        report.add(Code::Truncated, None, None, || error.to_string());
    } else if superblocks.second.address.saturating_add(512) > superblocks.device_size {
        report.add(Code::Truncated, None, None, || {
            "the image ends before the second superblock".into()
        });
    }
}

/// Whether what is left of a bad superblock says that it held the commit after the good one's.
pub(super) fn is_newer(superblocks: &Superblocks, slot: &Slot) -> bool {
    let (Some(bad), Ok(good)) = (slot.marked(), superblocks.get(Snapshot::Active)) else {
        return false;
    };
    bad.identity() == good.identity() && Some(bad.serial) == good.next_serial().ok()
}
