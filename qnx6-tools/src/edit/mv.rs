//! `qnx6 mv`.

use std::ffi::{OsStr, OsString};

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
    fn paths(&self) -> Vec<&OsStr> {
        vec![&self.from, &self.to]
    }

    fn apply(&self, context: &mut Context<'_, '_>) -> Result {
        let from = context.path(&self.from)?;
        let to = context.destination(from, context.path(&self.to)?);
        context.check_new_names(&to)?;
        let change = &mut *context.change;
        if change.symlink_metadata(from)?.is_symlink()
            && let (Ok(target), Ok(replaced)) =
                (change.metadata(from), change.symlink_metadata(&to))
            && target.inode() == replaced.inode()
        {
            let (from, to) = (Escaped::new(from), Escaped::new(&to));
            return Err(Failure::Failed(format!(
                "{from} and {to} are the same file: the link would replace what it leads to"
            )));
        }
        Ok(change.rename(from, to)?)
    }
}
