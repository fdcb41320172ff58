//! `qnx6 mount`.

use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::ArgMatches;
use clap::parser::ValueSource;
use qnx6_fuse::MountOptions;

use super::mount_options::{Caller, Chosen};
use crate::console::{Console, Failure, Result};
use crate::folders::{Browsing, Shown};
use crate::platform::daemon;
use crate::platform::signals::Signals;
use crate::select::Reading;

/// How long a program that still has a file open may keep a mount alive that was told to end.
const GRACE: Duration = Duration::from_millis(500);

#[derive(Debug, Default, clap::Args)]
pub struct Args {
    /// The disk or volume. With several volumes, each is a folder
    pub image: PathBuf,
    /// The mount point; it is created if it is missing
    pub dir: PathBuf,
    /// Stay in the foreground, until Ctrl-C or umount
    #[arg(short, long)]
    pub foreground: bool,
    /// ro, mmi_fs, partition=N, offset=BYTES, snapshot=active|previous, uid=N, gid=N, allow_other,
    /// default_permissions, noexec, nosymfollow, deep, all, no_mmap, and the generic options of mount(8)
    #[arg(short, value_name = "OPTIONS", value_delimiter = ',')]
    pub options: Vec<String>,
    // It comes before `reading`, which takes its values out of the matches.
    #[command(flatten)]
    pub typed: Typed,
    #[command(flatten)]
    pub reading: Browsing,
}

/// Tells `--snapshot active` from the default. It has no arguments of its own.
#[derive(Debug, Default)]
pub struct Typed {
    has_snapshot: bool,
}

impl clap::FromArgMatches for Typed {
    fn from_arg_matches(matches: &ArgMatches) -> std::result::Result<Self, clap::Error> {
        Ok(Self {
            has_snapshot: matches.value_source("snapshot") == Some(ValueSource::CommandLine),
        })
    }

    fn update_from_arg_matches(
        &mut self,
        matches: &ArgMatches,
    ) -> std::result::Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|typed| *self = typed)
    }
}

impl clap::Args for Typed {
    fn augment_args(command: clap::Command) -> clap::Command {
        command
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        command
    }
}

/// The volumes are open, and only the mount itself is left to do.
pub struct Prepared {
    volumes: Vec<Shown>,
    options: MountOptions,
    caller: Caller,
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        self.mount(self.prepare(Caller::User, console)?, console)
    }

    pub fn prepare(&self, caller: Caller, console: &Console) -> Result<Prepared> {
        let snapshot = self.typed.has_snapshot.then_some(self.reading.reading.snapshot);
        let Chosen { mut reading, options, all, .. } =
            Chosen::from_flags(&self.reading.reading, snapshot, caller)
                .with_options(&self.options, console)?;
        // Programs read a mount in any order, so a compressed image needs a large cache.
        let disk = reading.reading.disk_with_cache(&self.image, 256 << 20)?;
        // mount(8) keeps `offset=` to itself, and passes a loop device that starts there.
        let Reading { select, deep, .. } = &mut reading.reading;
        let is_unchosen = select.partition.is_none() && !*deep && disk.scheme().is_none();
        if caller != Caller::User && is_unchosen && has_loop_offset(&self.image) {
            select.offset.get_or_insert(0);
        }
        let volumes =
            Browsing { reading, all: all || self.reading.all }.volumes(&disk, &[], console)?;
        let is_raw = disk.containers().iter().all(|&container| container == "split");
        let options = options.source(&self.image).prefetch_metadata(is_raw);
        Ok(Prepared { volumes, options, caller })
    }

    pub fn mount(&self, prepared: Prepared, console: &Console) -> Result {
        let Prepared { mut volumes, options, caller } = prepared;
        let is_new = !self.dir.exists();
        std::fs::create_dir_all(&self.dir).map_err(|error| unusable(&self.dir, &error))?;
        // From here on no signal can leave a dead mount behind.
        let signals = Signals::hold(&[libc::SIGINT, libc::SIGTERM]);
        let named = |shown: Shown| Some((shown.folder?, shown.files));
        let mounted = match volumes.pop_if(|shown| shown.folder.is_none()) {
            Some(shown) => options.mount_files(shown.files, &self.dir),
            None => {
                options.mount_folders(volumes.into_iter().filter_map(named).collect(), &self.dir)
            }
        };
        let mount = mounted.map_err(|error| {
            if is_new {
                let _ = std::fs::remove_dir(&self.dir);
            }
            let cause = format_args!("{error}; `qnx6 extract` needs no FUSE");
            Failure::at_host(&self.dir, "mount there", cause)
        })?;
        // To mount(8), any status but 0 says that there is no mount.
        let status = if caller == Caller::User { console.conclude(Ok(())) } else { 0 };
        if !self.foreground {
            daemon::detach(status).map_err(|error| {
                Failure::Failed(format!("cannot go to the background: {error}"))
            })?;
        }
        let (unmounter, own_console) = (mount.unmounter(), console.clone());
        signals.on_arrival(move || {
            let unmounted = unmounter.unmount();
            if let Err(error) = &unmounted {
                own_console.note(format_args!("cannot unmount: {error}"));
            }
            std::thread::sleep(GRACE);
            std::process::exit(if unmounted.is_ok() { status.into() } else { 1 })
        });
        mount.run().map_err(|error| Failure::Failed(format!("the mount failed: {error}")))
    }
}

/// Whether a path leads to a loop device that starts after the first byte of its file.
fn has_loop_offset(image: &Path) -> bool {
    let device = image.metadata().ok().filter(|found| found.file_type().is_block_device());
    device.is_some_and(|device| {
        let (major, minor) = (rustix::fs::major(device.rdev()), rustix::fs::minor(device.rdev()));
        std::fs::read_to_string(format!("/sys/dev/block/{major}:{minor}/loop/offset"))
            .is_ok_and(|offset| offset.trim() != "0")
    })
}

fn unusable(dir: &Path, error: &std::io::Error) -> Failure {
    let advice = match dir.metadata().map_err(|error| error.kind()) {
        Ok(_) => "it is not a folder; the image comes first, then the mount point",
        Err(std::io::ErrorKind::NotConnected) => {
            "a dead mount is there; remove it with `fusermount3 -u`"
        }
        Err(_) => "choose a folder of your own, or use sudo",
    };
    Failure::at_host(dir, "use it as the mount point", format_args!("{error}; {advice}"))
}
