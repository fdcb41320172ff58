//! Attaches the filesystem to a directory, and detaches it.
//!
//! Every mount is `nosuid` and `nodev`, whether the kernel takes it directly or through
//! `fusermount3`. One that fails or is dropped is detached, so no dead mount stays behind.

use std::ffi::CString;
use std::fs::{self, OpenOptions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use fuser::{Config, Filesystem, InitFlags, MountOption, Session, SessionACL};
use qnx6_core::write::InodeEditor;
use qnx6_core::{Files, InodeNumber, Volume};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::MountFlags;

use crate::MountOptions;
use crate::ahead::Ahead;
use crate::committer::Committer;
use crate::filesystem::Qnx6;
use crate::namespace::{NamedVolume, Namespace, Top};
use crate::polling::Poller;
use crate::unmount::{self, Identity, Unmounter};
use crate::writable::Writable;

const DEVICE: &str = "/dev/fuse";
/// Each has a buffer of 16 MiB.
const THREADS: usize = 2;
const READ_AHEAD_KIB: &str = "4096";

/// A filesystem that is attached, and waits for [`Mount::run`]. Dropping it unmounts it.
///
/// It has started no thread yet, so the process may fork.
#[must_use = "the mount answers nothing until it runs"]
pub struct Mount {
    /// It comes first, so that it is dropped while the filesystem still lives.
    guard: Guard,
    server: Server,
}

enum Server {
    ReadOnly(Box<Session<Qnx6>>),
    Writable(Box<Session<Writable>>, Arc<Committer>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    ReadOnly,
    Writable,
}

/// Unmounts, unless the mount ran to its end.
struct Guard {
    unmounter: Unmounter,
}

impl Drop for Guard {
    fn drop(&mut self) {
        // A destructor has nobody to tell; `Unmounter::unmount` gives the error to who asks.
        let _ = self.unmounter.unmount();
        self.unmounter.set_ended();
    }
}

impl Mount {
    /// Serves requests until the filesystem is unmounted.
    ///
    /// # Errors
    ///
    /// Fails if the kernel's requests cannot be read, or if a writable mount has lost changes.
    pub fn run(self) -> io::Result<()> {
        let Self { guard, server } = self;
        match server {
            Server::ReadOnly(session) => session.run().inspect(|()| guard.unmounter.set_ended()),
            Server::Writable(session, committer) => {
                let (theirs, unmounter) = (Arc::clone(&committer), guard.unmounter.clone());
                std::thread::Builder::new().spawn(move || {
                    theirs.end(session.run().inspect(|()| unmounter.set_ended()));
                })?;
                committer.run()
            }
        }
    }

    /// A handle that ends the mount from another thread.
    pub fn unmounter(&self) -> Unmounter {
        self.guard.unmounter.clone()
    }
}

impl fmt::Debug for Mount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mount").field("unmounter", &self.guard.unmounter).finish_non_exhaustive()
    }
}

impl MountOptions {
    /// As [`Self::mount_files`], for a QNX6 volume.
    pub fn mount(&self, volume: Volume, dir: impl AsRef<Path>) -> io::Result<Mount> {
        self.mount_files(volume.into(), dir)
    }

    /// As [`Self::mount_folders`], for QNX6 volumes.
    pub fn mount_all(
        &self,
        volumes: Vec<(String, Volume)>,
        dir: impl AsRef<Path>,
    ) -> io::Result<Mount> {
        self.mount_folders(
            volumes.into_iter().map(|(folder, volume)| (folder, volume.into())).collect(),
            dir,
        )
    }

    /// Mounts a filesystem on a directory.
    ///
    /// # Errors
    ///
    /// Fails if its root cannot be read, or if the kernel or `fusermount3` refuses the mount.
    pub fn mount_files(&self, files: Files, dir: impl AsRef<Path>) -> io::Result<Mount> {
        // Without its root the mount would be nothing but an error.
        files.metadata_of(InodeNumber::ROOT)?;
        let volumes = vec![NamedVolume { folder: String::new(), files }];
        self.attach(Namespace::new(volumes, Top::Volume, self), dir.as_ref())
    }

