//! `qnx6 recover`.

use std::io::{self, Write};
use std::path::PathBuf;

use qnx6_core::host::ExtractOptions;
use qnx6_core::recover::{self, Item, Recovery, Verdict};
use qnx6_core::{Escaped, Snapshot, Volume};
use serde_json::json;

use crate::console::{Console, Result, stdout};
use crate::json::Json;
use crate::select::Reading;
use crate::show;

const CAVEAT: &str =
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
    reading: Reading,
}

/// Where each item was written.
type Written = [Option<Vec<u8>>];

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        let volume = self.reading.volume(&self.image, Snapshot::Active, console)?;
        let recovery = recover::find(&volume, &mut |damage| console.damage(damage))?;
        let mut written = vec![None; recovery.items().len()];
        let mut verdict = Ok(());
        if let Some(dest) = self.dest.as_ref().filter(|_| !self.list) {
            let (options, observer) =
                (ExtractOptions::new().overwrite(self.force).protect(&self.image), console.clone());
            let mut extractor = options.to_folder(dest, move |notice| observer.observe(&notice))?;
            let files = recovery.items().iter().filter_map(Item::file);
            console.start_progress("recovering", files.map(qnx6_core::File::stored_len).sum());
            written = extractor.add_recovered(recovery.items())?;
            verdict = super::extract::finish(extractor)?;
            console.end_progress();
        }
        if self.json {
            print_json(&volume, &recovery, &written, console)?;
            return verdict;
        } else if recovery.items().is_empty() && recovery.names().is_empty() {
            console.note("there is no trace of a deleted file; `qnx6 unallocated` feeds a carver");
            return Ok(());
        }
        print_text(&recovery, &written)?;
        if recovery.items().iter().any(|item| item.verdict() == Verdict::Free) {
            console.note(CAVEAT);
        }
        verdict
    }
}

fn state(item: &Item) -> &'static str {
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

fn print_text(recovery: &Recovery, written: &Written) -> io::Result<()> {
    let mut out = stdout();
    writeln!(out, "{:17}  {:14}  {:10}  {:>10}  NAME", "SOURCE", "STATE", "BLOCKS", "SIZE")?;
    for (item, written) in recovery.items().iter().zip(written) {
        let (metadata, name) = (item.metadata(), Escaped::new(item.path().unwrap_or(item.name())));
        write!(
            out,
            "{:17}  {:14}  {:10}  {:10}  {name}",
            item.source(),
            state(item),
            item.verdict(),
            metadata.len()
        )?;
        let mut notes: Vec<String> =
            (!metadata.is_file()).then(|| metadata.file_type().to_string()).into_iter().collect();
        let listed = ranges(item).into_iter().filter(|(_, ranges)| !ranges.is_empty());
        notes
            .extend(listed.map(|(what, ranges)| format!("{what}: bytes {}", show::ranges(ranges))));
        notes.extend(item.cause().map(ToString::to_string));
        notes.extend(written.as_ref().map(|path| format!("saved as {}", Escaped::new(path))));
        writeln!(
            out,
            "{}",
            if notes.is_empty() { String::new() } else { format!("  ({})", notes.join("; ")) }
        )?;
    }
    for removed in recovery.names() {
        let directory =
            Escaped::new(removed.directory().strip_suffix(b"/").unwrap_or(removed.directory()));
        let name = Escaped::new(removed.name().unwrap_or(b"(a long name that is gone)"));
        let moved =
            removed.moved_to().map_or(String::new(), |path| format!(" -> {}", Escaped::new(path)));
        writeln!(
            out,
            "{:17}  {:14}  {:10}  {:>10}  {directory}/{name}{moved}",
            "removed-entry",
            removed.fate(),
            "name only",
            "-"
        )?;
    }
    out.flush()
}

fn print_json(
    volume: &Volume,
    recovery: &Recovery,
    written: &Written,
    console: &Console,
) -> io::Result<()> {
    let mut out = Json::new(stdout())?;
    out.volume(volume)?;
    out.field("caveat", CAVEAT)?;
    out.begin_array("entries")?;
    for (item, written) in recovery.items().iter().zip(written) {
        out.begin_item()?;
        out.fields(json!({"source": item.source().to_string(), "state": state(item), "verdict": item.verdict().to_string()}))?;
        out.name("path", item.path())?;
        out.name("recovered_name", Some(item.name()))?;
        out.name("output_path", written.as_deref())?;
        out.metadata(item.metadata())?;
        out.field("cause", item.cause().map(ToString::to_string))?;
        ranges(item).into_iter().try_for_each(|(what, ranges)| out.ranges(what, ranges))?;
        out.extents(item.file())?;
        out.end()?;
    }
    out.end()?;
    out.begin_array("names")?;
    for removed in recovery.names() {
        out.begin_item()?;
        out.name("directory", Some(removed.directory()))?;
        out.name("name", removed.name())?;
        out.field("slot", removed.slot())?;
        out.field("state", removed.fate().to_string())?;
        out.name("moved_to", removed.moved_to())?;
        out.end()?;
    }
    out.finish(console)
}
