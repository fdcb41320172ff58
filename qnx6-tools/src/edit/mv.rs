//! `qnx6 mv`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use qnx6_core::Escaped;

use super::{Context, Edit};
use crate::console::{Failure, Result};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The path in the volume
    from: OsString,
    /// Its new path, or a directory to move it into. A file that is there is replaced
    to: OsString,
}

impl Edit for Args {
    fn apply(&self, context: &mut Context<'_, '_>) -> Result {
        if self.to.as_bytes().ends_with(b"/")
            && !context.is_dir(self.to.as_bytes())
            && context.change.symlink_metadata(self.from.as_bytes()).is_ok_and(|it| !it.is_dir())
        {
            let to = Escaped::new(self.to.as_bytes());
            return Err(Failure::Failed(format!("{to}: no such directory in the volume")));
        }
        let to = context.destination(self.from.as_bytes(), self.to.as_bytes());
        Ok(context.change.rename(self.from.as_bytes(), to)?)
    }
}
