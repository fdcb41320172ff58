//! `qnx6 rollback`.

use std::io::Write;
use std::path::PathBuf;

use qnx6_core::{Escaped, check};

use crate::console::{Console, Result};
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
        let serial = self
            .writing
            .edit(&self.image, Access::Write, console, |editor| Ok(check::rollback(editor)?))?;
        let image = Escaped::path(&self.image);
        Ok(writeln!(
            std::io::stdout(),
            "{image}: rolled back, as serial {serial}; a second rollback undoes this"
        )?)
    }
}
