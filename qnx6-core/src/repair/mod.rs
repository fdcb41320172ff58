//! Runs a repair twice: in memory, to prove that it ends clean, and then on the image.

mod fix_directories;
mod fix_system;
mod fix_trees;
mod rollback;

pub use rollback::rollback;

use std::sync::Arc;

use crate::device::{WritableDevice, read_array};
use crate::format::{Geometry, Superblock, boot};
use crate::passes::inodes::{self, Scan};
use crate::passes::{Code, Report, check, directories};
use crate::read::Bitmap;
use crate::write::allocator::Allocator;
use crate::write::editor::check_writable;
use crate::write::overlay::Overlay;
use crate::write::slots::Slots;
use crate::write::store::Store;
use crate::write::{Editor, Transaction};
use crate::{ErrorKind, OpenOptions, Result, Volume};

/// One repair can uncover another, as when a link's target turns out to be zeros.
const ROUNDS: usize = 3;

/// Which repairs are allowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RepairMode {
    /// Repair only if no problem's repair loses anything.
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
    /// Every problem was repaired, in one commit.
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
    }
}

/// Checks the active snapshot and repairs it, wholly or not at all.
///
/// It fails only if the check cannot run or the device fails a write. The damaged state stays as
/// the previous snapshot.
pub fn repair(editor: &mut Editor, mode: RepairMode) -> Result<Repair> {
    let volume = editor.volume()?;
    let report = check(&volume)?;
    if report.is_clean() {
        return Ok(Repair { report, outcome: Outcome::Clean });
    }
    let mut job = Job { editor, volume: &volume, report: &report, spare_leaked: true };
    let mut rehearsed = job.admit(mode).and_then(|()| job.rehearse());
    if rehearsed.as_ref().is_err_and(|error| error.kind() == ErrorKind::NoSpace) {
        job.spare_leaked = false;
        rehearsed = job.rehearse();
    }
    let outcome = match rehearsed {
        Ok(()) => job.run(Arc::clone(&editor.device), false).map(|()| Outcome::Repaired)?,
        Err(reason) => Outcome::Declined(reason.to_string()),
    };
    Ok(Repair { report, outcome })
}

struct Job<'a> {
    editor: &'a Editor,
    volume: &'a Volume,
    report: &'a Report,
    /// Whether to keep off blocks that are marked and have no owner. They may hold lost data.
    spare_leaked: bool,
}

