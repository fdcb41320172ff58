//! An open folder of the host. Every name is one component, and no link is followed.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use rustix::fs::{self, AtFlags, Gid, Mode, OFlags, Stat, Timespec, Timestamps, Uid};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use crate::platform::{Access, Found, Kept, Owner, Scratch, Wanted};
use crate::{FileType, Timestamp};

const DIRECTORY: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);
const ENTRY: OFlags = OFlags::NOFOLLOW.union(OFlags::CLOEXEC);
const NO_FOLLOW: AtFlags = AtFlags::SYMLINK_NOFOLLOW;

#[derive(Debug)]
pub struct Dir {
    handle: OwnedFd,
}

impl Dir {
    /// The user chose this path, so its links are followed.
    pub fn open_top(path: &Path) -> io::Result<Self> {
        Ok(Self { handle: fs::open(path, DIRECTORY, Mode::empty())? })
    }

    pub fn open_dir(&self, name: &[u8]) -> io::Result<Self> {
        Ok(Self { handle: fs::openat(&self.handle, name, DIRECTORY | ENTRY, Mode::empty())? })
    }

    pub fn open_file(&self, name: &[u8]) -> io::Result<File> {
        Ok(fs::openat(&self.handle, name, ENTRY | OFlags::NONBLOCK, Mode::empty())?.into())
    }

    /// Whether a file is locked, as every segment of an open image is.
    pub fn is_locked(&self, name: &[u8]) -> bool {
        self.open_file(name).is_ok_and(|file| super::lock::is_in_use(&file))
    }

    /// A path that leads to this folder now, if the system can tell one. It is for reading only,
    /// because unlike the handle it may come to lead elsewhere.
    pub fn current_path(&self) -> Option<std::path::PathBuf> {
        #[cfg(target_vendor = "apple")]
        return Some(fs::getpath(&self.handle).ok()?.to_str().ok()?.into());
        #[cfg(not(target_vendor = "apple"))]
        {
            let number = std::os::fd::AsRawFd::as_raw_fd(&self.handle);
            Some(Path::new("/proc/self/fd").join(number.to_string())).filter(|path| path.is_dir())
        }
    }

    /// lowntfs-3g skips entries when a listing goes on from a full buffer, so this one is large.
    #[cfg(target_os = "linux")]
    pub fn list(&self, visit: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        let from_start = fs::openat(&self.handle, ".", DIRECTORY, Mode::empty())?;
        let mut buffer = Vec::<u8>::with_capacity(4 << 20);
        let mut entries = fs::RawDir::new(from_start, buffer.spare_capacity_mut());
        while let Some(entry) = entries.next() {
            visit(entry?.file_name().to_bytes());
        }
        Ok(())
    }

    #[cfg(not(target_os = "linux"))]
    pub fn list(&self, visit: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        for entry in fs::Dir::read_from(&self.handle)? {
            visit(entry?.file_name().to_bytes());
        }
        Ok(())
    }

    pub fn find(&self, name: &[u8]) -> io::Result<Found> {
        let stat = fs::statat(&self.handle, name, NO_FOLLOW)?;
        Ok(match fs::FileType::from_raw_mode(stat.st_mode) {
            fs::FileType::Directory => Found::Folder,
            fs::FileType::RegularFile => Found::File,
            _ => Found::Other,
        })
    }

    pub fn create_dir(&self, name: &[u8], access: Access) -> io::Result<()> {
        let mode = match access {
            Access::Private => Mode::RWXU,
            Access::Usual => Mode::RWXU | Mode::RWXG | Mode::RWXO,
        };
        Ok(fs::mkdirat(&self.handle, name, mode)?)
    }

    pub fn create_file(&self, name: &[u8]) -> io::Result<File> {
        let flags = ENTRY | OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
        Ok(fs::openat(&self.handle, name, flags, Mode::RUSR | Mode::WUSR)?.into())
    }

