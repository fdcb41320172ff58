//! `qnx6 put`.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};

use std::path::{Path, PathBuf};
use std::sync::Mutex;

use qnx6_core::Escaped;
use qnx6_core::host::{self, CopyOptions, Spooled};

use super::{Context, Edit, chmod, chown};
use crate::console::{Failure, Result, lock};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Files and folders of the host, or - for standard input
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
    /// The path in the volume, or a directory there. A file that is replaced keeps its owner, mode
    /// and hard links
    dest: OsString,
    /// Take owners, modes, times and hard links from the source
    #[arg(short, long)]
    preserve: bool,
    /// Give the files this mode, as chmod takes it. Directories keep theirs
    #[arg(long, allow_hyphen_values = true, value_parser = chmod::mode)]
    mode: Option<chmod::Mode>,
    /// Give this owner, group or both to the files and to new directories
    #[arg(long, value_name = "UID:GID", value_parser = chown::owner)]
    owner: Option<chown::Owner>,
    /// Where a SOURCE is a symbolic link, copy what it leads to
    #[arg(short = 'H', long)]
    follow: bool,
    /// Has no effect: folders are always copied whole
    #[arg(short, short_alias = 'R', hide = true)]
    recursive: bool,
    /// Standard input, kept because an edit is tried before it is made.
    #[arg(skip)]
    input: Mutex<Option<Spooled>>,
}

impl Args {
    fn put_input(&self, source: &Path, dest: &[u8], context: &mut Context<'_, '_>) -> Result {
        if context.is_dir(dest) {
            return Err(Failure::Usage(
                "standard input has no name, so DEST must name a file".into(),
            ));
        }
        let mut input = lock(&self.input);
        if input.is_none() {
            *input = crate::opening::standard_input(source)?.map(Spooled::new).transpose()?;
        }
        for input in input.iter_mut() {
            context.check_line_ends(input.reader()?, dest);
            input.write(context.change, dest)?;
        }
        self.set_attributes(dest, false, context)
    }

    /// Applies `--mode` and `--owner`. Content goes through a link that is in the volume, so only a
    /// link that was itself copied is not followed.
    fn set_attributes(&self, path: &[u8], is_link: bool, context: &mut Context<'_, '_>) -> Result {
        let change = &mut *context.change;
        if let Some(mode) = self.mode.as_ref().filter(|_| !is_link)
            && let file = change.metadata(path)?
            && !file.is_dir()
        {
            change.set_permissions(path, mode.applied_to(file.permissions(), file.file_type()))?;
        }
        match self.owner {
            Some(chown::Owner { uid, gid }) if is_link => {
                change.set_symlink_owner(path, uid, gid)?
            }
            Some(chown::Owner { uid, gid }) => change.set_owner(path, uid, gid)?,
            None => {}
        }
        Ok(())
    }
}

impl Edit for Args {
    fn paths(&self) -> Vec<&OsStr> {
        vec![&self.dest]
    }

    fn apply(&self, context: &mut Context<'_, '_>) -> Result {
        let dest = context.path(&self.dest)?;
        context.check_separators(dest)?;
        if self.sources.len() > 1 && !context.is_dir(dest) {
            return Err(Failure::Failed(format!(
                "{}: several sources need a directory in the volume",
                Escaped::new(dest)
            )));
        }
        let options = CopyOptions::new().preserve(self.preserve).exclude(context.image);
        let mut filled = HashMap::new();
        self.sources.iter().try_for_each(|source| {
            if source.as_os_str() == "-" {
                return self.put_input(source, dest, context);
            }
            let shown = Escaped::path(source);
            let to = context.destination(&crate::platform::slashed(source), dest);
            if let Some(other) = filled.insert(to.clone(), source)
                && other != source
                && !(other.is_dir() && source.is_dir())
            {
                let (other, to) = (Escaped::path(other), Escaped::new(&to));
                return Err(Failure::Failed(format!("{other} and {shown} would both become {to}")));
            }
            let mut source = source.clone();
            if self.follow {
                source = source
                    .canonicalize()
                    .map_err(|error| Failure::at_host(&source, "follow it", error))?;
            } else if source.is_symlink() {
                (context.note)(format!(
                    "{shown} is copied as a symbolic link; -H copies what it leads to"
                ));
            }
            let ((), copied) = context
                .copy(|change, observer| host::copy_in(change, source, to, &options, observer))?;
            copied
                .iter()
                .try_for_each(|(from, to)| self.set_attributes(to, from.is_symlink(), context))
        })
    }
}
