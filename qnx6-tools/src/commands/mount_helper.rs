//! `mount.qnx6`: the arguments and exit codes that mount(8) has for its helpers.

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use clap::Parser;
use rustix::mount::{MountFlags, mount_remount};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::mount::Args;
use super::mount_options::Caller;
use crate::console::{Console, Failure, Result};

const USAGE: u8 = 1;
const FAILED: u8 = 32;

/// Mount a QNX6 volume, read-only unless `-o write` is given; mount(8) runs this for `-t qnx6`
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
    /// Mount in the mount namespace that this file stands for
    #[arg(short = 'N')]
    namespace: Option<PathBuf>,
    #[arg(short, hide = true)]
    no_mtab: bool,
    #[arg(short, hide = true, action = clap::ArgAction::Count)]
    verbose: u8,
    #[arg(short, hide = true)]
    type_name: Option<String>,
}

pub fn main(words: Vec<OsString>) -> u8 {
    let helper = match Helper::try_parse_from(words) {
        Ok(helper) => helper,
        Err(error) => {
            let _ = error.print();
            return if error.use_stderr() { USAGE } else { 0 };
        }
    };
    let console = Console::new(&helper.image);
    match console.conclude(helper.run(&console)) {
        1 => FAILED,
        2 => USAGE,
        _ => 0,
    }
}

impl Helper {
    fn run(self, console: &Console) -> Result {
        let Self { image, dir, options, sloppy, fake, namespace, .. } = self;
        if let Some(namespace) = namespace {
            enter(&namespace).map_err(|error| Failure::at_host(&namespace, "enter it", error))?;
        }
        if options.iter().any(|option| option == "remount") {
            let flags = remount_flags(&options)?;
            let remounted = if fake { Ok(()) } else { mount_remount(&dir, flags, "") };
            // A writable mount commits, so that the image changes no more once this has returned.
            let committed = || std::fs::File::open(&dir).and_then(|top| top.sync_all());
            let remounted = remounted.map_err(std::io::Error::from).and_then(|()| committed());
            return remounted.map_err(|error| Failure::at_host(&dir, "remount it", error));
        }
        let args = Args { image, dir, options, ..Args::default() };
        let caller = if sloppy { Caller::SloppySystem } else { Caller::System };
        let prepared = args.prepare(caller, console)?;
        // mount(8) makes the mount point itself when it is asked to.
        let unusable = |error| Failure::at_host(&args.dir, "use it as the mount point", error);
        args.dir.metadata().map_err(unusable)?;
        if fake { Ok(()) } else { args.mount(prepared, console) }
    }
}

/// A remount can change what the kernel enforces. The mount is `ro,nosuid,nodev` afterwards.
fn remount_flags(options: &[String]) -> Result<MountFlags> {
    let mut flags = MountFlags::RDONLY | MountFlags::NOSUID | MountFlags::NODEV;
    for option in options {
        match option.split('=').next().unwrap_or(option) {
            "rw" => {
                return Err(Failure::Failed(
                    "a remount is read-only; unmount it, then mount it again with `-o write`"
                        .into(),
                ));
            }
            "noexec" => flags |= MountFlags::NOEXEC,
            "nosymfollow" => flags |= MountFlags::NOSYMFOLLOW,
            key @ ("partition" | "snapshot" | "bad_map" | "member" | "deep" | "uid" | "gid"
            | "umask" | "fmask" | "dmask" | "write" | "scratch" | "undo") => {
                return Err(Failure::Failed(format!(
                    "a remount cannot set `{key}`; unmount it, then mount it again"
                )));
            }
            _ => {}
        }
    }
    Ok(flags)
}

fn enter(namespace: &Path) -> std::io::Result<()> {
    let (namespace, kind) = (std::fs::File::open(namespace)?, LinkNameSpaceType::Mount);
    Ok(move_into_link_name_space(namespace.as_fd(), Some(kind))?)
}