    /// Mounts several filesystems, each as a folder of the given name or relative path.
    ///
    /// # Errors
    ///
    /// Fails if the kernel or `fusermount3` refuses the mount.
    pub fn mount_folders(
        &self,
        volumes: Vec<(String, Files)>,
        dir: impl AsRef<Path>,
    ) -> io::Result<Mount> {
        let volumes = volumes.into_iter().map(|(folder, files)| NamedVolume { folder, files });
        self.attach(Namespace::new(volumes.collect(), Top::Folders, self), dir.as_ref())
    }

    /// Mounts a volume for writing. It commits on `fsync`, within five seconds of a change, and when
    /// [`Mount::run`] returns. If writing has to stop, as after an I/O error, the mount becomes
    /// read-only and `on_failure` gets the cause.
    ///
    /// # Errors
    ///
    /// Fails if the kernel or `fusermount3` refuses the mount.
    pub fn mount_writable(
        &self,
        editor: InodeEditor,
        dir: impl AsRef<Path>,
        on_failure: impl FnOnce(&qnx6_core::Error) + Send + 'static,
    ) -> io::Result<Mount> {
        let committer =
            Arc::new(Committer::new(editor, self.commit_each_change, Box::new(on_failure)));
        let poller = Arc::new(Poller::default());
        let filesystem = Writable {
            poller: Arc::clone(&poller),
            committer: Arc::clone(&committer),
            overrides: self.overrides,
            capabilities: InitFlags::empty(),
        };
        let (mut guard, session) =
            self.start_session(filesystem, dir.as_ref(), Access::Writable)?;
        poller.start(&session)?;
        guard.unmounter.committer = Arc::downgrade(&committer);
        Ok(Mount { guard, server: Server::Writable(Box::new(session), committer) })
    }

    fn attach(&self, names: Namespace, dir: &Path) -> io::Result<Mount> {
        let filesystem = Qnx6 {
            names,
            ahead: Ahead::new(self.prefetch_metadata),
            capabilities: InitFlags::empty(),
        };
        let kernel = Arc::clone(&filesystem.ahead.kernel);
        let (guard, session) = self.start_session(filesystem, dir, Access::ReadOnly)?;
        kernel.get_or_init(|| session.notifier());
        Ok(Mount { guard, server: Server::ReadOnly(Box::new(session)) })
    }

    fn start_session<F: Filesystem>(
        &self,
        filesystem: F,
        dir: &Path,
        access: Access,
    ) -> io::Result<(Guard, Session<F>)> {
        let dir = dir.canonicalize()?;
        let device =
            OpenOptions::new().read(true).write(true).open(DEVICE).map_err(explain_device)?;
        let mut config = Config::default();
        // An editor serves one request at a time, and then they are best taken in order.
        config.n_threads = Some(if access == Access::Writable { 1 } else { THREADS });
        config.acl = if self.allow_other { SessionACL::All } else { SessionACL::Owner };
        let source = self.source_name();
        match self.mount_directly(&device, &source, &dir, access) {
            Ok(()) => {
                let unmounter =
                    Unmounter::new(&dir).inspect_err(|_| drop(unmount::detach(&dir)))?;

                let guard = Guard { unmounter };
                let session = Session::from_fd(filesystem, device.into(), config.acl, config)?;
                // The handshake has set it, so this must come after.
                raise_read_ahead(guard.unmounter.identity);
                Ok((guard, session))
            }
            Err(Errno::PERM) if self.no_symlinks => Err(io::Error::new(
                io::ErrorKind::PermissionDenied,
                "only root can keep a mount from following symbolic links",
            )),
            Err(Errno::PERM) => {
                config.mount_options = self.helper_options(&source, access);
                let session = Session::new(filesystem, &dir, &config).map_err(explain_helper)?;
                Ok((Guard { unmounter: Unmounter::new(&dir)? }, session))
            }
            Err(error) => Err(error.into()),
        }
    }

