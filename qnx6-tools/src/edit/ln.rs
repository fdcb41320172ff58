//! `qnx6 ln`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use super::{Context, Edit};
use crate::console::Result;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// What the link leads to
    target: OsString,
    /// The link's path in the volume, or a directory to make it in
    path: OsString,
    /// Make a symbolic link, not a hard one
    #[arg(short)]
    symbolic: bool,
}

impl Edit for Args {
    fn apply(&self, context: &mut Context<'_, '_>) -> Result {
        let target = self.target.as_bytes();
        let path = context.destination(target, self.path.as_bytes());
        Ok(if self.symbolic {
            context.change.symlink(target, path)
        } else {
            context.change.hard_link(target, path)
        }?)
    }
}
