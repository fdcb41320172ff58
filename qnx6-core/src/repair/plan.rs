//! Decides on a repair, and proves in memory that it ends clean before anything is written.

use std::sync::Arc;

use super::commit::{Commit, Leaked, Remains, Run, Tactic};
use super::mend::{self, Mends};
use super::weigh::{Replacement, weigh};
use super::{Outcome, Repair, RepairMode, Restoration};
use crate::device::{Device, WritableDevice};
use crate::passes::{self, Code, Report};
use crate::progress::Meter;
use crate::read::Superblocks;
use crate::write::editor::check_writable;
use crate::write::overlay::Overlay;
use crate::write::slots::{self, Slots};
use crate::write::store::Opening;
use crate::{ErrorKind, Remedy, Result, Snapshot, Timestamp, Volume};

/// From the best to the one that needs the fewest free blocks.
const TACTICS: [Tactic; 4] = [
    Tactic { opening: Opening::Sparing, leaked: Leaked::Spare, remains: Remains::Keep },
    Tactic { opening: Opening::Due, leaked: Leaked::Spare, remains: Remains::Keep },
    Tactic { opening: Opening::Due, leaked: Leaked::Reuse, remains: Remains::Keep },
    Tactic { opening: Opening::Due, leaked: Leaked::Reuse, remains: Remains::Drop },
];

/// A volume that may need a repair. Nothing here writes to it.
pub(super) struct Patient {
    pub device: Arc<dyn Device>,
    pub mmi: bool,
    pub now: Timestamp,
    pub meter: Meter,
}

/// The volume as it would be with its superblocks put right.
struct Weighed {
    volume: Volume,
    replacements: Vec<Replacement>,
    restorations: Vec<Restoration>,
}

/// A repair that was rehearsed.
pub(super) struct Plan {
    mmi: bool,
    now: Timestamp,
    replacements: Vec<Replacement>,
    /// `None` if the superblocks were all that was wrong.
    mends: Option<Mends>,
    tactic: Tactic,
}

fn open(device: Arc<dyn Device>, mmi: bool) -> Result<Volume> {
    let superblocks = Superblocks::find(&device, mmi)?;
    Volume::new(device, superblocks, Snapshot::Active)
}

impl Patient {
    /// What a repair finds and would do, and how, unless it is needless or declined.
    pub fn examine(&self, mode: RepairMode) -> Result<(Repair, Option<Plan>)> {
        let superblocks = Superblocks::find(&self.device, self.mmi)?;
        let mut report = Report::default();
        let as_it_is = Volume::new(Arc::clone(&self.device), superblocks.clone(), Snapshot::Active);
        match &as_it_is {
            Ok(volume) => passes::superblocks::check(volume, &mut report),
            Err(_) => superblocks.faults().for_each(|fault| {
                report.add(Code::SuperblockBad, None, None, || fault.to_string())
            }),
        }
        let weighed = match &as_it_is {
            Ok(volume) if report.is_clean() => Ok(Weighed {
                volume: volume.clone(),
                replacements: Vec::new(),
                restorations: Vec::new(),
            }),
            _ => self.weigh(),
        };
        let volume = weighed.as_ref().map_or(as_it_is, |weighed| Ok(weighed.volume.clone()))?;
        let mut report = report.of(volume.superblock());
        passes::check_snapshot(passes::survey_volume(&volume)?, &self.meter, &mut report);

        let mut repair =
            Repair { report, outcome: Outcome::Clean, restorations: Vec::new(), remedy: None };
        if repair.report.is_clean() {
            return Ok((repair, None));
        }
        let planned = admit(&volume, &repair.report)
            .and(weighed)
            .and_then(|weighed| self.plan(weighed, mode, &mut repair));
        match planned {
            Ok(plan) => Ok((Repair { outcome: Outcome::Repaired, ..repair }, Some(plan))),
            Err(reason) => {
                let remedy = reason
                    .remedy()
                    .filter(|&remedy| remedy == Remedy::LossyRepair)
                    .or(Some(Remedy::Extract));
                let outcome = Outcome::Declined(reason.to_string());
                Ok((Repair { outcome, remedy, restorations: Vec::new(), ..repair }, None))
            }
        }
    }

    fn weigh(&self) -> Result<Weighed> {
        let overlay = Arc::new(Overlay::new(Arc::clone(&self.device)));
        let device: Arc<dyn Device> = Arc::<Overlay>::clone(&overlay);
        let (mut replacements, mut restorations) = (Vec::new(), Vec::new());
        // If both were bad, only the first one's return tells where the second is.
        for _ in 0..2 {
            let more = weigh(&device, &Superblocks::find(&device, self.mmi)?, &mut restorations)?;
            more.iter()
                .try_for_each(|new| slots::replace(&*overlay, new.address, &new.superblock))?;
            replacements.extend(more);
        }
        Ok(Weighed { volume: open(device, self.mmi)?, replacements, restorations })
    }

