//! `qnx6 trim`.

use std::io::Write;
use std::path::PathBuf;

use qnx6_core::Escaped;

use crate::console::{Console, Result};
use crate::show;
use crate::writing::{Access, Writing};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The raw disk or volume
    pub image: PathBuf,
    #[command(flatten)]
    writing: Writing,
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        let trimmed =
            self.writing.edit(&self.image, Access::Write, console, |editor| Ok(editor.trim()?))?;
        console.end_progress();
        let (image, unused, inodes) =
            (Escaped::path(&self.image), show::size(trimmed.bytes()), trimmed.inodes());
        let plural = if inodes == 1 { "" } else { "s" };
        Ok(writeln!(
            std::io::stdout(),
            "{image}: erased {unused} of unused blocks and {inodes} deleted inode{plural}"
        )?)
    }
}
