//! `qnx6 recover`: deleted files and older versions, each with its evidence and a verdict.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use qnx6_core::host::ExtractOptions;
use qnx6_core::recover::{self, Item, Recovery, RemovedName, Verdict};
use qnx6_core::{Escaped, File, Snapshot};
use serde_json::json;

use crate::console::{Console, Result};
use crate::folders::{Output, Scope, Shown, Stdout};
use crate::json::Json;
use crate::select::Reading;
use crate::select::Wanted;
use crate::show;

pub const CAVEAT: &str =
    "\"free\" means that no other file has those blocks now, not that they were never overwritten";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disk or volume
    pub image: PathBuf,
    /// The folder to write to
    #[arg(required_unless_present = "list")]
    dest: Option<PathBuf>,
    /// Only list, and write nothing
    #[arg(long)]
    list: bool,
    /// Replace files that exist
    #[arg(long)]
    force: bool,
    /// Print JSON, with attributes and extents
    #[arg(long)]
    json: bool,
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
        let verdict = match self.dest.as_ref().filter(|_| !self.list) {
            Some(dest) => self.write(dest, &mut results, console)?,
            None => Ok(()),
        };
        let is_blank = |result: &Recovered<'_>| {
            result.recovery.items().is_empty() && result.recovery.names().is_empty()
        };
        if !self.json && results.iter().all(is_blank) {
            console.note("there is no trace of a deleted file; `qnx6 unallocated` feeds a carver");
            return Ok(());
        }
        let mut out = Output::new(self.json, self.scope)?;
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
            }
        }
        out.finish(console)?;
        let mut items = results.iter().flat_map(|result| result.recovery.items());
        if !self.json && items.any(|item| item.verdict() == Verdict::Free) {
            console.note(CAVEAT);
        }
        verdict
    }

    /// The inner failure leaves the listing true.
    fn write(
        &self,
        dest: &Path,
        results: &mut [Recovered<'_>],
        console: &Console,
    ) -> Result<Result> {
        let options = ExtractOptions::new().overwrite(self.force).protect(&self.image);
        let observer = console.clone();
        let mut extractor = options.to_folder(dest, move |notice| observer.observe(&notice))?;
        let files =
            results.iter().flat_map(|result| result.recovery.items()).filter_map(Item::file);
        console.start_progress("recovering", files.map(File::stored_len).sum());
        for Recovered { shown, recovery, written } in results {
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
        Ok(verdict)
    }
}

pub fn state(item: &Item) -> &'static str {
    if item.is_deleted() { "deleted" } else { "older" }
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
    notes.extend((!item.is_name_confirmed()).then(|| "name unconfirmed".into()));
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
            out.metadata(item.metadata())?;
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
