//! What a repair may do, and how it ended.

use super::{AffectedFile, Restoration};
use crate::Remedy;
use crate::passes::Report;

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
        /// The files that it drops, takes back to an older version or cannot vouch for. If it was
        /// declined, those that it would have.
        affected: Vec<AffectedFile> => as_slice -> &[AffectedFile],
        /// How many sectors of 512 bytes it needed and could not read, in several attempts each.
        unreadable_sectors: u64,
    }
}
