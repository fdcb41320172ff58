//! `qnx6 diff`.

use std::io::{self, Write};
use std::path::PathBuf;

use qnx6_core::recover::{self, Change, ChangeKind};
use qnx6_core::{Escaped, Snapshot};

use crate::console::{Console, Result, stdout, until_failure};
use crate::json::Json;
use crate::select::{self, Reading};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disk or volume
    pub image: PathBuf,
    /// Print JSON, with the attributes before and after
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    reading: Reading,
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        let volume = self.reading.volume(&self.image, Snapshot::Active, console)?;
        // Without one there is nothing to compare, and no output starts.
        volume.superblocks().get(Snapshot::Previous)?;
        select::note_if_no_history(&volume, console);
        let each = |print: &mut dyn FnMut(Change) -> io::Result<()>| {
            until_failure(print, |each| recover::diff(&volume, each, &mut |it| console.damage(it)))
        };
        if !self.json {
            let mut out = stdout();
            each(&mut |change| line(&mut out, &change))?;
            return Ok(out.flush()?);
        }
        let mut out = Json::new(stdout())?;
        out.volume(&volume)?;
        out.begin_array("changes")?;
        each(&mut |change| {
            out.begin_item()?;
            out.field("change", change.kind().to_string())?;
            out.name("path", Some(change.path()))?;
            out.name("old_path", change.old_path())?;
            out.field("fields", change.fields())?;
            for (key, metadata) in [("before", change.before()), ("after", change.after())] {
                if let Some(metadata) = metadata {
                    out.begin_object(key)?;
                    out.metadata(metadata)?;
                    out.end()?;
                } else {
                    out.field(key, ())?;
                }
            }
            out.end()
        })?;
        Ok(out.finish(console)?)
    }
}

fn line(out: &mut dyn Write, change: &Change) -> io::Result<()> {
    write!(out, "{:8}  ", change.kind())?;
    if let (ChangeKind::Renamed, Some(old)) = (change.kind(), change.old_path()) {
        write!(out, "{} -> ", Escaped::new(old))?;
    }
    let fields = Some(change.fields()).filter(|fields| !fields.is_empty());
    writeln!(
        out,
        "{}{}",
        Escaped::new(change.path()),
        fields.map_or(String::new(), |it| format!("  ({})", it.join(", ")))
    )
}
