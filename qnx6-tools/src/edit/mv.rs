//! `qnx6 mv`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use super::{Context, Edit};
use crate::console::Result;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The path in the volume
    from: OsString,
    /// Its new path, or a directory to move it into. A file that is there is replaced
    to: OsString,
}

impl Edit for Args {
    fn apply(&self, context: &mut Context<'_, '_>) -> Result {
        let to = context.destination(self.from.as_bytes(), self.to.as_bytes());
        Ok(context.change.rename(self.from.as_bytes(), to)?)
    }
}
