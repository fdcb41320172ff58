//! `qnx6 fsck`, with the exit codes of fsck(8).

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use qnx6_core::check::{self, AffectedFile, Outcome, Repair, RepairMode, Report, Restoration};
use qnx6_core::{Escaped, Snapshot, Volume};
use serde_json::json;

use super::resize::note_if_smaller;
use crate::advice::with_advice;
use crate::console::{Console, Failure, Result, stdout};
use crate::folders::{Scope, Shown, path_in};
use crate::json::Json;
use crate::output::Output;
use crate::select::Wanted;
use crate::select::{Reading, ReadingSnapshot};
use crate::undoable::Undoable;
use crate::unread::Unread;
use crate::writing::{Access, Writing};
use qnx6_core::disk::Disk;

const CLEAN: u8 = 0;
const REPAIRED: u8 = 1;
const PROBLEMS_LEFT: u8 = 4;
const COULD_NOT_RUN: u8 = 8;
pub const USAGE: u8 = 16;
/// Damage to these can change any byte without a read error, which no check of a volume would see.
const STREAMS: [&str; 7] = ["gzip", "xz", "zstd", "bzip2", "zip", "7z", "android-sparse"];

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
    scope: Scope,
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
    /// The files that the repair did not leave as they were, or would not.
    affected: Vec<AffectedFile>,
    /// How many files have bytes that a rescue did not read.
    unread_files: usize,
    /// Whether a stream or an archive around the volume is cut or fails its checksum.
    is_stream_damaged: bool,
}

fn reason(repair: &Repair) -> Option<String> {
    match repair.outcome() {
        Outcome::Declined(reason) => Some(with_advice(reason, repair.remedy())),
        _ => None,
    }
}

impl Findings {
    fn of_check(disk: &Disk, shown: Shown) -> Result<Self> {
        let unread_files = Unread::new(disk, &shown).report_all();
        let volume = shown.volume()?;
        let report = check::check(&volume)?;
        let mut affected = Vec::new();
        let verdict = if report.is_clean() {
            Verdict::Clean
        } else if volume.snapshot() == Snapshot::Previous {
            Verdict::Damaged(Forecast::OfPrevious)
        } else {
            let rehearsal = check::rehearse(&volume, RepairMode::Lossless)?;
            affected = rehearsal.affected().to_vec();
            Verdict::Damaged(match reason(&rehearsal) {
                // A superblock of which nothing is left may have been the newer one.
                None if report.count(check::Code::SuperblockBad) > 0
                    && rehearsal.restorations().is_empty() =>
                {
                    Forecast::Lossy
                }
                None => Forecast::Lossless,
                Some(_) if rehearsal.remedy() == Some(qnx6_core::Remedy::LossyRepair) => {
                    Forecast::Lossy
                }
                Some(reason) => Forecast::Declined(reason),
            })
        };
        let is_stream_damaged = !disk.warnings().is_empty()
            && disk.containers().iter().any(|container| STREAMS.contains(container));
        Ok(Self { volume, report, verdict, affected, unread_files, is_stream_damaged })
    }

    fn of_repair(volume: Volume, repair: &Repair) -> Self {
        let verdict = match reason(repair) {
            Some(reason) => Verdict::Declined(reason),
            None if repair.report().is_clean() => Verdict::Clean,
            None => Verdict::Repaired(repair.restorations().to_vec()),
        };
        let (report, affected) = (repair.report().clone(), repair.affected().to_vec());
        Self { volume, report, verdict, affected, unread_files: 0, is_stream_damaged: false }
    }

