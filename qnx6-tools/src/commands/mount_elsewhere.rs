//! `qnx6 mount`, on a system that is not Linux.

use std::ffi::OsString;
use std::path::PathBuf;

use crate::console::{Console, Failure, Result};

#[derive(Debug, clap::Args)]
#[command(about = "Mount a volume; this needs Linux")]
pub struct Args {
    #[arg(hide = true, allow_hyphen_values = true, default_value = "mount")]
    pub image: PathBuf,
    #[arg(hide = true, allow_hyphen_values = true, trailing_var_arg = true)]
    rest: Vec<OsString>,
}

impl Args {
    pub fn run(&self, _console: &Console) -> Result {
        Err(Failure::Failed("mounting needs Linux; `qnx6 extract` copies the files out".into()))
    }
}
