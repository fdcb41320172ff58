//! `qnx6 ln`.

use std::ffi::{OsStr, OsString};

use super::{Context, Edit};
use crate::console::{Failure, Result};
use qnx6_core::{ErrorKind, Escaped};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// What the link leads to
    target: OsString,
    /// The link's path in the volume, or a directory to make it in
    path: OsString,
    /// Make a symbolic link, not a hard one
    #[arg(short)]
    symbolic: bool,
    /// Replace a file or a link that is there
    #[arg(short, long)]
    force: bool,
    /// Take a symbolic link to a directory as the link's path, not as a directory to make it in
    #[arg(short, long)]
    no_dereference: bool,
}

impl Edit for Args {
    fn paths(&self) -> Vec<&OsStr> {
        // A symbolic link's target is only text.
        if self.symbolic { vec![&self.path] } else { vec![&self.target, &self.path] }
    }

    fn apply(&self, context: &mut Context<'_, '_>) -> Result {
        let target = match self.target.as_encoded_bytes() {
            text @ [_, ..] if self.symbolic => text,
            _ => context.path(&self.target)?,
        };
        let given = context.path(&self.path)?;
        let is_link = context.change.symlink_metadata(given).is_ok_and(|found| found.is_symlink());
        let path = if self.no_dereference && is_link {
            given.to_vec()
        } else {
            context.destination(target, given)
        };
        context.check_separators(target)?;
        context.check_new_names(&path)?;
        let change = &mut *context.change;
        let same_file = || {
            Failure::Failed(format!(
                "{} and {} are the same file",
                Escaped::new(target),
                Escaped::new(&path)
            ))
        };
        let replaced = change.symlink_metadata(&path).into_iter().find(|_| self.force);
        if let Some(replaced) = replaced {
            if !self.symbolic
                && change.symlink_metadata(target)?.is_symlink()
                && change.metadata(target).is_ok_and(|reached| reached.inode() == replaced.inode())
            {
                return Err(same_file());
            }
            change.remove_file(&path)?;
        }
        let linked = if self.symbolic {
            change.symlink(target, &path)
        } else {
            change.hard_link(target, &path)
        };
        let Some(replaced) = replaced else { return Ok(linked?) };
        // A target that went with the old name was that name. The commit is not made then.
        match linked.and_then(|()| change.metadata(&path)) {
            Err(error) if error.kind() == ErrorKind::SymlinkLoop && !replaced.is_symlink() => {
                Err(same_file())
            }
            _ if change.symlink_metadata(&path).is_ok() => Ok(()),
            Err(error) if error.kind() == ErrorKind::NotFound => Err(same_file()),
            linked => Ok(linked.map(drop)?),
        }
    }
}
