//! `mount.qnx6`: the arguments and exit codes that mount(8) has for its helpers.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::Parser;

use super::mount::{Args, AsHelper};
use crate::console::Console;

const USAGE: u8 = 1;
const FAILED: u8 = 32;

/// Mount a QNX6 volume read-only; mount(8) runs this for `-t qnx6`
#[derive(Debug, Parser)]
#[command(
    name = "mount.qnx6",
    version,
    after_help = "Example:\n  mount -t qnx6 -o ro /dev/sdb5 /mnt"
)]
struct Helper {
    /// The disk or volume
    image: PathBuf,
    /// The mount point
    dir: PathBuf,
    /// As for `qnx6 mount`
    #[arg(short, value_delimiter = ',')]
    options: Vec<String>,
    /// Ignore unknown options
    #[arg(short)]
    sloppy: bool,
    /// Do everything but mount
    #[arg(short)]
    fake: bool,
    #[arg(short, hide = true)]
    no_mtab: bool,
    #[arg(short, hide = true, action = clap::ArgAction::Count)]
    verbose: u8,
    #[arg(short, hide = true)]
    type_name: Option<String>,
}

pub fn main(words: Vec<OsString>) -> u8 {
    let Helper { image, dir, options, sloppy, fake, .. } = match Helper::try_parse_from(words) {
        Ok(helper) => helper,
        Err(error) => {
            let _ = error.print();
            return if error.use_stderr() { USAGE } else { 0 };
        }
    };
    let console = Console::new(&image);
    let args = Args { image, dir, options, ..Args::default() };
    match console
        .conclude(args.mount(Some(AsHelper { is_sloppy: sloppy, is_fake: fake }), &console))
    {
        1 => FAILED,
        2 => USAGE,
        _ => 0,
    }
}
