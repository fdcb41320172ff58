//! `qnx6 recover`: deleted files and older versions, each with its evidence and a verdict.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use qnx6_core::host::ExtractOptions;
use qnx6_core::recover::{self, Item, Recovery, RemovedName, Source, Verdict};
use qnx6_core::{Escaped, File, Metadata, Snapshot};
use serde_json::json;

use super::destination::{Archive, Destination};
use super::manifest::checksum_line;
use crate::console::{Console, Result, Stdout};
use crate::csv::{self, Csv};
use crate::evidence::Evidence;
use crate::folders::{Scope, Shown};
use crate::json::Json;
use crate::output::{Format, Output};
use crate::select::{Reading, Wanted};
use crate::show;

const COLUMNS: [&str; 10] = [
    "name",
    "source",
    "state",
    "verdict",
    "name_confirmed",
    "bytes",
    "deleted",
    "sha256",
    "output_path",
    "notes",
];

pub const NOT_SEARCHED: &str = "Not searched: the content of free space and slack, where a file of up \
    to 16 blocks may be left with no other trace, and all that lies outside the volume";

pub const CAVEAT: &str =
    "\"free\" means that no other file has those blocks now, not that they were never overwritten";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disk or volume
    pub image: PathBuf,
    /// The folder to write to; with --tar or --zip, the file, or - for standard output
    #[arg(required_unless_present = "list")]
    dest: Option<PathBuf>,
    /// Only list, and write nothing
    #[arg(long, conflicts_with_all = ["tar", "zip", "checksums"])]
    list: bool,
    #[command(flatten)]
    archive: Archive,
    /// Write a list for `sha256sum -c`, with paths from DEST
    #[arg(long, value_name = "FILE")]
    checksums: Option<PathBuf>,
    /// Replace files that exist
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    scope: Scope,
    #[command(flatten)]
    reading: Reading,
}

/// What one volume gave.
struct Recovered<'a> {
    shown: &'a Shown,
    recovery: Recovery,
    /// Where each item was written.
    written: Vec<Option<Vec<u8>>>,
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        let destination = self.dest.as_deref().filter(|_| !self.list).map(|path| Destination {
            image: &self.image,
            path,
            archive: self.archive,
            force: self.force,
            lists: Vec::from_iter(self.checksums.as_deref()),
            unfinished: Vec::new(),
        });
        let rival = (!self.format.is_text()).then_some("the listing");
        destination.iter().try_for_each(|own| own.check_usage(rival, console))?;
        let is_piped = destination.as_ref().is_some_and(Destination::is_standard_output);
        let disk = self.reading.disk(&self.image)?;
        let volumes = self.scope.volumes(
            &self.reading,
            Snapshot::Active,
            Wanted::OnlyQnx6,
            &disk,
            console,
        )?;
        let mut results = Vec::new();
        for shown in &volumes {
            if let Some(recovery) =
                shown.tolerate(recover::find(&shown.volume()?, &mut shown.report_damage()))?
            {
                results.push(Recovered {
                    shown,
                    written: vec![None; recovery.items().len()],
                    recovery,
                });
            }
        }
        let verdict = match destination {
            Some(destination) => self.write(destination, &mut results, console)?,
            None => Ok(()),
        };
        let is_blank = |result: &Recovered<'_>| {
            result.recovery.items().is_empty() && result.recovery.names().is_empty()
        };
        if results.iter().all(|result| result.recovery.items().is_empty()) {
            console.note(format_args!(
                "there is no trace of a deleted file in the previous snapshot, the inode tables or old \
                pointer blocks. {NOT_SEARCHED}; `qnx6 grep` searches them, and `qnx6 unallocated` feeds a carver"
            ));
        }
        if is_piped || (self.format.is_text() && results.iter().all(is_blank)) {
            return verdict;
        }
        let mut out = self.format.output(self.scope, &[&COLUMNS, &csv::METADATA])?;
        if let Output::Text(out) = &mut out {
            writeln!(
                out,
                "{:17}  {:14}  {:10}  {:>10}  NAME",
                "SOURCE", "STATE", "BLOCKS", "SIZE"
            )?;
        }
        for result in &results {
            out.begin(self.scope, result.shown.folder.as_deref())?;
            match &mut out {
                Output::Text(out) => result.print_text(out)?,
                Output::Json(json) => result.print_json(json)?,
                Output::Csv(csv) => result.print_csv(csv)?,
            }
        }
        if let Output::Json(json) = &mut out {
            json.end_to_top()?;
            Evidence { path: &self.image, disk: &disk, opening: &self.reading.opening }
                .write_json(json)?;
        }
        out.finish(console)?;
        let mut items = results.iter().flat_map(|result| result.recovery.items());
        if !self.format.json && items.any(|item| item.verdict() == Verdict::Free) {
            console.note(CAVEAT);
        }
        verdict
    }

    /// The inner failure leaves the listing true.
    fn write(
        &self,
        mut destination: Destination<'_>,
        results: &mut [Recovered<'_>],
        console: &Console,
    ) -> Result<Result> {
        destination.prepare()?;
        let checksums =
            self.checksums.as_deref().map(|path| destination.create(Some(path))).transpose()?;
        let observer = console.clone();
        let mut extractor = destination
            .extractor(ExtractOptions::new(), move |notice| observer.observe(&notice))?;
        let files =
            results.iter().flat_map(|result| result.recovery.items()).filter_map(Item::file);
        console.start_progress("recovering", files.map(File::stored_len).sum());
        for Recovered { shown, recovery, written } in results.iter_mut() {
            *written = match &shown.folder {
                Some(_) if recovery.items().is_empty() => continue,
                Some(folder) => {
                    let name = super::extract::enter_parent(&mut extractor, folder)?;
                    extractor.add_recovered_in(name, recovery.items())?
                }
                None => extractor.add_recovered(recovery.items())?,
            };
        }
        let verdict = super::extract::finish(extractor)?;
        console.end_progress();
        if let Some(mut out) = checksums.map(BufWriter::new) {
            results.iter().try_for_each(|result| result.write_checksums(&mut out))?;
            out.flush()?;
        }
        destination.keep()?;
        Ok(verdict)
    }
}

