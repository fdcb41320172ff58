//! `qnx6 rm`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use qnx6_core::{ErrorKind, Escaped};

use super::{Context, Edit};
use crate::console::{Failure, Result};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The paths in the volume
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<OsString>,
    /// Remove directories, with all that is in them
    #[arg(short, short_alias = 'R')]
    recursive: bool,
    /// Pass over paths that do not exist
    #[arg(short)]
    force: bool,
}

impl Edit for Args {
    fn apply(&self, context: &mut Context<'_, '_>) -> Result {
        for path in self.paths.iter().map(|path| path.as_bytes()) {
            match context.change.symlink_metadata(path) {
                Err(error) if self.force && error.kind() == ErrorKind::NotFound => {}
                Ok(it) if it.is_dir() && self.recursive => context.change.remove_dir_all(path)?,
                Ok(it) if it.is_dir() => {
                    return Err(Failure::Failed(format!(
                        "{}: it is a directory; use -r",
                        Escaped::new(path)
                    )));
                }
                _ => context.change.remove_file(path)?,
            }
        }
        Ok(())
    }
}
