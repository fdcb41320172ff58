//! `qnx6 rollback`.

use std::io::Write;
use std::path::PathBuf;

use qnx6_core::{Escaped, check};

use crate::console::{Console, Result};
use crate::select::Select;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The raw disk or volume
    pub image: PathBuf,
    #[command(flatten)]
    select: Select,
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        let serial = check::rollback(&mut self.select.editor(&self.image, console)?)?;
        let image = Escaped::path(&self.image);
        Ok(writeln!(
            std::io::stdout(),
            "{image}: rolled back, as serial {serial}; a second rollback undoes this"
        )?)
    }
}