    #[cfg(target_os = "linux")]
    pub fn create_scratch(&self) -> io::Result<Scratch> {
        // A write past such a limit would end the program.
        if getrlimit(Resource::Fsize).current.is_some() {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::EXCL | OFlags::CLOEXEC;
        let file = File::from(fs::openat(&self.handle, ".", flags, Mode::RUSR | Mode::WUSR)?);
        let filesystem = fs::fstatvfs(&file)?;
        let room = filesystem.f_bavail.checked_mul(filesystem.f_frsize);
        Ok(Scratch { file, room: room.ok_or(io::ErrorKind::InvalidData)? })
    }

    #[cfg(not(target_os = "linux"))]
    pub fn create_scratch(&self) -> io::Result<Scratch> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn create_symlink(&self, name: &[u8], target: &[u8]) -> io::Result<()> {
        Ok(fs::symlinkat(target, &self.handle, name)?)
    }

    /// Makes a FIFO or a socket.
    #[cfg(not(target_vendor = "apple"))]
    pub fn create_special(&self, name: &[u8], kind: FileType) -> io::Result<()> {
        let kind = if kind == FileType::Fifo { fs::FileType::Fifo } else { fs::FileType::Socket };
        match fs::mknodat(&self.handle, name, kind, Mode::RUSR, 0) {
            // Drivers on FUSE make a plain file instead, and the kernel objects to that.
            Err(Errno::IO) => {
                self.remove_file(name)?;
                Err(io::ErrorKind::Unsupported.into())
            }
            made => Ok(made?),
        }
    }

    #[cfg(target_vendor = "apple")]
    pub fn create_special(&self, _name: &[u8], _kind: FileType) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn create_link(&self, name: &[u8], first_dir: &Self, first_name: &[u8]) -> io::Result<()> {
        Ok(fs::linkat(&first_dir.handle, first_name, &self.handle, name, AtFlags::empty())?)
    }

    pub fn remove_file(&self, name: &[u8]) -> io::Result<()> {
        Ok(fs::unlinkat(&self.handle, name, AtFlags::empty())?)
    }

    pub fn remove_dir(&self, name: &[u8]) -> io::Result<()> {
        Ok(fs::unlinkat(&self.handle, name, AtFlags::REMOVEDIR)?)
    }

    /// Lets the owner, and nobody else, write here.
    pub fn make_private(&self) -> io::Result<()> {
        Ok(fs::fchmod(&self.handle, Mode::RWXU)?)
    }

    pub fn set_own_attributes(&self, wanted: &Wanted) -> io::Result<Kept> {
        set_attributes(&self.handle, wanted)
    }

    /// As [`set_attributes`], for a link or a special file, which cannot be opened.
    pub fn set_attributes_of(&self, name: &[u8], wanted: &Wanted) -> io::Result<Kept> {
        let dir = &self.handle;
        if let Some(owner) = wanted.owner {
            let _ = fs::chownat(dir, name, uid(owner), gid(owner), NO_FOLLOW);
        }
        if let Some(permissions) = wanted.permissions {
            let _ = fs::chmodat(dir, name, mode(permissions), AtFlags::empty());
        }
        let _ = fs::utimensat(dir, name, &times(wanted), NO_FOLLOW);
        Ok(compare(wanted, &fs::statat(dir, name, NO_FOLLOW)?))
    }
}

/// What counts is what the file has afterwards, and not what each call answers. The owner goes
/// first, because changing it clears the setuid bit.
pub fn set_attributes(file: &impl AsFd, wanted: &Wanted) -> io::Result<Kept> {
    if let Some(owner) = wanted.owner {
        let _ = fs::fchown(file, uid(owner), gid(owner));
    }
    if let Some(permissions) = wanted.permissions {
        let _ = fs::fchmod(file, mode(permissions));
    }
    let _ = fs::futimens(file, &times(wanted));
    Ok(compare(wanted, &fs::fstat(file)?))
}

fn compare(wanted: &Wanted, stat: &Stat) -> Kept {
    let found_mode = Mode::from_raw_mode(stat.st_mode);
    let found_owner = Owner { uid: stat.st_uid, gid: stat.st_gid };
    Kept {
        owner: wanted.owner.is_none_or(|owner| owner == found_owner),
        permissions: wanted.permissions.is_none_or(|permissions| mode(permissions) == found_mode),
        time: i128::from(stat.st_mtime) == wanted.modified.get().into(),
    }
}

#[allow(clippy::useless_conversion, reason = "a mode has 16 bits on some systems")]
fn mode(permissions: u16) -> Mode {
    Mode::from_raw_mode(permissions.into())
}

/// To the host, an ID of all ones means "leave it".
fn uid(owner: Owner) -> Option<Uid> {
    (owner.uid != u32::MAX).then(|| Uid::from_raw(owner.uid))
}

fn gid(owner: Owner) -> Option<Gid> {
    (owner.gid != u32::MAX).then(|| Gid::from_raw(owner.gid))
}

fn times(wanted: &Wanted) -> Timestamps {
    let exact = |time: Timestamp| Timespec { tv_sec: time.get().into(), tv_nsec: 0 };
    Timestamps { last_access: exact(wanted.accessed), last_modification: exact(wanted.modified) }
}

pub fn may_set_owners() -> bool {
    rustix::process::geteuid().is_root()
}

/// How many files this process may have open.
pub fn most_open_files() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Whether another name might do. Filesystems say so in all of these ways.
pub fn may_refuse_name(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(
            Errno::INVAL
                | Errno::ILSEQ
                | Errno::NAMETOOLONG
                | Errno::NOENT
                | Errno::PERM
                | Errno::ACCESS
        )
    )
}
