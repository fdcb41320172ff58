//! `qnx6 timeline`: every file with its times, as a body file, JSON or CSV.

use std::io::{self, Write};
use std::path::PathBuf;

use qnx6_core::Snapshot;
use qnx6_core::recover::{self, Event};

use crate::console::{Console, Result, until_failure};
use crate::csv;
use crate::folders::Scope;
use crate::output::{Format, Output};
use crate::select::Reading;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disk or volume
    pub image: PathBuf,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    scope: Scope,
    #[command(flatten)]
    reading: Reading,
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        let disk = self.reading.disk(&self.image)?;
        let volumes = self.scope.volumes(
            &self.reading,
            Snapshot::Active,
            self.scope.wanted(),
            &disk,
            console,
        )?;
        let mut out = self.format.output(self.scope, &[&["path", "state"], &csv::METADATA])?;
        for shown in &volumes {
            out.begin(self.scope, shown.folder.as_deref())?;
            if let Output::Json(json) = &mut out {
                json.shown(shown)?;
                json.begin_array("entries")?;
            }
            let mut print_in_folder = |event: Event| match &shown.folder {
                Some(folder) => print(&mut out, &event.within(folder)),
                None => print(&mut out, &event),
            };
            let listed = until_failure(&mut print_in_folder, |each| {
                recover::timeline_of_files(&shown.files, each, &mut shown.report_damage())
            })?;
            shown.tolerate(listed)?;
        }
        Ok(out.finish(console)?)
    }
}

fn print(out: &mut Output, event: &Event) -> io::Result<()> {
    match out {
        Output::Text(out) => writeln!(out, "{}", event.body_line()),
        Output::Csv(csv) => {
            csv.name(Some(event.path()))?;
            csv.plain(Some(event.presence()))?;
            csv.metadata(Some(event.metadata()))?;
            csv.end_row()
        }
        Output::Json(json) => {
            json.begin_item()?;
            json.name("path", Some(event.path()))?;
            json.field("state", event.presence().to_string())?;
            json.metadata(event.metadata())?;
            json.end()
        }
    }
}
