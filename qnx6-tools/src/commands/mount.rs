//! `qnx6 mount`.

use std::path::{Path, PathBuf};

use qnx6_core::{Escaped, Snapshot};
use qnx6_fuse::MountOptions;

use crate::console::{Console, Failure, Result};
use crate::select::{self, ReadingSnapshot};
use crate::signals::Signals;
use crate::{daemon, numbers};

/// Options of mount(8) and fstab that mean nothing to a mount that is always ro, nosuid and nodev.
const IGNORED: &str = "ro defaults nosuid nodev suid dev atime noatime diratime nodiratime relatime \
    norelatime strictatime nostrictatime lazytime nolazytime sync async dirsync auto noauto user nouser \
    users owner group nofail _netdev loop silent loud mand nomand iversion noiversion comment";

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
    /// default_permissions, noexec, deep, no_mmap, and the generic options of mount(8)
    #[arg(short, value_name = "OPTIONS", value_delimiter = ',')]
    pub options: Vec<String>,
    #[command(flatten)]
    pub reading: ReadingSnapshot,
}

/// How mount(8) wants its helper to behave.
#[derive(Clone, Copy, Debug)]
pub struct AsHelper {
    pub is_sloppy: bool,
    pub is_fake: bool,
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        self.mount(None, console)
    }

    pub fn mount(&self, helper: Option<AsHelper>, console: &Console) -> Result {
        let (reading, options) = self.parse_options(helper, console)?;
        let mut volumes = reading.volumes(&reading.reading.disk(&self.image)?, &[], console)?;
        if helper.is_some_and(|helper| helper.is_fake) {
            return Ok(());
        }
        let is_new = !self.dir.exists();
        std::fs::create_dir_all(&self.dir).map_err(|error| unusable(&self.dir, &error))?;
        // From here on no signal can leave a dead mount behind.
        let signals = Signals::hold(&[libc::SIGINT, libc::SIGTERM]);
        let mounted = match volumes.pop_if(|shown| shown.folder.is_none()) {
            Some(shown) => options.mount(shown.volume, &self.dir),
            None => options.mount_all(
                volumes.into_iter().filter_map(|it| Some((it.folder?, it.volume))).collect(),
                &self.dir,
            ),
        };
        let mount = mounted.map_err(|error| {
            if is_new {
                let _ = std::fs::remove_dir(&self.dir);
            }
            Failure::at_host(&self.dir, "mount there", error)
        })?;
        // To mount(8), any status but 0 says that there is no mount.
        let status = if helper.is_some() { 0 } else { console.conclude(Ok(())) };
        if !self.foreground {
            daemon::detach(status).map_err(|error| {
                Failure::Failed(format!("cannot go to the background: {error}"))
            })?;
        }
        let unmounter = mount.unmounter();
        signals.on_arrival(move || {
            let _ = unmounter.unmount();
            // The mount now ends by itself, unless some program still has a file open in it.
            std::thread::sleep(std::time::Duration::from_millis(500));
            std::process::exit(status.into())
        });
        mount.run().map_err(|error| Failure::Failed(format!("the mount failed: {error}")))
    }

    fn parse_options(
        &self,
        helper: Option<AsHelper>,
        console: &Console,
    ) -> Result<(ReadingSnapshot, MountOptions)> {
        let mut reading = self.reading.clone();
        // Root's mount(8) makes a mount for everyone, as the kernel's driver would.
        let is_shared = helper.is_some() && rustix::process::geteuid().is_root();
        let mut options = MountOptions::new().source(&self.image).allow_other(is_shared);
        let select = &mut reading.reading.select;
        for option in self.options.iter().filter(|option| !option.is_empty()) {
            let bad = |why: String| Failure::Usage(format!("-o {}: {why}", Escaped::new(option)));
            let (key, value) = option.split_once('=').unwrap_or((option, ""));
            match (key, value) {
                ("mmi_fs" | "mmi", "") => select.mmi = true,
                ("partition", _) => select.partition = Some(select::partition(value).map_err(bad)?),
                ("offset", _) => select.offset = Some(numbers::parse(value).map_err(bad)?),
                ("snapshot", "active") => reading.snapshot = Snapshot::Active,
                ("snapshot", "previous") => reading.snapshot = Snapshot::Previous,
                ("snapshot", _) => {
                    return Err(bad("the snapshot is `active` or `previous`".into()));
                }
                ("deep", "") => reading.reading.deep = true,
                ("no_mmap", "") => reading.reading.no_mmap = true,
                ("uid", _) => options = options.uid(numbers::parse(value).map_err(bad)?),
                ("gid", _) => options = options.gid(numbers::parse(value).map_err(bad)?),
                ("allow_other", "") => options = options.allow_other(true),
                ("default_permissions", "") => options = options.check_permissions(true),
                ("noexec" | "exec", "") => options = options.no_exec(key == "noexec"),
                // mount(8) passes `rw` whenever it is not told `ro`.
                ("rw", "") if helper.is_some() => console.note("mounted read-only"),
                ("rw", "") => {
                    return Err(bad("the mount is read-only; change files with `qnx6 put`".into()));
                }
                ("remount", "") => return Err(bad("unmount it, then mount it again".into())),
                _ if IGNORED.split_whitespace().any(|it| it == key)
                    || key.to_lowercase().starts_with("x-") => {}
                _ if helper.is_some_and(|helper| helper.is_sloppy) => {}
                _ => return Err(bad("no such option; `qnx6 mount --help` lists them".into())),
            }
        }
        let flags = &self.reading.reading.select;
        if flags.partition.is_some_and(|it| Some(it) != select.partition)
            || flags.offset.is_some_and(|it| Some(it) != select.offset)
            || (self.reading.snapshot == Snapshot::Previous && reading.snapshot == Snapshot::Active)
        {
            return Err(Failure::Usage("a flag and -o choose differently; give one".into()));
        } else if select.partition.is_some() && select.offset.is_some() {
            return Err(Failure::Usage("give a partition or an offset, not both".into()));
        }
        Ok((reading, options))
    }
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
