//! Decides whether a volume is repaired, and under which hypothesis about its damage.

use std::sync::Arc;

use super::bad_sectors::BadSectors;
use super::mend::{self, Hypothesis};
use super::plan::{Plan, Rehearsed, open};
use super::superblocks::{Replacement, choose_replacements};
use super::{Outcome, Repair, RepairMode, Restoration};
use crate::device::Device;
use crate::overlay::RehearsalDevice;
use crate::passes::{self, Code, Report};
use crate::progress::Meter;
use crate::read::Superblocks;
use crate::write::editor::check_writable;
use crate::write::slots;
use crate::{ErrorKind, Remedy, Result, Snapshot, Timestamp, Volume};

/// How often a repair is planned anew because more sectors have become unreadable.
const MOST_EXAMINATIONS: usize = 4;

/// A volume that may need a repair. Nothing here writes to it.
pub(super) struct Planner {
    pub device: Arc<dyn Device>,
    pub mmi: bool,
    pub now: Timestamp,
    pub meter: Meter,
}

/// The volume as it would be with its superblocks corrected.
struct CorrectedVolume {
    volume: Volume,
    replacements: Vec<Replacement>,
    restorations: Vec<Restoration>,
}

impl Planner {
    /// Examines the volume until one whole examination has met no new unreadable sector. Only then
    /// have the repair and its audit seen the same volume.
    pub fn examine_until_stable<D: Device + ?Sized>(
        &self,
        mode: RepairMode,
        device: &BadSectors<D>,
    ) -> Result<(Repair, Option<Plan>)> {
        for _ in 0..MOST_EXAMINATIONS {
            let examined = self.examine(mode);
            if !device.take_new_failures() {
                return examined.map(|(repair, plan)| {
                    (Repair { unreadable_sectors: device.count(), ..repair }, plan)
                });
            }
        }
        fail!(
            Unreadable,
            "more sectors fail at every attempt; copy the disk with ddrescue, and repair the copy"
        )
    }

    /// Checks the volume, and plans its repair unless none is needed or it is declined.
    fn examine(&self, mode: RepairMode) -> Result<(Repair, Option<Plan>)> {
        let superblocks = Superblocks::find(&self.device, self.mmi)?;
        let mut report = Report::default();
        let as_it_is = Volume::new(Arc::clone(&self.device), superblocks.clone(), Snapshot::Active);
        match &as_it_is {
            Ok(volume) => passes::superblocks::check(volume, &mut report),
            Err(_) => superblocks.faults().for_each(|fault| {
                report.add(Code::SuperblockBad, None, None, || fault.to_string())
            }),
        }
        let corrected = match &as_it_is {
            Ok(volume) if report.is_clean() => Ok(CorrectedVolume {
                volume: volume.clone(),
                replacements: Vec::new(),
                restorations: Vec::new(),
            }),
            _ => self.correct_superblocks(),
        };
        let volume =
            corrected.as_ref().map_or(as_it_is, |corrected| Ok(corrected.volume.clone()))?;
        let mut report = report.of(volume.superblock());
        passes::check_snapshot(passes::survey_volume(&volume)?, &self.meter, &mut report);

        let mut repair = Repair {
            report,
            outcome: Outcome::Clean,
            restorations: Vec::new(),
            remedy: None,
            affected: Vec::new(),
            unreadable_sectors: 0,
        };
        if repair.report.is_clean() {
            return Ok((repair, None));
        }
        let planned = check_repairable(&volume, &repair.report)
            .and(corrected)
            .and_then(|corrected| self.plan(corrected, mode, &mut repair));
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

    fn correct_superblocks(&self) -> Result<CorrectedVolume> {
        let overlay = Arc::new(RehearsalDevice::new(Arc::clone(&self.device)));
        let device: Arc<dyn Device> = Arc::<RehearsalDevice>::clone(&overlay);
        let (mut replacements, mut restorations) = (Vec::new(), Vec::new());
        // If both are damaged, the second can be located only once the first is restored.
        for _ in 0..2 {
            let more = choose_replacements(
                &device,
                &Superblocks::find(&device, self.mmi)?,
                &mut restorations,
            )?;
            more.iter()
                .try_for_each(|new| slots::replace(&*overlay, new.address, &new.superblock))?;
            replacements.extend(more);
        }
        Ok(CorrectedVolume { volume: open(device, self.mmi)?, replacements, restorations })
    }

    fn plan(
        &self,
        corrected: CorrectedVolume,
        mode: RepairMode,
        repair: &mut Repair,
    ) -> Result<Plan> {
        let CorrectedVolume { volume, replacements, restorations } = corrected;
        let mut plan = Plan::new(self.mmi, self.now, replacements);
        let borrowed = if repair.report.codes().all(Code::is_of_superblocks) {
            plan.rehearse_superblocks(&self.device)?;
            Vec::new()
        } else {
            self.choose_hypothesis(&volume, &mut plan, repair)?
        };
        if mode == RepairMode::Lossless {
            let lossy =
                |why: String| Err(error!(Unsupported, "{why}").with_remedy(Remedy::LossyRepair));
            if let Some(code) = repair.report.codes().find(|code| !code.is_lossless()) {
                return lossy(format!("the repair of {code} may lose something"));
            } else if !repair.affected.is_empty() {
                return lossy("a repair would change or remove some files".into());
            } else if !borrowed.is_empty() || plan.has_doubts() {
                return lossy(
                    "an older copy holds some of what is damaged, and a repair would replace it"
                        .into(),
                );
            }
        }
        repair.restorations = [restorations, borrowed].concat();
        Ok(plan)
    }

    /// Takes the first hypothesis whose repair passes the audit, and returns what that restores. If
    /// none does, the likeliest one gives the reason and the files at risk.
    fn choose_hypothesis(
        &self,
        volume: &Volume,
        plan: &mut Plan,
        repair: &mut Repair,
    ) -> Result<Vec<Restoration>> {
        let (report, mut refusal) = (repair.report.clone(), None);
        let mut hypotheses = vec![Hypothesis::Likeliest];
        while let Some(hypothesis) = hypotheses.pop() {
            let mut found = report.clone();
            let rehearsed = mend::find(volume, hypothesis, &mut found).and_then(|mends| {
                if hypothesis == Hypothesis::Likeliest {
                    hypotheses.extend(mends.other_hypotheses().into_iter().rev());
                }
                plan.rehearse(&self.device, volume, mends)
            });
            let (error, at_risk) = match rehearsed {
                Ok(Rehearsed::Passed { restorations, affected }) => {
                    (repair.report, repair.affected) = (found, affected);
                    return Ok(restorations);
                }
                Ok(Rehearsed::Failed { error, at_risk }) => (error, at_risk),
                Err(error) => (error, Vec::new()),
            };
            if refusal.is_none() {
                (repair.report, repair.affected) = (found, at_risk);
                // Another hypothesis could save room only by saving fewer files.
                if error.kind() == ErrorKind::NoSpace {
                    return Err(error);
                }
                refusal = Some(error);
            }
        }
        Err(refusal.unwrap_or_else(|| error!(Corrupt, "no way to repair this damage was found")))
    }
}

/// Fails if the volume has a problem that cannot be repaired.
fn check_repairable(volume: &Volume, report: &Report) -> Result<()> {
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
