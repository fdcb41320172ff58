//! `qnx6 mkdir`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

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
    fn apply(&self, Context { change, .. }: &mut Context<'_, '_>) -> Result {
        let mut paths = self.paths.iter().map(|path| path.as_bytes());
        Ok(paths.try_for_each(|it| {
            if self.parents { change.create_dir_all(it) } else { change.create_dir(it) }
        })?)
    }
}
