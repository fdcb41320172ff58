//! `qnx6 grep`: searches a whole disk, and says whose each match is.

use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use qnx6_core::Escaped;
use qnx6_core::recover::{Encoding, Hit, Query, QueryOptions, SearchEvent};

use crate::advice::advised;
use crate::console::{Console, Failure, Result, until_failure};
use crate::evidence::Evidence;
use crate::folders::Scope;
use crate::opening;
use crate::output::{Format, Output};
use crate::owners::{self, Owners};
use crate::select::Reading;

const MOST_PATTERN_BYTES: u64 = 16 << 20;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disk or volume
    pub image: PathBuf,
    /// A regular expression. It finds UTF-8 and both orders of UTF-16
    #[arg(required_unless_present_any = ["patterns", "file"])]
    pattern: Option<OsString>,
    /// A further pattern; repeat it for more
    #[arg(short = 'e', long = "regexp", value_name = "PATTERN", allow_hyphen_values = true)]
    patterns: Vec<OsString>,
    /// Take a pattern from each line of a file
    #[arg(short, long, value_name = "FILE")]
    file: Vec<PathBuf>,
    /// Take the patterns as fixed strings
    #[arg(short = 'F', long)]
    fixed_strings: bool,
    /// Ignore case
    #[arg(short, long)]
    ignore_case: bool,
    /// Has no effect: every filesystem is always searched
    #[arg(long, hide = true)]
    all: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    reading: Reading,
}

impl Args {
    /// Returns the exit status, which follows grep(1).
    pub fn run(&self, console: &Console) -> u8 {
        let mut has_match = false;
        match console.conclude(self.search(&mut has_match, console)) {
            0 if !has_match => 1,
            1 => 2,
            status => status,
        }
    }

    fn patterns(&self) -> Result<Vec<Vec<u8>>> {
        let given = self.pattern.iter().chain(&self.patterns);
        // As in grep, a line break parts two patterns.
        let lines = given.flat_map(|word| word.as_encoded_bytes().split(|&byte| byte == b'\n'));
        let mut patterns = Vec::from_iter(lines.map(Vec::from));
        for path in &self.file {
            patterns.extend(read_patterns(path)?);
        }
        Ok(patterns)
    }

    fn search(&self, has_match: &mut bool, console: &Console) -> Result {
        let patterns = self.patterns()?;
        let options = QueryOptions::new().fixed(self.fixed_strings).ignore_case(self.ignore_case);
        let query = options.compile(&patterns)?;
        let disk = self.reading.disk(&self.image)?;
        if self.reading.select.is_named() {
            opening::check_one_image(&disk)?;
        }
        opening::warn_of_archive(&disk, console);
        let mut images = Vec::new();
        for (index, image) in disk.images().iter().enumerate() {
            let console = opening::console_for(image, &disk, console);
            images.push((Owners::of_image(&self.reading, &disk, index, &console)?, console));
        }
        let columns = ["pattern", "encoding", "size", "before", "match", "after"];
        let mut out = self.format.output(Scope::default(), &[&owners::COLUMNS, &columns])?;
        if let Output::Json(json) = &mut out {
            Evidence { path: &self.image, disk: &disk, opening: &self.reading.opening }
                .write_json(json)?;
            json.begin_array("entries")?;
        }
        for (owners, console) in &images {
            search_image(owners, &query, console, &mut |hit| {
                *has_match = true;
                print(&mut out, owners, hit, &patterns[hit.pattern()])
            })?;
        }
        Ok(out.finish(console)?)
    }
}

fn search_image(
    owners: &Owners,
    query: &Query,
    console: &Console,
    print: &mut dyn FnMut(&Hit) -> io::Result<()>,
) -> io::Result<()> {
    console.searching(owners.range.end, |progress| {
        let mut handle = |event| {
            match event {
                SearchEvent::Hit(hit) => print(&hit)?,
                SearchEvent::Progress(offset) => progress(offset),
                SearchEvent::Damage(error) => console.damage(advised(&error)),
                _ => {}
            }
            Ok(())
        };
        until_failure(&mut handle, |each| owners.locator.search(query, owners.range.clone(), each))
    })
}

/// The lines of a text file, however an editor saved it. Blank lines and spaces around a line are
/// left out, since an unseen space would hide every match.
fn read_patterns(path: &Path) -> Result<Vec<Vec<u8>>> {
    let failed = |error: &dyn std::fmt::Display| Failure::at_host(path, "read patterns", error);
    let source: Box<dyn Read> = match opening::standard_input(path)? {
        Some(stdin) => Box::new(stdin),
        None => Box::new(std::fs::File::open(path).map_err(|error| failed(&error))?),
    };
    let mut bytes = Vec::new();
    source.take(MOST_PATTERN_BYTES).read_to_end(&mut bytes).map_err(|error| failed(&error))?;
    if bytes.len() as u64 == MOST_PATTERN_BYTES {
        return Err(failed(&"it has 16 MiB or more"));
    }
    let text = super::script::decode(&bytes);
    if text.contains(['\u{fffd}', '\0']) {
        return Err(failed(&"it is neither UTF-8 nor UTF-16; save it as one of them"));
    }
    let lines = text.split(['\n', '\r']).map(|line| line.trim_start_matches('\u{feff}').trim());
    Ok(lines.filter(|line| !line.is_empty()).map(Vec::from).collect())
}

fn print(out: &mut Output, owners: &Owners, hit: &Hit, pattern: &[u8]) -> io::Result<()> {
    let context = [("before", hit.before()), ("match", hit.text()), ("after", hit.after())];
    match out {
        Output::Text(out) => {
            owners.write_text(out, hit.place())?;
            if hit.encoding() != Encoding::Utf8 {
                write!(out, " ({})", hit.encoding())?;
            }
            let [before, text, after] = context.map(|(_, bytes)| Escaped::new(bytes));
            writeln!(out, ": {before}{text}{after}")
        }
        Output::Json(json) => {
            json.begin_item()?;
            owners.write_json(json, hit.place())?;
            json.name("pattern", Some(pattern))?;
            json.field("encoding", hit.encoding().to_string())?;
            json.field("size", hit.size())?;
            context.into_iter().try_for_each(|(key, bytes)| json.name(key, Some(bytes)))?;
            json.end()
        }
        Output::Csv(csv) => {
            owners.write_csv(csv, hit.place())?;
            csv.name(Some(pattern))?;
            csv.plain(Some(hit.encoding()))?;
            csv.plain(Some(hit.size()))?;
            context.into_iter().try_for_each(|(_, bytes)| csv.name(Some(bytes)))?;
            csv.end_row()
        }
    }
}
