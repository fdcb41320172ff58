//! `qnx6 mount`.

use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use clap::ArgMatches;
use clap::parser::ValueSource;
use qnx6_core::write::{Editor, InodeEditor};
use qnx6_fuse::{Mount, MountOptions};

use super::mount_options::{Caller, Changes, Chosen};
use crate::console::{Console, Failure, Result};
use crate::folders::{Browsing, Shown};
use crate::platform::daemon::{self, Watchdog};
use crate::platform::signals::Signals;
use crate::select::Reading;
use crate::undoable::Undoable;
use crate::writing::{Access, Writing};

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
    /// Let programs change the volume. Each commit replaces the previous snapshot, so only --undo
    /// takes a whole mount back
    #[arg(long, conflicts_with = "scratch")]
    pub write: bool,
    /// Accept changes, and drop them at the end. The image is only read
    #[arg(long)]
    pub scratch: bool,
    #[command(flatten)]
    pub undoable: Undoable,
    /// ro, write, scratch, undo=FILE, sync, mmi_fs, partition=N, offset=BYTES, snapshot=active|previous, uid=N, gid=N,
    /// umask=, fmask=, dmask=, allow_other, auto_unmount, default_permissions,
    /// noexec, nosymfollow, deep, all, no_mmap, and the generic options of mount(8)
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

/// The options are checked, and only the mount itself is left to do.
pub struct Prepared {
    content: Content,
    serving: Serving,
}

enum Content {
    ReadOnly(Vec<Shown>),
    Scratch(Box<InodeEditor>),
    /// The image is opened last, since its undo file must last exactly as long as the mount.
    Image(Writing),
}

struct Serving {
    options: MountOptions,
    changes: Changes,
    auto_unmount: bool,
    caller: Caller,
}

impl Args {
    pub fn run(&self, console: &Console) -> Result {
        self.mount(self.prepare(Caller::User, console)?, console)
    }

    fn chosen(&self, caller: Caller, console: &Console) -> Result<Chosen> {
        let snapshot = self.typed.has_snapshot.then_some(self.reading.reading.snapshot);
        let changes = match (self.write, self.scratch) {
            (true, _) => Changes::ToImage,
            (_, true) => Changes::ToScratch,
            _ => Changes::Refused,
        };
        let undo = self.undoable.undo.clone();
        let mut chosen = Chosen::from_flags(&self.reading.reading, snapshot, changes, undo, caller);
        chosen.all = self.reading.all;
        chosen.with_options(&self.options, console)
    }

    pub fn prepare(&self, caller: Caller, console: &Console) -> Result<Prepared> {
        let Chosen { mut reading, options, all, changes, undo, auto_unmount, .. } =
            self.chosen(caller, console)?;
        let mut serving =
            Serving { options: options.source(&self.image), changes, auto_unmount, caller };
        // Programs read a mount in any order, so a compressed image needs a large cache.
        let open = |reading: &Reading| reading.disk_with_cache(&self.image, 256 << 20);
        // mount(8) keeps `offset=` to itself, and passes a loop device that starts there.
        let is_unchosen = reading.reading.select.partition.is_none() && !reading.reading.deep;
        if caller != Caller::User
            && is_unchosen
            && has_loop_offset(&self.image)
            && open(&reading.reading)?.scheme().is_none()
        {
            reading.reading.select.offset.get_or_insert(0);
        }
        if changes == Changes::ToImage {
            // In the background the current folder is another.
            let undo = undo.map(|path| std::path::absolute(&path).unwrap_or(path));
            let writing = Writing { undoable: Undoable { undo }, select: reading.reading.select };
            return Ok(Prepared { content: Content::Image(writing), serving });
        }
        let disk = open(&reading.reading)?;
        let content = if changes == Changes::ToScratch {
            let region = reading.reading.region(&disk, console)?;
            let editor = Editor::for_scratch(disk.device(&region))?.mmi(reading.reading.select.mmi);
            let editor = editor.on_progress(console.follower()).into_inode_editor().map_err(|error| {
                Failure::Failed(format!(
                    "{error}; --scratch needs a volume that could be written, so mount it read-only and copy the files"
                ))
            })?;
            Content::Scratch(Box::new(editor))
        } else {
            let is_raw = disk.containers().iter().all(|&container| container == "split");
            serving.options = serving.options.prefetch_metadata(is_raw);
            Content::ReadOnly(Browsing { reading, all }.volumes(&disk, &[], console)?)
        };
        Ok(Prepared { content, serving })
    }

