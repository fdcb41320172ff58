//! One repair: rehearsed in memory, checked and audited there, and only then written.

use std::sync::Arc;

use super::audit::{self, Evidence, Verdict};
use super::commit::{Commit, Leaked, Remains, Run, Strategy};
use super::ledger::Ledger;
use super::mend::Mends;
use super::superblocks::Replacement;
use super::{AffectedFile, Restoration};
use crate::device::{Device, WritableDevice};
use crate::overlay::RehearsalDevice;
use crate::passes;
use crate::read::Superblocks;
use crate::write::slots::{self, Slots};
use crate::write::store::CommitMode;
use crate::{Error, ErrorKind, Result, Snapshot, Timestamp, Volume};

/// The strategies to try, from the safest to the one that needs the fewest free blocks.
const STRATEGIES: [Strategy; 4] = [
    Strategy { mode: CommitMode::KeepPrevious, leaked: Leaked::Preserve, remains: Remains::Keep },
    Strategy { mode: CommitMode::Ordinary, leaked: Leaked::Preserve, remains: Remains::Keep },
    Strategy { mode: CommitMode::Ordinary, leaked: Leaked::Reuse, remains: Remains::Keep },
    Strategy { mode: CommitMode::Ordinary, leaked: Leaked::Reuse, remains: Remains::Drop },
];

/// How often a repair is amended and audited again. A lost directory takes one round, and each
/// lost directory within it another.
const MOST_AUDITS: usize = 16;

pub(super) struct Plan {
    mmi: bool,
    now: Timestamp,
    replacements: Vec<Replacement>,
    /// `None` if the superblocks were all that was wrong.
    mends: Option<Mends>,
    strategy: Strategy,
}

/// The result of rehearsing and auditing a repair.
pub(super) enum Rehearsed {
    Passed { restorations: Vec<Restoration>, affected: Vec<AffectedFile> },
    Failed { error: Error, at_risk: Vec<AffectedFile> },
}

/// A rehearsal that ended with a clean volume.
struct Rehearsal {
    overlay: Arc<RehearsalDevice>,
    volume: Volume,
    ledger: Ledger,
    restorations: Vec<Restoration>,
}

pub(super) fn open(device: Arc<dyn Device>, mmi: bool) -> Result<Volume> {
    let superblocks = Superblocks::find(&device, mmi)?;
    Volume::new(device, superblocks, Snapshot::Active)
}

impl Plan {
    pub fn new(mmi: bool, now: Timestamp, replacements: Vec<Replacement>) -> Self {
        let [strategy, ..] = STRATEGIES;
        Self { mmi, now, replacements, mends: None, strategy }
    }

    pub fn has_doubts(&self) -> bool {
        self.mends.as_ref().is_some_and(|mends| mends.has_doubts)
    }

    /// Rehearses a repair of the superblocks alone. It changes no tree, so it needs no audit.
    pub fn rehearse_superblocks(&self, device: &Arc<dyn Device>) -> Result<()> {
        self.rehearse_once(device).map(drop)
    }

    /// Rehearses these mends, and amends them until the audit accepts or rejects them. `volume` is
    /// the damaged one, with its superblocks corrected.
    pub fn rehearse(
        &mut self,
        device: &Arc<dyn Device>,
        volume: &Volume,
        mends: Mends,
    ) -> Result<Rehearsed> {
        let ((active, system), (claimed, _)) =
            (passes::survey_volume(volume)?, mends.view_of(volume)?);
        let evidence = Evidence::gather(&active, system.half, mends.proposal(&claimed))?;
        self.mends = Some(mends);
        let mut at_risk = Vec::new();
        for _ in 0..MOST_AUDITS {
            let rehearsal = match self.choose_strategy(device) {
                Ok(rehearsal) => rehearsal,
                Err(error) => return Ok(Rehearsed::Failed { error, at_risk }),
            };
            let verdict = rehearsal.audit(&evidence)?;
            if verdict.passes() {
                return Ok(Rehearsed::Passed {
                    restorations: rehearsal.restorations,
                    affected: verdict.affected,
                });
            }
            at_risk = verdict.at_risk;
            match &mut self.mends {
                Some(mends) if !verdict.is_rejected => mends.amend(verdict.amendments, &active)?,
                _ => break,
            }
        }
        let error =
            error!(Corrupt, "no repair was found that keeps every file that can still be read");
        Ok(Rehearsed::Failed { error, at_risk })
    }

