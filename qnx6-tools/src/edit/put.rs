//! `qnx6 put`.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};

use std::path::PathBuf;

use qnx6_core::Escaped;
use qnx6_core::host::{self, CopyOptions};

use super::{Context, Edit};
use crate::console::{Failure, Result};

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
    /// Where a SOURCE is a symbolic link, copy what it leads to
    #[arg(short = 'H', long)]
    follow: bool,
    /// Has no effect: folders are always copied whole
    #[arg(short, short_alias = 'R', hide = true)]
    recursive: bool,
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
            if let Some(stdin) = crate::opening::standard_input(source)? {
                if context.is_dir(dest) {
                    return Err(Failure::Usage(
                        "standard input has no name, so DEST must name a file".into(),
                    ));
                }
                return Ok(host::copy_stream_in(context.change, stdin, dest)?);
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
            Ok(host::copy_in(context.change, source, to, &options, context.observer)?)
        })
    }
}
