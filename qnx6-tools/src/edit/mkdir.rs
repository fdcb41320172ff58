//! `qnx6 mkdir`.

use std::ffi::{OsStr, OsString};

use super::{Context, Edit};
use crate::console::Result;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The paths in the volume
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<OsString>,
    /// Make missing parents too, and accept directories that exist
    #[arg(short)]
    parents: bool,
}

impl Edit for Args {
    fn paths(&self) -> Vec<&OsStr> {
        self.paths.iter().map(OsString::as_os_str).collect()
    }

    fn apply(&self, context: &mut Context<'_, '_>) -> Result {
        for path in &self.paths {
            let path = context.path(path)?;
            context.check_new_names(path)?;
            let change = &mut *context.change;
            if self.parents { change.create_dir_all(path) } else { change.create_dir(path) }?;
        }
        Ok(())
    }
}