    /// Takes the first strategy whose rehearsal ends clean.
    fn choose_strategy(&mut self, device: &Arc<dyn Device>) -> Result<Rehearsal> {
        let uses_older_copies = self.mends.as_ref().is_some_and(Mends::uses_older_copies);
        let [earlier @ .., last] = STRATEGIES;
        for strategy in earlier
            .into_iter()
            .filter(|strategy| uses_older_copies || strategy.mode != CommitMode::KeepPrevious)
        {
            self.strategy = strategy;
            match self.rehearse_once(device) {
                Err(error)
                    if error.kind() == ErrorKind::NoSpace
                        || strategy.mode == CommitMode::KeepPrevious => {}
                result => return result,
            }
        }
        self.strategy = last;
        self.rehearse_once(device)
    }

    fn rehearse_once(&self, device: &Arc<dyn Device>) -> Result<Rehearsal> {
        let (overlay, mut ledger) =
            (Arc::new(RehearsalDevice::new(Arc::clone(device))), Ledger::default());
        let writable: Arc<dyn WritableDevice> = Arc::<RehearsalDevice>::clone(&overlay);
        let restorations = self.run(&writable, Run::Rehearsal, &mut ledger)?;
        let volume = open(writable, self.mmi)?;
        match passes::check(&volume)?.problems().first() {
            Some(problem) => fail!(Corrupt, "this problem would remain after a repair:  {problem}"),
            None => Ok(Rehearsal { overlay, volume, ledger, restorations }),
        }
    }

    pub fn carry_out(&self, device: &Arc<dyn WritableDevice>) -> Result<()> {
        self.run(device, Run::Real, &mut Ledger::default()).map(drop)
    }

    fn run(
        &self,
        device: &Arc<dyn WritableDevice>,
        run: Run,
        ledger: &mut Ledger,
    ) -> Result<Vec<Restoration>> {
        self.replacements
            .iter()
            .try_for_each(|new| slots::replace(&**device, new.address, &new.superblock))?;
        let Some(mends) = &self.mends else { return Ok(Vec::new()) };
        let current = || open(Arc::<dyn WritableDevice>::clone(device), self.mmi);
        let commit = Commit { device, now: self.now, run, strategy: self.strategy, mends };
        let restorations = commit.make(&current()?, ledger)?;
        if self.strategy.mode == CommitMode::KeepPrevious {
            // The repair is committed, so the older copies are no longer needed. Move the system
            // blocks back into the system area.
            let strategy = Strategy { mode: CommitMode::Ordinary, ..self.strategy };
            Commit { strategy, mends: &mends.for_second_commit(), ..commit }
                .make(&current()?, ledger)?;
        }
        if mends.uses_older_copies() {
            let repaired = current()?;
            Slots::of(repaired.superblocks()).mirror(&**device, repaired.superblock())?;
        }
        Ok(restorations)
    }
}

impl Rehearsal {
    fn audit(&self, evidence: &Evidence<'_>) -> Result<Verdict> {
        let (after, _) = passes::survey_volume(&self.volume)?;
        let mut written = self.ledger.filled.clone();
        for address in self.overlay.written_sectors() {
            if let Some(block) = after.blocks.geometry.block_at(address) {
                written.insert(block.get());
            }
        }
        audit::audit(evidence, &after, &self.ledger, &written)
    }
}
