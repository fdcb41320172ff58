//! `qnx6 fsck`, with the exit codes of fsck(8).

use std::io::{self, Write};
use std::path::PathBuf;

use qnx6_core::check::{self, Outcome, RepairMode, Report};
use qnx6_core::{Escaped, Snapshot, Volume};
use serde_json::json;

use crate::console::{Console, Failure, Result, stdout};
use crate::json::Json;
use crate::select::{Reading, ReadingSnapshot};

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
    /// Repair, in one commit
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
    reading: ReadingSnapshot,
}

impl Args {
    pub fn run(&self, console: &Console) -> u8 {
        let status = self.check(console).and_then(|(volume, report, outcome)| {
            let (word, status) = match outcome {
                Some(Outcome::Repaired) => ("repaired", REPAIRED),
                _ if report.is_clean() => ("clean", CLEAN),
                Some(_) => ("declined", PROBLEMS_LEFT),
                None => ("damaged", PROBLEMS_LEFT),
            };
            let reason = if let Some(Outcome::Declined(reason)) = &outcome {
                Some(reason.as_str())
            } else {
                None
            };
            let printed = if self.json {
                print_json(&volume, &report, word, reason, console)
            } else {
                self.print_text(&report, status, reason)
            };
            match printed.map_err(Failure::from) {
                Ok(()) | Err(Failure::ClosedPipe) => Ok(status),
                Err(failure) => Err(failure),
            }
        });
        status.unwrap_or_else(|failure| {
            if console.conclude(Err(failure)) == 2 { USAGE } else { COULD_NOT_RUN }
        })
    }

    fn check(&self, console: &Console) -> Result<(Volume, Report, Option<Outcome>)> {
        let ReadingSnapshot { reading, snapshot } = &self.reading;
        if !self.yes && !self.preen {
            // A check reads each block once, for which positional reads are faster.
            let reading = Reading { no_mmap: true, ..reading.clone() };
            let volume = reading.quiet_volume(&self.image, *snapshot, console)?;
            return Ok((volume.clone(), check::check(&volume)?, None));
        } else if reading.bad_map.is_some() {
            return Err(Failure::Usage("a repair cannot use --bad-map; check with -n".into()));
        } else if *snapshot == Snapshot::Previous {
            return Err(Failure::Usage("only the active snapshot can be repaired".into()));
        }
        let mode = if self.yes { RepairMode::All } else { RepairMode::Lossless };
        let mut editor = reading.select.editor(&self.image, console)?;
        let (before, repair) = (editor.volume()?, check::repair(&mut editor, mode)?);
        Ok((before, repair.report().clone(), Some(repair.outcome().clone())))
    }

    fn print_text(&self, report: &Report, status: u8, reason: Option<&str>) -> io::Result<()> {
        let mut out = stdout();
        for (code, count) in report.counts() {
            let mut listed = 0;
            for problem in report.problems().iter().filter(|problem| problem.code() == code) {
                writeln!(out, "{problem}")?;
                listed += 1;
            }
            if count > listed {
                writeln!(out, "{code}: and {} more", count - listed)?;
            }
            if status == REPAIRED {
                writeln!(out, "  repaired: {}", code.repair())?;
            }
        }
        let total: u64 = report.counts().map(|(_, count)| count).sum();
        let problems = format!("{total} problem{}", if total == 1 { "" } else { "s" });
        let verdict = match (status, reason) {
            (CLEAN, _) => {
                let inodes = format!("{}/{} inodes", report.used_inodes(), report.inodes());
                format!("clean, {inodes}, {}/{} blocks", report.used_blocks(), report.blocks())
            }
            (REPAIRED, _) => format!("{problems} repaired"),
            (_, Some(reason)) => format!("{problems} left, and nothing was written: {reason}"),
            _ if self.reading.snapshot == Snapshot::Previous => {
                format!("{problems} in the previous snapshot")
            }
            _ if report.counts().all(|(code, _)| code.is_repairable()) => {
                format!("{problems}; `qnx6 fsck -y` repairs")
            }
            _ => format!("{problems}; `qnx6 extract` saves what is there"),
        };
        writeln!(out, "{}: {verdict}", Escaped::path(&self.image))?;
        out.flush()
    }
}

fn print_json(
    volume: &Volume,
    report: &Report,
    outcome: &str,
    reason: Option<&str>,
    console: &Console,
) -> io::Result<()> {
    let mut out = Json::new(stdout())?;
    out.volume(volume)?;
    out.fields(json!({
        "outcome": outcome,
        "reason": reason,
        "counts": serde_json::Value::from_iter(report.counts().map(|(code, count)| (code.name(), count))),
    }))?;
    out.begin_array("problems")?;
    for problem in report.problems() {
        out.begin_item()?;
        out.field("code", problem.code().name())?;
        out.name("path", problem.path())?;
        out.field("inode", problem.inode().map(|it| it.get()))?;
        out.field("block", problem.block().map(|it| it.get()))?;
        out.field("detail", problem.detail())?;
        out.end()?;
    }
    out.finish_as(!report.is_clean(), console)
}
