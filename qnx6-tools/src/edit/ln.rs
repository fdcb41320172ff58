//! `qnx6 ln`.

use std::ffi::OsString;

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
        let target = super::volume_path(&self.target)?;
        let path = context.destination(target, super::volume_path(&self.path)?);
        Ok(if self.symbolic {
            context.change.symlink(target, path)
        } else {
            context.change.hard_link(target, path)
        }?)
    }
}