    pub fn mount(&self, Prepared { content, serving }: Prepared, console: &Console) -> Result {
        let options = &serving.options;
        let serve_writable = |editor| {
            let console = console.clone();
            let on_failure = move |cause: &qnx6_core::Error| {
                console.note(format_args!(
                    "{cause}; the mount is read-only from now on, and the changes since the last commit are lost"
                ));
            };
            options.mount_writable(editor, &self.dir, on_failure)
        };
        match content {
            Content::ReadOnly(mut volumes) => self.serve(&serving, console, || {
                let named = |shown: Shown| Some((shown.folder?, shown.files));
                match volumes.pop_if(|shown| shown.folder.is_none()) {
                    Some(shown) => options.mount_files(shown.files, &self.dir),
                    None => options
                        .mount_folders(volumes.into_iter().filter_map(named).collect(), &self.dir),
                }
            }),
            Content::Scratch(editor) => self.serve(&serving, console, || serve_writable(*editor)),
            Content::Image(writing) => {
                let opened = writing.open(&self.image, Access::Write, console)?;
                writing.edit_opened(opened, Access::Write, console, |editor| {
                    let editor = editor.into_inode_editor()?;
                    self.serve(&serving, console, || serve_writable(editor))
                })
            }
        }
    }

    /// Makes the mount, and answers its requests until it ends.
    fn serve(
        &self,
        serving: &Serving,
        console: &Console,
        attach: impl FnOnce() -> std::io::Result<Mount>,
    ) -> Result {
        console.end_progress();
        let is_new = !self.dir.exists();
        std::fs::create_dir_all(&self.dir).map_err(|error| unusable(&self.dir, &error))?;
        let dir = std::path::absolute(&self.dir).map_err(|error| unusable(&self.dir, &error))?;
        // From here on no signal can leave a dead mount behind.
        let signals = Signals::hold(&[libc::SIGINT, libc::SIGTERM]);
        let mount = attach().map_err(|error| {
            if is_new {
                let _ = std::fs::remove_dir(&self.dir);
            }
            let cause = format_args!("{error}; `qnx6 extract` needs no FUSE");
            Failure::at_host(&self.dir, "mount there", cause)
        })?;
        // To mount(8), any status but 0 says that there is no mount.
        let status = if serving.caller == Caller::User { console.conclude(Ok(())) } else { 0 };
        let cannot_fork = |error| Failure::Failed(format!("cannot start a process: {error}"));
        if !self.foreground {
            daemon::detach(status).map_err(cannot_fork)?;
        }
        let unmounter = mount.unmounter();
        let watch = || Watchdog::start(|| drop(unmounter.unmount()));
        let watchdog = Arc::new(serving.auto_unmount.then(watch).transpose().map_err(cannot_fork)?);
        let is_writable = serving.changes != Changes::Refused;
        let (own_console, own_watchdog) = (console.clone(), Arc::clone(&watchdog));
        let is_left = Arc::new(AtomicBool::new(false));
        let own_is_left = Arc::clone(&is_left);
        signals.on_arrival(move || {
            if is_writable {
                // The kernel hands over what programs have changed through mappings.
                let _ = std::fs::File::open(&dir).map(rustix::fs::syncfs);
            }
            let unmounted = unmounter.unmount();
            if let Err(error) = &unmounted {
                own_console.note(format_args!("cannot unmount: {error}"));
                own_is_left.store(true, Ordering::SeqCst);
            }
            own_watchdog.iter().for_each(Watchdog::dismiss);
            std::thread::sleep(GRACE);
            // The main thread ends a writable mount, after its last commit and its undo file.
            if is_writable {
                unmounter.stop_writing();
                loop {
                    std::thread::park();
                }
            }
            std::process::exit(if unmounted.is_ok() { status.into() } else { 1 })
        });
        let outcome = mount.run();
        watchdog.iter().for_each(Watchdog::dismiss);
        outcome.map_err(|error| Failure::Failed(format!("the mount failed: {error}")))?;
        if is_left.load(Ordering::SeqCst) { Err(Failure::Reported) } else { Ok(()) }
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