pub fn state(item: &Item) -> &'static str {
    if item.is_deleted() { "deleted" } else { "older" }
}

/// A verdict in words that need no knowledge of filesystems, and what it rests on.
pub fn plain_verdict(verdict: Verdict) -> [&'static str; 2] {
    match verdict {
        Verdict::Free => [
            "possibly intact",
            "No file uses its space now. Another may have used it meanwhile, so the content is not proven.",
        ],
        Verdict::Contested => [
            "possibly mixed up",
            "Something else that was deleted claims part of its space, so part may be foreign content.",
        ],
        Verdict::Reused => [
            "overwritten in part or whole",
            "Some or all of its space is in use again. Those parts are lost, and are given as zeros.",
        ],
        _ => ["unreadable", "Some or all of it cannot be read from the image."],
    }
}

/// A file that only pointer blocks show has no attributes but its size.
pub fn attributes(item: &Item) -> Option<&Metadata> {
    (item.source() != Source::PointerBlock).then(|| item.metadata())
}

fn ranges(item: &Item) -> [(&'static str, &[std::ops::Range<u64>]); 4] {
    [
        ("reused", item.reused()),
        ("unreadable", item.unreadable()),
        ("unchanged", item.unchanged()),
        ("contested", item.contested()),
    ]
}

/// An item's path on the disk, or else what it is called.
pub fn item_name(shown: &Shown, item: &Item) -> String {
    match (item.path(), &shown.folder) {
        (Some(path), _) => Escaped::new(&shown.outer_path(path)).to_string(),
        (None, Some(folder)) => format!("{folder}/{}", Escaped::new(item.name())),
        (None, None) => Escaped::new(item.name()).to_string(),
    }
}

/// All that qualifies an item's verdict.
pub fn item_notes(item: &Item) -> Vec<String> {
    let metadata = item.metadata();
    let mut notes = Vec::from_iter((!metadata.is_file()).then(|| metadata.file_type().to_string()));
    notes.extend((item.has_name() && !item.is_name_confirmed()).then(|| "name unconfirmed".into()));
    let listed = ranges(item).into_iter().filter(|(_, ranges)| !ranges.is_empty());
    notes.extend(listed.map(|(what, ranges)| format!("{what}: bytes {}", show::ranges(ranges))));
    notes.extend(item.cause().map(ToString::to_string));
    notes
}

/// A removed entry's path, and where it went.
pub fn removed_name(shown: &Shown, removed: &RemovedName) -> String {
    let directory = shown.outer_path(removed.directory());
    let directory = Escaped::new(directory.strip_suffix(b"/").unwrap_or(&directory));
    let name = Escaped::new(removed.name().unwrap_or(b"(a long name that is gone)"));
    let moved =
        removed.moved_to().map(|path| format!(" -> {}", Escaped::new(&shown.outer_path(path))));
    let is_doubtful = removed.name().is_some() && !removed.is_name_confirmed();
    let doubt = if is_doubtful { "  (name unconfirmed)" } else { "" };
    format!("{directory}/{name}{}{doubt}", moved.as_deref().unwrap_or(""))
}

impl Recovered<'_> {
    fn write_checksums(&self, out: &mut dyn Write) -> io::Result<()> {
        for (item, written) in self.recovery.items().iter().zip(&self.written) {
            let Some(path) = written.as_ref().filter(|_| item.metadata().is_file()) else {
                continue;
            };
            match item.sha256() {
                Some(sha256) => checksum_line(out, &show::hex(&sha256), path)?,
                None => self.shown.console.damage(format_args!(
                    "{}: it is not in the list of checksums, since too much of it is holes or lost",
                    Escaped::new(path)
                )),
            }
        }
        Ok(())
    }

    fn print_csv(&self, out: &mut Csv) -> io::Result<()> {
        for (item, written) in self.recovery.items().iter().zip(&self.written) {
            out.text(&item_name(self.shown, item))?;
            out.plain(Some(item.source()))?;
            out.plain(Some(state(item)))?;
            out.plain(Some(item.verdict()))?;
            out.plain(Some(item.is_name_confirmed()))?;
            out.plain(Some(item.metadata().len()))?;
            out.time(item.deleted_at())?;
            out.plain(item.sha256().map(|sha256| show::hex(&sha256)))?;
            out.name(written.as_deref())?;
            out.text(&item_notes(item).join("; "))?;
            out.metadata(attributes(item))?;
            out.end_row()?;
        }
        for removed in self.recovery.names() {
            out.text(&removed_name(self.shown, removed))?;
            out.plain(Some("removed-entry"))?;
            out.plain(Some(removed.fate()))?;
            out.plain(Some("name only"))?;
            out.plain(Some(removed.is_name_confirmed()))?;
            out.skip(COLUMNS.len() - 5 + csv::METADATA.len())?;
            out.end_row()?;
        }
        Ok(())
    }

    fn print_text(&self, out: &mut dyn Write) -> io::Result<()> {
        for (item, written) in self.recovery.items().iter().zip(&self.written) {
            let (source, state, verdict, size) =
                (item.source(), state(item), item.verdict(), item.metadata().len());
            write!(
                out,
                "{source:17}  {state:14}  {verdict:10}  {size:10}  {}",
                item_name(self.shown, item)
            )?;
            let mut notes = item_notes(item);
            notes.extend(item.deleted_at().map(|time| format!("deleted {}", show::time(time))));
            notes.extend(written.as_ref().map(|path| format!("saved as {}", Escaped::new(path))));
            if notes.is_empty() {
                writeln!(out)?
            } else {
                writeln!(out, "  ({})", notes.join("; "))?
            }
        }
        for removed in self.recovery.names() {
            let (fate, name) = (removed.fate(), removed_name(self.shown, removed));
            writeln!(
                out,
                "{:17}  {fate:14}  {:10}  {:>10}  {name}",
                "removed-entry", "name only", "-"
            )?;
        }
        Ok(())
    }

    fn print_json(&self, out: &mut Json<Stdout>) -> io::Result<()> {
        let outer = |path| self.shown.outer_path(path);
        out.shown(self.shown)?;
        out.field("caveat", CAVEAT)?;
        out.begin_array("entries")?;
        for (item, written) in self.recovery.items().iter().zip(&self.written) {
            out.begin_item()?;
            let (source, verdict) = (item.source().to_string(), item.verdict().to_string());
            out.fields(json!({"source": source, "state": state(item), "verdict": verdict}))?;
            out.name("path", item.path().map(outer).as_deref())?;
            out.name("recovered_name", Some(item.name()))?;
            out.field("name_confirmed", item.is_name_confirmed())?;
            out.name("output_path", written.as_deref())?;
            match attributes(item) {
                Some(metadata) => out.metadata(metadata)?,
                None => out.size_alone(item.metadata().len())?,
            }
            out.field("deleted_time", item.deleted_at().map(|time| time.get()))?;
            out.field("sha256", item.sha256().map(|sha256| show::hex(&sha256)))?;
            out.field("cause", item.cause().map(ToString::to_string))?;
            ranges(item).into_iter().try_for_each(|(what, ranges)| out.ranges(what, ranges))?;
            out.extents(item.file())?;
            out.end()?;
        }
        out.end()?;
        out.begin_array("names")?;
        for removed in self.recovery.names() {
            out.begin_item()?;
            out.name("directory", Some(&outer(removed.directory())))?;
            out.name("name", removed.name())?;
            out.field("name_confirmed", removed.is_name_confirmed())?;
            out.field("slot", removed.slot())?;
            out.field("state", removed.fate().to_string())?;
            out.name("moved_to", removed.moved_to().map(outer).as_deref())?;
            out.end()?;
        }
        out.end()
    }
}