    /// What the mount table shows. It is only a label, so it need not be a path that exists.
    fn source_name(&self) -> PathBuf {
        match &self.source {
            Some(source) => source.canonicalize().unwrap_or_else(|_| source.clone()),
            None => "qnx6".into(),
        }
    }

    fn checks_permissions(&self) -> bool {
        self.allow_other || self.check_permissions
    }

    fn mount_directly(
        &self,
        device: &fs::File,
        source: &Path,
        dir: &Path,
        access: Access,
    ) -> Result<(), Errno> {
        let (uid, gid) = (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw());
        let mut data =
            format!("fd={},rootmode=40000,user_id={uid},group_id={gid}", device.as_raw_fd());
        data.extend(self.allow_other.then_some(",allow_other"));
        data.extend(self.checks_permissions().then_some(",default_permissions"));
        let mut flags = MountFlags::NOSUID | MountFlags::NODEV;
        flags.set(MountFlags::RDONLY, access == Access::ReadOnly);
        flags.set(MountFlags::NOEXEC, self.no_exec);
        flags.set(MountFlags::NOSYMFOLLOW, self.no_symlinks);
        let mount = |kind, data: &str| {
            let data = CString::new(data).map_err(|_| Errno::INVAL)?;
            rustix::mount::mount(source, dir, kind, flags, data.as_c_str())
        };
        // For a writable `fuseblk`, the kernel would open the device for writing.
        if access == Access::ReadOnly && is_free_block_device(source) {
            mount("fuseblk.qnx6", &format!("{data},blksize=4096"))
        } else {
            mount("fuse.qnx6", &data)
        }
    }

    fn helper_options(&self, source: &Path, access: Access) -> Vec<MountOption> {
        // A comma would start another option.
        let name = source.to_string_lossy().replace([',', '\\'], "_");
        let mut options = vec![
            if access == Access::Writable { MountOption::RW } else { MountOption::RO },
            MountOption::NoSuid,
            MountOption::NoDev,
            MountOption::FSName(name),
            MountOption::Subtype("qnx6".into()),
        ];
        options.extend(self.no_exec.then_some(MountOption::NoExec));
        options.extend(self.checks_permissions().then_some(MountOption::DefaultPermissions));
        options
    }
}

/// The kernel has one `fuseblk` for each device, and a second mount would show the first. So
/// another partition or snapshot of a device that is in use must get a plain mount.
fn is_free_block_device(source: &Path) -> bool {
    source.metadata().is_ok_and(|metadata| metadata.file_type().is_block_device())
        && rustix::fs::open(source, OFlags::RDONLY | OFlags::EXCL, Mode::empty()).is_ok()
}

/// Large files are read faster with this. Only root may set it, and a failure costs only speed.
fn raise_read_ahead(Identity { major, minor, .. }: Identity) {
    let suffix = if major == 0 { "" } else { "-fuseblk" };
    let setting = format!("/sys/class/bdi/{major}:{minor}{suffix}/read_ahead_kb");
    let _ = fs::write(setting, READ_AHEAD_KIB);
}

fn explain_device(error: io::Error) -> io::Error {
    let advice = match error.kind() {
        io::ErrorKind::PermissionDenied => {
            "run as root, or let users open it (`chmod 666 /dev/fuse`)"
        }
        _ => "load FUSE with `modprobe fuse`, or give the container that device",
    };
    io::Error::new(error.kind(), format!("cannot open {DEVICE}: {error}; {advice}"))
}

fn explain_helper(error: io::Error) -> io::Error {
    let cause = error.to_string();
    let message = match error.kind() {
        io::ErrorKind::NotFound => {
            format!("fusermount3 is missing; install the fuse3 package, or run as root ({cause})")
        }
        _ => format!("{}; root can mount without fusermount3", cause.trim()),
    };
    io::Error::new(error.kind(), message)
}
