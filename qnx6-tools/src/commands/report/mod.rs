//! `qnx6 report`: one page on a whole disk, which opens offline and is the same on every run.
//!
//! Text from the image reaches the page only through the template, which escapes it, and the page's
//! script sets it only as text. Its policy lets it load nothing.

mod activity;
pub mod findings;
mod links;
pub mod picture;

use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use askama::Template;
use qnx6_core::disk::Disk;
use qnx6_core::{Escaped, Snapshot};

use crate::console::{Console, Failure, Result};
use crate::evidence::Evidence;
use crate::folders::Unopened;
use crate::outfile;
use crate::select::Reading;
use crate::select::Wanted;
use activity::Chart;
use findings::Findings;
pub use links::Links;
use picture::Segment;

/// More than anyone reads, and few enough for a hostile image's to fit in memory.
const MOST_WARNINGS: usize = 100_000;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disk or volume
    pub image: PathBuf,
    /// The file to write
    #[arg(value_name = "PAGE.html")]
    page: PathBuf,
    /// Link each file to its copy in a folder that extract or recover wrote; repeat it for more
    #[arg(long, value_name = "FOLDER")]
    link: Vec<PathBuf>,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    reading: Reading,
}

#[derive(Template)]
#[template(path = "report.html")]
pub struct Page {
    image: String,
    description: String,
    version: &'static str,
    command_line: String,
    evidence: Vec<(String, String)>,
    is_damaged: bool,
    warnings: Vec<String>,
    has_more_warnings: bool,
    segments: Vec<Segment>,
    chart: Chart,
    findings: Findings,
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        let links = Links::new(&self.page, &self.link)?;
        let disk = self.reading.disk(&self.image)?;
        outfile::check(&self.page, &self.image, self.force)?;
        let page = Page::of(&self.image, &disk, &self.reading, links, console)?;
        for folder in page.findings.links.unused().map(Escaped::path) {
            let advice = "write it without -P, and for `recover` with --all";
            console.note(format_args!(
                "nothing links to {folder}, which has none of the files; {advice}"
            ));
        }
        let (file, unfinished) = outfile::create(&self.page, &self.image, self.force)?;
        let mut out = BufWriter::new(file);
        let written = page.write_into(&mut out).and_then(|()| out.flush());
        written.map_err(|error| Failure::at_host(&self.page, "write it", error))?;
        unfinished.keep()
    }
}

impl Page {
    pub fn of(
        path: &Path,
        disk: &Disk,
        reading: &Reading,
        links: Links,
        console: &Console,
    ) -> Result<Self> {
        let console = &console.remembering(MOST_WARNINGS);
        let evidence = Evidence { path, disk, opening: &reading.opening };
        let mut segments = Vec::new();
        let places = Unopened::of_each_image(reading, disk, console, &mut |image, console| {
            let depth = reading.depth();
            let map = console.searching(image.size(), |progress| image.map(depth, progress));
            // The picture is of one disk, so an archive of several has none.
            if disk.members().is_empty() {
                segments = picture::segments(&map);
            }
            let regions = reading.select.regions_on(image, || map, Wanted::Every, console)?;
            Ok(Unopened::each_in_folder(regions, console))
        })?;

        let mut findings = Findings { links, ..Findings::default() };
        for place in places {
            let (region, volume_console) = (place.region.clone(), place.console.clone());
            let member_folder = place.folder.clone().filter(|_| !disk.members().is_empty());
            match place.open_quietly(reading, Snapshot::Active, disk) {
                Ok(shown) => findings.add(disk, &shown),
                Err(Failure::Failed(cause)) => {
                    volume_console.damage(&cause);
                    findings.add_unopened(&region, cause);
                }
                Err(failure) => return Err(failure),
            }
            member_folder.into_iter().for_each(|folder| findings.rename_last(folder));
        }
        let mut warnings = console.said();
        let has_more_warnings = warnings.len() == MOST_WARNINGS;
        warnings.dedup();
        Ok(Self {
            image: Escaped::path(path).to_string(),
            description: disk
                .images()
                .iter()
                .map(super::scan::headline)
                .collect::<Vec<_>>()
                .join("; "),
            version: env!("CARGO_PKG_VERSION"),
            command_line: command_line(),
            evidence: evidence.rows(),
            is_damaged: console.is_damaged(),
            warnings,
            has_more_warnings,
            segments,
            chart: Chart::of(&findings.modified, &findings.deleted_times),
            findings,
        })
    }
}

/// As a shell would take it, whatever name the program was started under.
fn command_line() -> String {
    let quote = |word: &std::ffi::OsString| {
        let word = Escaped::new(word.as_encoded_bytes()).to_string();
        let is_plain =
            word.chars().all(|letter| letter.is_alphanumeric() || "-_./=:,+@".contains(letter));
        if is_plain && !word.is_empty() {
            format!(" {word}")
        } else {
            format!(" '{}'", word.replace('\'', r"'\''"))
        }
    };
    format!(
        "qnx6{}",
        crate::cli::WORDS.get().into_iter().flatten().skip(1).map(quote).collect::<String>()
    )
}
