//! `qnx6 chown`.

use std::ffi::{OsStr, OsString};

use super::{Context, Edit};
use crate::console::Result;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The numbers of the owner and the group; either may be left out
    #[arg(value_name = "UID:GID", value_parser = owner)]
    owner: Owner,
    /// The paths in the volume
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<OsString>,
    /// Change all that is in directories too. Symbolic links are then changed, not followed
    #[arg(short = 'R', long)]
    recursive: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Owner {
    pub uid: Option<u32>,
    pub gid: Option<u32>,
}

pub fn owner(text: &str) -> std::result::Result<Owner, &'static str> {
    let (uid, gid) = text.split_once(':').unwrap_or((text, ""));
    let number =
        |text: &str| Some(text).filter(|text| !text.is_empty()).map(str::parse).transpose();
    match (number(uid), number(gid)) {
        (Ok(uid), Ok(gid)) if uid.or(gid).is_some() => Ok(Owner { uid, gid }),
        _ => Err("give numbers, as in 100:100, 100 or :100; the host's names mean nothing to QNX"),
    }
}

impl Edit for Args {
    fn paths(&self) -> Vec<&OsStr> {
        self.paths.iter().map(OsString::as_os_str).collect()
    }

    fn apply(&self, context: &mut Context<'_, '_>) -> Result {
        let Owner { uid, gid } = self.owner;
        for path in &self.paths {
            let path = context.path(path)?;
            if self.recursive {
                let top = context.change.symlink_metadata(path)?;
                context.descend(path, top, &|change, path, _| {
                    change.set_symlink_owner(path, uid, gid)
                })?;
            } else {
                context.change.set_owner(path, uid, gid)?;
            }
        }
        Ok(())
    }
}
