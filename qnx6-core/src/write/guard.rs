//! The check before the first change.
//!
//! The writer trusts the bitmap and the link counts, and each commit replaces the previous
//! snapshot. So on a damaged volume a change could harm an intact file, or destroy the only good
//! copy of a damaged one. If the damage allows neither, the other files may be changed.

use std::sync::Arc;

use crate::passes::{self, Code, Problem};
use crate::progress::Meter;
use crate::read::Bitmap;
use crate::{Error, Remedy, Result, Volume};

/// Whether a change could hand out or free something that a file still uses.
fn can_spread(code: Code) -> bool {
    use Code::*;
    matches!(
        code,
        InodeTable
            | InodeNoise
            | BitmapTree
            | BlockShared
            | BlockUnmarked
            | EntryDangling
            | InodeUnmarked
            | LinkCount
            | LongNameShared
    )
}

pub(super) fn check_safe_to_change(volume: &Volume, meter: &Meter) -> Result<()> {
    refuse_if_unsafe(volume, &passes::check_with(volume, meter)?)
}

fn refuse_if_unsafe(volume: &Volume, report: &passes::Report) -> Result<()> {
    let view = volume.view();
    let refusal = |error: Error| Err(error.with_remedy(Remedy::Repair));
    if let Some(problem) = report.problems().iter().find(|problem| can_spread(problem.code())) {
        return refusal(error!(Corrupt, "{problem}"));
    }
    if report.is_clean() {
        return Ok(());
    }
    Bitmap::new(&view.blocks, &view.superblock)
        .check_count(&view.blocks, &view.superblock)
        .or_else(refusal)?;
    let mut to_files =
        report.problems().iter().filter(|problem| !problem.code().leaves_files_sound()).peekable();
    if let (Some(_), Some(earlier)) = (to_files.peek(), volume.superblocks().earlier()) {
        let before = passes::problems_of(Arc::clone(&view.blocks.device), earlier)?;
        let is_new =
            |problem: &&Problem| before.count(problem.code()) < report.count(problem.code());
        if let Some(problem) = to_files.find(is_new) {
            return refusal(error!(
                Corrupt,
                "{problem}; a change would replace the previous snapshot, which does not have this damage"
            ));
        }
    }
    Ok(())
}
