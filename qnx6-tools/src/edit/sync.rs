//! `qnx6 sync`.

use std::cell::RefCell;
use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::path::PathBuf;

use qnx6_core::Escaped;
use qnx6_core::host::{SyncOptions, Synced};

use super::{Context, Edit, chown};
use crate::console::{Console, Result, stdout};
use crate::json::Json;
use crate::patterns::Exclusion;
use crate::writing::{Access, Writing};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The raw disk or volume
    pub image: PathBuf,
    /// The folder of the host
    folder: PathBuf,
    /// The directory in the volume that is to hold the same
    dest: OsString,
    /// Remove what the folder does not have
    #[arg(long)]
    delete: bool,
    /// Neither copy nor delete a name that matches, or a path if the pattern has a /
    #[arg(long, value_name = "PATTERN", value_parser = Exclusion::new)]
    exclude: Vec<Exclusion>,
    /// Give all that the folder has this owner, group or both [default: root for new files]
    #[arg(long, value_name = "UID:GID", value_parser = chown::owner)]
    owner: Option<chown::Owner>,
    /// Print what would change, and write nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    writing: Writing,
    /// What the last run changed. It is printed only once that is committed.
    #[arg(skip)]
    done: RefCell<Vec<Synced>>,
}

impl Edit for Args {
    fn paths(&self) -> Vec<&OsStr> {
        vec![&self.dest]
    }

    fn apply(&self, context: &mut Context<'_, '_>) -> Result {
        let dest = context.path(&self.dest)?;
        context.check_separators(dest)?;
        let is_excluded =
            |path: &[u8], is_dir| self.exclude.iter().any(|pattern| pattern.matches(path, is_dir));
        let options = SyncOptions::new().delete(self.delete).exclude(is_excluded);
        let own_files = [&self.image].into_iter().chain(&self.writing.undoable.undo);
        let mut options = own_files.fold(options, SyncOptions::leave_out);
        if let Some(chown::Owner { uid, gid }) = self.owner {
            options = options.owner(uid, gid);
        }
        let (done, _) =
            context.copy(|change, observer| options.sync(change, &self.folder, dest, observer))?;
        self.done.replace(done);
        Ok(())
    }
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        super::run(self, &self.image, &self.writing, Access::of(self.dry_run), console)?;
        let done = self.done.take();
        if self.dry_run {
            console.note("this was a dry run, so nothing was written");
        }
        if self.json {
            let mut json = Json::new(stdout())?;
            json.field("dry_run", self.dry_run)?;
            json.begin_array("changes")?;
            for change in &done {
                json.begin_item()?;
                json.field("change", change.action().to_string())?;
                json.name("path", Some(change.path()))?;
                json.end()?;
            }
            return Ok(json.finish(console)?);
        }
        let mut out = stdout();
        for change in &done {
            writeln!(out, "{:10}  {}", change.action(), Escaped::new(change.path()))?;
        }
        Ok(out.flush()?)
    }
}