    fn status(&self) -> u8 {
        match self.verdict {
            Verdict::Clean if self.unread_files > 0 || self.is_stream_damaged => PROBLEMS_LEFT,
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
            Verdict::Clean if self.unread_files > 0 => {
                format!(
                    "its structure is sound, but files have unread bytes: {}",
                    self.unread_files
                )
            }
            Verdict::Clean if self.is_stream_damaged => {
                "its structure is sound, but the file that holds it is damaged".into()
            }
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

    /// With a folder, each line names it.
    fn print_text(
        &self,
        out: &mut dyn Write,
        image: &Path,
        folder: Option<&str>,
    ) -> io::Result<()> {
        let scope = folder.map_or(String::new(), |folder| format!("{folder}: "));
        for (code, count) in self.report.counts() {
            let mut listed = 0;
            for problem in self.report.problems().iter().filter(|problem| problem.code() == code) {
                writeln!(out, "{scope}{problem}")?;
                listed += 1;
            }
            if count > listed {
                writeln!(out, "{scope}{code}: and {} more", count - listed)?;
            }
            if self.status() == REPAIRED {
                writeln!(out, "  repaired: {}", code.repair())?;
            }
        }
        self.restorations()
            .iter()
            .try_for_each(|restoration| writeln!(out, "restored: {restoration}"))?;
        let would_be = if self.status() == REPAIRED { "" } else { "would be " };
        for file in &self.affected {
            writeln!(out, "{scope}{would_be}{}: {file}", file.effect())?;
        }
        writeln!(out, "{}: {scope}{}", Escaped::path(image), self.summary())?;
        out.flush()
    }

    fn write_json(&self, out: &mut Json<impl Write>, folder: Option<&str>) -> io::Result<()> {
        let (outcome, reason, forecast) = match &self.verdict {
            Verdict::Clean if self.status() != CLEAN => ("damaged", None, None),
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
        out.begin_array("affected")?;
        for file in &self.affected {
            out.begin_item()?;
            out.field("effect", file.effect().to_string())?;
            out.name("path", Some(&path_in(folder, file.path())))?;
            out.name("kept_as", file.kept_as().map(|path| path_in(folder, path)).as_deref())?;
            out.end()?;
        }
        out.end()?;
        out.begin_array("problems")?;
        for problem in self.report.problems() {
            out.begin_item()?;
            out.field("code", problem.code().name())?;
            out.name("path", problem.path().map(|path| path_in(folder, path)).as_deref())?;
            out.field("inode", problem.inode().map(|inode| inode.get()))?;
            out.field("block", problem.block().map(|block| block.get()))?;
            out.field("detail", problem.detail())?;
            out.end()?;
        }
        out.end()
    }
}

fn note_if_resize_is_unfinished(volume: &Volume, console: &Console) {
    if qnx6_core::resize::is_unfinished(volume) {
        console.note(
            "a resize of this volume was cut short; run the same `qnx6 resize` again to finish it",
        );
    }
}

fn unless_unprinted(status: u8, printed: io::Result<()>) -> Result<u8> {
    match printed.map_err(Failure::from) {
        Ok(()) | Err(Failure::ClosedPipe) => Ok(status),
        Err(failure) => Err(failure),
    }
}

impl Args {
    pub fn run(&self, console: &Console) -> u8 {
        let status =
            if self.scope.all { self.run_on_all(console) } else { self.run_on_one(console) };
        let closed = crate::outfile::close_standard_output();
        let status = status.and_then(|status| match closed {
            // A repair that was made must be told, whatever became of its report.
            Err(failure) if status != REPAIRED => Err(failure),
            _ => Ok(status),
        });
        status.unwrap_or_else(|failure| {
            if console.conclude(Err(failure)) == 2 { USAGE } else { COULD_NOT_RUN }
        })
    }

    fn run_on_one(&self, console: &Console) -> Result<u8> {
        let findings = self.check(console)?;
        console.end_progress();
        note_if_resize_is_unfinished(&findings.volume, console);
        // What follows a volume that was named by its offset need not be meant for it.
        if self.reading.reading.select.offset.is_none() {
            note_if_smaller(findings.volume.superblocks(), console);
        }
        unless_unprinted(findings.status(), self.print(&findings, console))
    }

    /// The worst status of any volume. Damage to the disk itself, which may hide volumes, counts as
    /// problems that are left.
    fn run_on_all(&self, console: &Console) -> Result<u8> {
        if self.yes || self.preen || self.undoable.undo.is_some() {
            return Err(Failure::Usage(
                "--all only checks; repair one volume at a time, with -P".into(),
            ));
        }
        let reading = Reading { no_mmap: true, ..self.reading.reading.clone() };
        let disk = reading.disk(&self.image)?;
        let places = self.scope.places(&reading, Wanted::OnlyQnx6, &disk, console)?;
        let (mut worst, mut out) = (CLEAN, Output::new(self.json, self.scope));
        for place in places {
            let (folder, volume_console) = (place.folder.clone(), place.console.clone());
            let opened = place.open_quietly(&reading, self.reading.snapshot, &disk);
            let checked = opened.and_then(|shown| Findings::of_check(&disk, shown));
            worst = worst.max(checked.as_ref().map_or(COULD_NOT_RUN, Findings::status));
            let findings = match checked {
                Ok(findings) => {
                    note_if_resize_is_unfinished(&findings.volume, &volume_console);
                    note_if_smaller(findings.volume.superblocks(), &volume_console);
                    Some(findings)
                }
                Err(failure) => {
                    volume_console.conclude(Err(failure));
                    None
                }
            };
            // A closed pipe ends the output, and the status is still that of every volume.
            out = out.and_then(|out| self.print_part(out, folder.as_deref(), findings.as_ref()));
        }
        let worst = worst.max(if console.is_damaged() { PROBLEMS_LEFT } else { CLEAN });
        let printed = out.and_then(|out| match out {
            Output::Json(json) => json.finish_as(worst != CLEAN, console),
            text => text.finish(console),
        });
        unless_unprinted(worst, printed)
    }

    /// There are no findings if the volume could not be checked.
    fn print_part(
        &self,
        mut out: Output,
        folder: Option<&str>,
        findings: Option<&Findings>,
    ) -> io::Result<Output> {
        out.begin(self.scope, folder)?;
        match (&mut out, findings) {
            (Output::Text(text), Some(findings)) => {
                findings.print_text(text, &self.image, folder)?
            }
            (Output::Json(json), Some(findings)) => findings.write_json(json, folder)?,
            (Output::Json(json), None) => {
                json.fields(json!({"volume": null, "outcome": "unchecked"}))?
            }
            _ => {}
        }
        Ok(out)
    }

    fn check(&self, console: &Console) -> Result<Findings> {
        let ReadingSnapshot { reading, snapshot } = &self.reading;
        if !self.yes && !self.preen {
            if self.undoable.undo.is_some() {
                return Err(Failure::Usage("--undo needs -y or -p: a check writes nothing".into()));
            }
            // A check reads each block once, for which positional reads are faster.
            let reading = Reading { no_mmap: true, ..reading.clone() };
            let disk = reading.disk(&self.image)?;
            let place = self
                .scope
                .places(&reading, Wanted::OnlyQnx6, &disk, console)?
                .pop()
                .ok_or(Failure::Reported)?;
            return Findings::of_check(&disk, place.open_quietly(&reading, *snapshot, &disk)?);
        } else if reading.opening.member.is_some() {
            return Err(Failure::Usage(
                "a member of an archive is never repaired; unpack it first".into(),
            ));
        } else if reading.opening.bad_map.is_some() {
            return Err(Failure::Usage("a repair cannot use --bad-map; check with -n".into()));
        } else if *snapshot == Snapshot::Previous {
            return Err(Failure::Usage("only the active snapshot can be repaired".into()));
        }
        let mode = if self.yes { RepairMode::All } else { RepairMode::Lossless };
        let writing = Writing { undoable: self.undoable.clone(), select: reading.select.clone() };
        writing.edit(&self.image, Access::Repair, console, |editor| {
            let (before, repair) = (editor.volume(), check::repair(editor, mode)?);
            if let sectors @ 1.. = repair.unreadable_sectors() {
                console.note(format_args!(
                    "sectors that stay unreadable, and count as lost: {sectors}"
                ));
            }
            // With both superblocks bad there was no volume before.
            Ok(Findings::of_repair(before.or_else(|_| editor.volume())?, &repair))
        })
    }

    fn print(&self, findings: &Findings, console: &Console) -> io::Result<()> {
        if !self.json {
            return findings.print_text(&mut stdout(), &self.image, None);
        }
        let mut out = Json::new(stdout())?;
        findings.write_json(&mut out, None)?;
        out.finish_as(!findings.report.is_clean() || findings.unread_files > 0, console)
    }
}