impl Job<'_> {
    fn codes(&self) -> impl Iterator<Item = Code> {
        self.report.codes()
    }

    fn admit(&self, mode: RepairMode) -> Result<()> {
        use Code::*;
        check_writable(self.volume.superblock())?;
        let geometry = self.volume.view().blocks.geometry;
        if self.report.count(Truncated) > 0 && self.editor.device.size() >= geometry.data_end() {
            fail!(
                Unsupported,
                "there is no room for the second superblock; extend the volume's image to {} bytes",
                geometry.size()
            );
        } else if let Some(code) = self.codes().find(|code| !code.is_repairable()) {
            fail!(Unsupported, "{code} has no safe repair; `qnx6 extract` saves what is there");
        }
        if let Some(code) =
            self.codes().find(|code| mode == RepairMode::Lossless && !code.is_lossless())
        {
            fail!(Unsupported, "the repair of {code} may lose something, so it needs `-y`");
        }

        if self.codes().any(|code| matches!(code, SystemOutside | SystemTwins))
            && !self.codes().all(Code::leaves_files_sound)
        {
            fail!(
                Unsupported,
                "a system pointer is wrong and files are damaged, so the inode table may not be the real one; extract what is there, or try `qnx6 rollback`"
            );
        }
        Ok(())
    }

    fn rehearse(&self) -> Result<()> {
        let overlay = Arc::new(Overlay::new(self.editor.reader()));
        self.run(Arc::<Overlay>::clone(&overlay), true)?;
        let after = check(&OpenOptions::new().mmi(self.editor.mmi).from_device(overlay)?)?;
        match after.problems().first() {
            Some(problem) => fail!(Corrupt, "a repair would leave this: {problem}"),
            None => Ok(()),
        }
    }

    fn slots(&self, device: &dyn WritableDevice) -> Slots {
        let mut slots = Slots::of(self.volume.superblocks());
        // A wiped superblock at the end of the partition leaves only the boot header as witness.
        let last = Geometry::last_area(device.size());
        if read_array(device, 0).ok().and_then(|it| boot::second_superblock(&it)) == Some(last)
            && self.volume.superblocks().second.fault.is_some()
            && slots.seconds.iter().all(|&address| address < last)
        {
            slots.seconds.push(last);
        }
        slots
    }

    /// The newer state of a bad superblock, numbered to be the previous snapshot, if it is whole.
    fn rescued(&self) -> Option<Superblock> {
        let (superblocks, good) = (self.volume.superblocks(), self.volume.superblock());
        let newer = superblocks
            .slots()
            .find(|slot| crate::passes::superblocks::is_newer(superblocks, slot))?
            .marked()?;
        let Superblock {
            inode_table,
            bitmap,
            long_names,
            iclaim,
            iextra,
            free_blocks,
            free_inodes,
            commit_time,
            ..
        } = *newer;
        let serial = good.serial.checked_sub(1)?;
        let mut rescued = Superblock {
            serial,
            inode_table,
            bitmap,
            long_names,
            iclaim,
            iextra,
            free_blocks,
            free_inodes,
            commit_time,
            ..good.clone()
        };
        rescued.seal();
        let report = crate::passes::problems_of(self.editor.reader(), &rescued).ok()?;
        report.is_clean().then_some(rescued)
    }

    fn run(&self, device: Arc<dyn WritableDevice>, is_rehearsal: bool) -> Result<()> {
        let slots = self.slots(&device);
        if self.codes().all(|it| {
            matches!(it, Code::SuperblockBad | Code::SuperblockNewer | Code::SuperblockMismatch)
        }) {
            let rescued = self.rescued();
            slots.level(&device, self.volume.superblock())?;
            return rescued.map_or(Ok(()), |rescued| slots.keep_as_previous(&device, &rescued));
        }
        let (view, system) = crate::passes::survey(
            Arc::<dyn WritableDevice>::clone(&device),
            self.volume.superblock(),
        )?;
        let mut scan =
            inodes::scan(&view, &mut Report::default(), crate::passes::trees::Purpose::Repair)?;
        let mut busy = std::mem::take(&mut scan.used);
        busy.union(&system.used);
        if self.spare_leaked
            && let Ok(marked) = Bitmap::new(&view.blocks, &view.superblock).load(&view.blocks)
        {
            busy.union(&marked);
        }
        let must_rehome = !system.breaches.is_empty() || self.report.count(Code::BitmapTree) > 0;
        let space = Allocator::avoiding(&view, busy);
        let mut change =
            Transaction::new(Store::new(device, slots, view, system, space), self.editor.now())?;
        change.store.skip_content = is_rehearsal;
        if must_rehome {
            fix_system::rehome(&mut change.store)?;
        }
        for _ in 0..ROUNDS {
            if scan.corrected.is_empty()
                && scan.corrected_roots.is_empty()
                && scan.rebuilds.is_empty()
            {
                break;
            }
            fix_trees::fix(&mut change, &scan)?;
            scan = rescan(&change)?;
        }
        let superblock = &mut change.store.view.superblock;
        superblock.free_inodes = scan.free_inodes(superblock);
        fix_names(&mut change, scan)?;
        let scan = rescan(&change)?;
        fix_system::recount(&mut change.store, &scan)?;
        change.store.commit(change.time)
    }
}

fn rescan(change: &Transaction<'_>) -> Result<Scan> {
    inodes::rescan(change.view())
}

fn fix_names(change: &mut Transaction<'_>, mut scan: Scan) -> Result<()> {
    let findings = directories::check(change.view(), &mut scan, &mut Report::default());
    if findings.is_blind {
        fail!(Encrypted, "a directory is encrypted, so the links to its files cannot be counted");
    }
    for (&dir, how) in &findings.rewrites {
        fix_directories::rewrite(change, &scan, dir, how)?;
    }
    fix_directories::reconnect(change, &findings.orphans)?;
    let mut scan = rescan(change)?;
    directories::check(change.view(), &mut scan, &mut Report::default());
    fix_directories::link_counts(change, &scan)
}