    fn plan(&self, weighed: Weighed, mode: RepairMode, repair: &mut Repair) -> Result<Plan> {
        let Weighed { volume, replacements, restorations } = weighed;
        let needs_commit = !repair.report.codes().all(Code::is_of_superblocks);
        let mends = needs_commit.then(|| mend::find(&volume, &mut repair.report)).transpose()?;
        let [tactic, ..] = TACTICS;
        let mut plan = Plan { mmi: self.mmi, now: self.now, replacements, mends, tactic };
        let borrowed = plan.choose_tactic(&self.device)?;
        if mode == RepairMode::Lossless {
            let lossy =
                |why: String| Err(error!(Unsupported, "{why}").with_remedy(Remedy::LossyRepair));
            if let Some(code) = repair.report.codes().find(|code| !code.is_lossless()) {
                return lossy(format!("the repair of {code} may lose something"));
            } else if !borrowed.is_empty()
                || plan.mends.as_ref().is_some_and(|mends| mends.has_doubts)
            {
                return lossy(
                    "an older copy holds some of what is damaged, and a repair would replace it"
                        .into(),
                );
            }
        }
        repair.restorations = [restorations, borrowed].concat();
        Ok(plan)
    }
}

/// Refuses what has no repair.
fn admit(volume: &Volume, report: &Report) -> Result<()> {
    check_writable(volume.superblock())?;
    let blocks = &volume.view().blocks;
    if report.count(Code::Truncated) > 0 && blocks.device.size() >= blocks.geometry.data_end() {
        fail!(
            Unsupported,
            "there is no room for the second superblock; extend the volume's image to {} bytes",
            blocks.geometry.size()
        );
    }
    match report.codes().find(|code| !code.is_repairable()) {
        Some(code) => fail!(Unsupported, "{code} has no safe repair"),
        None => Ok(()),
    }
}

impl Plan {
    /// Takes the first tactic whose rehearsal ends clean, and returns what that restored.
    fn choose_tactic(&mut self, device: &Arc<dyn Device>) -> Result<Vec<Restoration>> {
        let borrows = self.mends.as_ref().is_some_and(Mends::borrows);
        let mut result = Ok(Vec::new());
        for tactic in
            TACTICS.into_iter().filter(|tactic| borrows || tactic.opening != Opening::Sparing)
        {
            self.tactic = tactic;
            result = self.rehearse(device);
            match &result {
                Err(error)
                    if error.kind() == ErrorKind::NoSpace || tactic.opening == Opening::Sparing => {
                }
                _ => break,
            }
        }
        result
    }

    fn rehearse(&self, device: &Arc<dyn Device>) -> Result<Vec<Restoration>> {
        let overlay: Arc<dyn WritableDevice> = Arc::new(Overlay::new(Arc::clone(device)));
        let restorations = self.run(&overlay, Run::Rehearsal)?;
        match passes::check(&open(overlay, self.mmi)?)?.problems().first() {
            Some(problem) => fail!(Corrupt, "a repair would leave this: {problem}"),
            None => Ok(restorations),
        }
    }

    pub fn carry_out(&self, device: &Arc<dyn WritableDevice>) -> Result<()> {
        self.run(device, Run::Real).map(drop)
    }

    fn run(&self, device: &Arc<dyn WritableDevice>, run: Run) -> Result<Vec<Restoration>> {
        self.replacements
            .iter()
            .try_for_each(|new| slots::replace(&**device, new.address, &new.superblock))?;
        let Some(mends) = &self.mends else { return Ok(Vec::new()) };
        let current = || open(Arc::<dyn WritableDevice>::clone(device), self.mmi);
        let commit = Commit { device, now: self.now, run, tactic: self.tactic, mends };
        let restorations = commit.make(&current()?)?;
        if self.tactic.opening == Opening::Sparing {
            // The older copies have served, so the system blocks can go home.
            let tactic = Tactic { opening: Opening::Due, ..self.tactic };
            Commit { tactic, mends: &mends.for_homecoming(), ..commit }.make(&current()?)?;
        }
        if mends.borrows() {
            let repaired = current()?;
            Slots::of(repaired.superblocks()).level(&**device, repaired.superblock())?;
        }
        Ok(restorations)
    }
}
