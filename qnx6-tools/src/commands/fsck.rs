//! `qnx6 fsck`, with the exit codes of fsck(8).

use std::io::{self, Write};
use std::path::PathBuf;

use qnx6_core::check::{self, Outcome, Repair, RepairMode, Report, Restoration};
use qnx6_core::{Escaped, Snapshot, Volume};
use serde_json::json;

use crate::advice::with_advice;
use crate::console::{Console, Failure, Result, stdout};
use crate::json::Json;
use crate::select::{Reading, ReadingSnapshot};
use crate::undoable::Undoable;
use crate::writing::{Access, Writing};

const CLEAN: u8 = 0;
const REPAIRED: u8 = 1;
const PROBLEMS_LEFT: u8 = 4;
const COULD_NOT_RUN: u8 = 8;
pub const USAGE: u8 = 16;

#[derive(Debug, clap::Args)]
#[command(args_override_self = true)]
pub struct Args {
    /// The disk or volume
    pub image: PathBuf,
    /// Only check; this is the default
    #[arg(short, conflicts_with_all = ["yes", "preen"])]
    no: bool,
    /// Repair, from every copy that the volume has
    #[arg(short)]
    yes: bool,
    /// Repair only if that loses nothing
    #[arg(short, visible_short_alias = 'a')]
    preen: bool,
    /// Has no effect: the check is always whole
    #[arg(short)]
    force: bool,
    #[arg(short, hide = true)]
    verbose: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    undoable: Undoable,
    #[command(flatten)]
    reading: ReadingSnapshot,
}

/// How a run ended.
enum Verdict {
    Clean,
    Repaired(Vec<Restoration>),
    Declined(String),
    Damaged(Forecast),
}

/// What `-y` would do, as its rehearsal shows.
enum Forecast {
    /// Only the active snapshot can be repaired.
    OfPrevious,
    Lossless,
    Lossy,
    Declined(String),
}

struct Findings {
    volume: Volume,
    report: Report,
    verdict: Verdict,
}

fn reason(repair: &Repair) -> Option<String> {
    match repair.outcome() {
        Outcome::Declined(reason) => Some(with_advice(reason, repair.remedy())),
        _ => None,
    }
}

impl Findings {
    fn of_check(volume: Volume) -> Result<Self> {
        let report = check::check(&volume)?;
        let verdict = if report.is_clean() {
            Verdict::Clean
        } else if volume.snapshot() == Snapshot::Previous {
            Verdict::Damaged(Forecast::OfPrevious)
        } else {
            let rehearsal = check::rehearse(&volume, RepairMode::Lossless)?;
            Verdict::Damaged(match reason(&rehearsal) {
                None => Forecast::Lossless,
                Some(_) if rehearsal.remedy() == Some(qnx6_core::Remedy::LossyRepair) => {
                    Forecast::Lossy
                }
                Some(reason) => Forecast::Declined(reason),
            })
        };
        Ok(Self { volume, report, verdict })
    }

    fn of_repair(volume: Volume, repair: &Repair) -> Self {
        let verdict = match reason(repair) {
            Some(reason) => Verdict::Declined(reason),
            None if repair.report().is_clean() => Verdict::Clean,
            None => Verdict::Repaired(repair.restorations().to_vec()),
        };
        Self { volume, report: repair.report().clone(), verdict }
    }

    fn status(&self) -> u8 {
        match self.verdict {
            Verdict::Clean => CLEAN,
            Verdict::Repaired(_) => REPAIRED,
            Verdict::Declined(_) | Verdict::Damaged(_) => PROBLEMS_LEFT,
        }
    }

    fn restorations(&self) -> &[Restoration] {
        match &self.verdict {
            Verdict::Repaired(restorations) => restorations,
            _ => &[],
        }
    }

    fn summary(&self) -> String {
        let report = &self.report;
        let total: u64 = report.counts().map(|(_, count)| count).sum();
        let problems = format!("{total} problem{}", if total == 1 { "" } else { "s" });
        match &self.verdict {
            Verdict::Clean => {
                let inodes = format!("{}/{} inodes", report.used_inodes(), report.inodes());
                format!("clean, {inodes}, {}/{} blocks", report.used_blocks(), report.blocks())
            }
            Verdict::Repaired(_) => format!("{problems} repaired"),
            Verdict::Declined(reason) => {
                format!("{problems} left, and nothing was written: {reason}")
            }
            Verdict::Damaged(Forecast::OfPrevious) => {
                format!("{problems} in the previous snapshot")
            }
            Verdict::Damaged(Forecast::Lossless) => format!("{problems}; `qnx6 fsck -y` repairs"),
            Verdict::Damaged(Forecast::Lossy) => {
                format!(
                    "{problems}; a repair may lose something, so keep a way back: `qnx6 fsck -y --undo FILE`"
                )
            }
            Verdict::Damaged(Forecast::Declined(reason)) => {
                format!("{problems}; a repair would be declined: {reason}")
            }
        }
    }

