//! The passes of a check. They only read, and verify every count instead of trusting it.
//!
//! Each pass works from what the one before it found, and not from the volume's own summaries:
//! first the inodes and their trees, which give the blocks in use; then the directories, which give
//! the link counts; last the bitmap and the counters, which are only those sums written down. A
//! repair runs the same passes, so it mends exactly what a check reports.

pub(crate) mod allocation;
mod codes;
pub(crate) mod directories;
pub(crate) mod inodes;
mod leaks;
mod report;
pub(crate) mod superblocks;
pub(crate) mod trees;

pub use codes::Code;
pub use report::{Problem, Report};

use std::sync::Arc;

use crate::device::Device;
use crate::progress::{Meter, Task};
use crate::read::View;
use crate::read::system::{Breach, SystemArea};
use crate::{Result, Superblock, Volume};

/// Checks the snapshot that `volume` is. It reads all metadata, and no file's content.
///
/// # Errors
///
/// Fails only if the snapshot cannot be opened. Damage is not an error: it goes in the report.
pub fn check(volume: &Volume) -> Result<Report> {
    check_with(volume, &Meter::default())
}

pub(crate) fn check_with(volume: &Volume, meter: &Meter) -> Result<Report> {
    let mut report = Report::new(volume.superblock());
    superblocks::check(volume, &mut report);
    check_snapshot(survey_volume(volume)?, meter, &mut report);
    Ok(report)
}

/// The problems of the snapshot that a superblock describes, which need not be in any slot.
pub(crate) fn problems_of(device: Arc<dyn Device>, superblock: &Superblock) -> Result<Report> {
    let mut report = Report::new(superblock);
    check_snapshot(survey(device, superblock)?, &Meter::default(), &mut report);
    Ok(report)
}

pub(crate) fn check_snapshot(
    (mut view, system): (View, SystemArea),
    meter: &Meter,
    report: &mut Report,
) {
    // Each inode is visited twice: in the table, and through its name.
    view.gauge = meter.start(Task::Checking, u64::from(view.superblock.counted_inodes()) << 1);
    for breach in &system.breaches {
        let (code, block) = match breach {
            Breach::BitmapTree(_) => (Code::BitmapTree, None),
            Breach::TableTree(_) => (Code::InodeTable, None),
            Breach::Outside(block) => (Code::SystemOutside, Some(block.get())),
            Breach::BothHomes(block) | Breach::Shared(block) => {
                (Code::SystemTwins, Some(block.get()))
            }
        };
        report.add(code, None, block, || breach.error().to_string());
    }
    // With part of the inode table missing, the other passes would report only false problems.
    if report.count(Code::InodeTable) == 0 {
        check_files(&view, report);
    }
}

/// The passes after the system area's.
pub(crate) fn check_files(view: &View, report: &mut Report) {
    let mut scan = match inodes::scan(view, report, trees::Purpose::Check) {
        Ok(scan) => scan,
        Err(error) => return report.add(Code::InodeTable, None, None, || error.to_string()),
    };
    directories::check(view, &mut scan, report);
    allocation::check(view, &scan, report);
    report.name_paths(|inode| directories::path_of(view, &scan, inode));
}

/// Like [`survey`]. The view of the active snapshot also gets the previous one to compare with.
pub(crate) fn survey_volume(volume: &Volume) -> Result<(View, SystemArea)> {
    let device = || Arc::clone(&volume.view().blocks.device);
    let (mut view, system) = survey(device(), volume.superblock())?;
    let earlier =
        volume.superblocks().earlier().filter(|earlier| earlier.serial < view.superblock.serial);
    view.earlier =
        earlier.map(|earlier| View::new(device(), earlier.clone())).transpose()?.map(Arc::new);
    Ok((view, system))
}

/// Opens a snapshot and its system area. In the view, data blocks must lie after that area.
pub(crate) fn survey(
    device: Arc<dyn Device>,
    superblock: &Superblock,
) -> Result<(View, SystemArea)> {
    let mut view = View::new(device, superblock.clone())?;
    let system = SystemArea::survey(&view);
    view.floor = system.end();
    Ok((view, system))
}
