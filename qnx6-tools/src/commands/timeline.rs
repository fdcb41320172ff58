//! `qnx6 timeline`.

use std::io::{self, Write};
use std::path::PathBuf;

use qnx6_core::Snapshot;
use qnx6_core::recover::{self, Event};

use crate::console::{Console, Result, stdout, until_failure};
use crate::json::Json;
use crate::select::Reading;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disk or volume
    pub image: PathBuf,
    /// Print JSON instead of a body file
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    reading: Reading,
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        let volume = self.reading.volume(&self.image, Snapshot::Active, console)?;
        let each = |print: &mut dyn FnMut(Event) -> io::Result<()>| {
            until_failure(print, |each| {
                recover::timeline(&volume, each, &mut |it| console.damage(it))
            })
        };
        if !self.json {
            let mut out = stdout();
            each(&mut |event| writeln!(out, "{}", event.body_line()))?;
            return Ok(out.flush()?);
        }
        let mut out = Json::new(stdout())?;
        out.volume(&volume)?;
        out.begin_array("entries")?;
        each(&mut |event| {
            out.begin_item()?;
            out.name("path", Some(event.path()))?;
            out.field("state", event.presence().to_string())?;
            out.metadata(event.metadata())?;
            out.end()
        })?;
        Ok(out.finish(console)?)
    }
}