    fn print_text(&self, name: impl std::fmt::Display) -> io::Result<()> {
        let mut out = stdout();
        for (code, count) in self.report.counts() {
            let mut listed = 0;
            for problem in self.report.problems().iter().filter(|problem| problem.code() == code) {
                writeln!(out, "{problem}")?;
                listed += 1;
            }
            if count > listed {
                writeln!(out, "{code}: and {} more", count - listed)?;
            }
            if self.status() == REPAIRED {
                writeln!(out, "  repaired: {}", code.repair())?;
            }
        }
        self.restorations()
            .iter()
            .try_for_each(|restoration| writeln!(out, "restored: {restoration}"))?;
        writeln!(out, "{name}: {}", self.summary())?;
        out.flush()
    }

    fn write_json(&self, out: &mut Json<impl Write>) -> io::Result<()> {
        let (outcome, reason, forecast) = match &self.verdict {
            Verdict::Clean => ("clean", None, None),
            Verdict::Repaired(_) => ("repaired", None, None),
            Verdict::Declined(reason) => ("declined", Some(reason), None),
            Verdict::Damaged(Forecast::OfPrevious) => ("damaged", None, None),
            Verdict::Damaged(Forecast::Lossless) => ("damaged", None, Some("lossless")),
            Verdict::Damaged(Forecast::Lossy) => ("damaged", None, Some("lossy")),
            Verdict::Damaged(Forecast::Declined(_)) => ("damaged", None, Some("declined")),
        };
        let counts = serde_json::Value::from_iter(
            self.report.counts().map(|(code, count)| (code.name(), count)),
        );
        out.volume(&self.volume)?;
        out.fields(
            json!({"outcome": outcome, "reason": reason, "repair": forecast, "counts": counts}),
        )?;
        out.begin_array("restored")?;
        for restoration in self.restorations() {
            out.begin_item()?;
            out.field("origin", restoration.origin().to_string())?;
            out.name("path", restoration.path())?;
            out.field("inode", restoration.inode().map(|inode| inode.get()))?;
            out.field("detail", restoration.detail())?;
            out.end()?;
        }
        out.end()?;
        out.begin_array("problems")?;
        for problem in self.report.problems() {
            out.begin_item()?;
            out.field("code", problem.code().name())?;
            out.name("path", problem.path())?;
            out.field("inode", problem.inode().map(|inode| inode.get()))?;
            out.field("block", problem.block().map(|block| block.get()))?;
            out.field("detail", problem.detail())?;
            out.end()?;
        }
        out.end()
    }
}

impl Args {
    pub fn run(&self, console: &Console) -> u8 {
        let status = self.check(console).and_then(|findings| {
            console.end_progress();
            match self.print(&findings, console).map_err(Failure::from) {
                Ok(()) | Err(Failure::ClosedPipe) => Ok(findings.status()),
                Err(failure) => Err(failure),
            }
        });
        status.unwrap_or_else(|failure| {
            if console.conclude(Err(failure)) == 2 { USAGE } else { COULD_NOT_RUN }
        })
    }

    fn check(&self, console: &Console) -> Result<Findings> {
        let ReadingSnapshot { reading, snapshot } = &self.reading;
        if !self.yes && !self.preen {
            if self.undoable.undo.is_some() {
                return Err(Failure::Usage("--undo needs -y or -p: a check writes nothing".into()));
            }
            // A check reads each block once, for which positional reads are faster.
            let reading = Reading { no_mmap: true, ..reading.clone() };
            return Findings::of_check(reading.quiet_volume(&self.image, *snapshot, console)?);
        } else if reading.bad_map.is_some() {
            return Err(Failure::Usage("a repair cannot use --bad-map; check with -n".into()));
        } else if *snapshot == Snapshot::Previous {
            return Err(Failure::Usage("only the active snapshot can be repaired".into()));
        }
        let mode = if self.yes { RepairMode::All } else { RepairMode::Lossless };
        let writing = Writing { undoable: self.undoable.clone(), select: reading.select.clone() };
        writing.edit(&self.image, Access::Write, console, |editor| {
            let (before, repair) = (editor.volume(), check::repair(editor, mode)?);
            // With both superblocks bad there was no volume before.
            Ok(Findings::of_repair(before.or_else(|_| editor.volume())?, &repair))
        })
    }

    fn print(&self, findings: &Findings, console: &Console) -> io::Result<()> {
        if !self.json {
            return findings.print_text(Escaped::path(&self.image));
        }
        let mut out = Json::new(stdout())?;
        findings.write_json(&mut out)?;
        out.finish_as(!findings.report.is_clean(), console)
    }
}
