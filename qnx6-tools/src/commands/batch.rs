//! `qnx6 batch`.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use qnx6_core::Escaped;

use super::script;
use crate::console::{Console, Failure, Result};
use crate::edit::{self, Edit};
use crate::writing::{Access, Writing};

/// Far more than any script; a larger file is most likely the image.
const MOST_BYTES: u64 = 64 << 20;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The raw disk or volume
    pub image: PathBuf,
    /// The script, in UTF-8 or UTF-16; - is standard input
    script: PathBuf,
    /// Try the script, and write nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    #[command(flatten)]
    writing: Writing,
}

/// All the lines of a script, as one edit.
struct Script<'a> {
    path: &'a Path,
    lines: &'a [(usize, script::Line)],
}

impl Edit for Script<'_> {
    fn paths(&self) -> Vec<&OsStr> {
        self.lines.iter().flat_map(|(_, line)| line.edit().paths()).collect()
    }

    fn apply(&self, context: &mut edit::Context<'_, '_>) -> Result {
        let name = Escaped::path(self.path);
        context.means_backslashes = true;
        self.lines.iter().try_for_each(|(number, line)| {
            let applied = line.edit().apply(context);
            applied.map_err(|failure| failure.within(format_args!("{name}: line {number}")))
        })
    }
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        let name = Escaped::path(&self.script);
        let lines = script::parse(&self.read_script()?, &self.image)
            .map_err(|failure| failure.within(name))?;
        let script = Script { path: &self.script, lines: &lines };
        edit::run(&script, &self.image, &self.writing, Access::of(self.dry_run), console)?;
        if self.dry_run {
            writeln!(
                std::io::stdout(),
                "{name}: every command would succeed ({} in all); nothing was written",
                lines.len()
            )?;
        }
        Ok(())
    }

    fn read_script(&self) -> Result<Vec<u8>> {
        let failed = |error| Failure::at_host(&self.script, "read it", error);
        let source: Box<dyn Read> = match crate::opening::standard_input(&self.script)? {
            Some(stdin) => Box::new(stdin),
            None => Box::new(std::fs::File::open(&self.script).map_err(failed)?),
        };
        let mut bytes = Vec::new();
        if source.take(MOST_BYTES).read_to_end(&mut bytes).map_err(failed)? as u64 == MOST_BYTES {
            return Err(Failure::at_host(
                &self.script,
                "be a script",
                "it is too large; the image comes first",
            ));
        }
        Ok(bytes)
    }
}
