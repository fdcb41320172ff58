//! Checks both superblocks, their agreement, and that the image holds the whole volume.

use super::{Code, Report};
use crate::read::Superblocks;

pub(super) fn check(superblocks: &Superblocks, report: &mut Report) {
    let bad = superblocks.slots().filter(|slot| slot.fault.is_some());
    for (slot, fault) in bad.zip(superblocks.faults()) {
        let is_foreign = slot.superblock.as_ref().is_some_and(|it| it.verify().is_ok());
        let code = if is_foreign { Code::SuperblockMismatch } else { Code::SuperblockBad };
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
    }
}
