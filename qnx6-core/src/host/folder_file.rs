//! Creates one entry in a directory of the host, with its content and attributes.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{self, AtFlags, Gid, Mode, OFlags, Timespec, Timestamps, Uid};
use rustix::io::Errno;

use super::ExtractOptions;
use super::output::{Body, Leaf, Notice, Observer, Written, copy_content};
use crate::{Error, Escaped, File, FileType, Metadata, Result};

/// Every common filesystem holds a file of this size.
const ROUTINE_SIZE: u64 = u32::MAX as u64;

pub(super) struct Writer {
    top: PathBuf,
    pub overwrite: bool,
    keep_setid: bool,
    set_owners: bool,
    protected: Vec<fs::Stat>,
    observer: Observer,
    longest_name: OnceLock<usize>,
    /// A filesystem that keeps no owners or modes is reported once, not for every file.
    has_warned: AtomicBool,
}

impl Writer {
    pub fn new(top: &Path, options: &ExtractOptions, observer: Observer) -> Self {
        Self {
            top: top.to_owned(),
            overwrite: options.overwrite,
            keep_setid: options.keep_setid,
            set_owners: rustix::process::geteuid().is_root(),
            protected: options.protected.iter().filter_map(|path| fs::stat(path).ok()).collect(),
            observer,
            longest_name: OnceLock::new(),
            has_warned: AtomicBool::new(false),
        }
    }

    pub fn longest_name(&self, stated: impl FnOnce() -> usize) -> usize {
        *self
            .longest_name
            .get_or_init(|| Some(stated()).filter(|it| (64..255).contains(it)).unwrap_or(255))
    }

    fn host_path(&self, path: &[u8]) -> PathBuf {
        self.top.join(OsStr::from_bytes(path.strip_prefix(b"./").unwrap_or(path)))
    }

    pub fn failed(&self, path: &[u8], doing: &str, error: impl Into<io::Error>) -> Error {
        Error::at_host(&self.host_path(path), doing, error)
    }

    pub fn is_dir(dir: &OwnedFd, name: &[u8]) -> bool {
        fs::statat(dir, name, AtFlags::SYMLINK_NOFOLLOW)
            .is_ok_and(|it| fs::FileType::from_raw_mode(it.st_mode).is_dir())
    }

    /// Whether an entry cannot be left out without the whole extraction failing.
    pub fn is_routine(leaf: &Leaf) -> bool {
        leaf.metadata.len() <= ROUTINE_SIZE
    }

    /// Whether a file is protected, or is locked as every segment of an open image is.
    fn is_in_use(&self, dir: &OwnedFd, name: &[u8], stat: &fs::Stat) -> bool {
        let lock = || {
            let file = fs::openat(
                dir,
                name,
                OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC,
                Mode::empty(),
            )?;
            fs::flock(file, fs::FlockOperation::NonBlockingLockExclusive)
        };
        self.protected.iter().any(|it| (it.st_dev, it.st_ino) == (stat.st_dev, stat.st_ino))
            || (fs::FileType::from_raw_mode(stat.st_mode).is_file()
                && lock() == Err(Errno::WOULDBLOCK))
    }

    /// Runs `make`, which must fail if the name exists. When overwriting, it then removes the name
    /// and tries again, so that nothing is ever written through a link.
    pub fn create<T>(
        &self,
        dir: &OwnedFd,
        dir_path: &[u8],
        name: &[u8],
        mut make: impl FnMut() -> rustix::io::Result<T>,
    ) -> Result<T> {
        let path = || crate::read::path::join(dir_path, name);
        let made = match make() {
            Err(Errno::EXIST) => {
                let host_path = self.host_path(&path());
                let (shown, old) =
                    (Escaped::path(&host_path), fs::statat(dir, name, AtFlags::SYMLINK_NOFOLLOW));
                if old.is_ok_and(|old| self.is_in_use(dir, name, &old)) {
                    fail!(
                        AlreadyExists,
                        "{shown} is an image or another file in use, and is not replaced; choose another folder"
                    );
                } else if !self.overwrite {
                    fail!(
                        AlreadyExists,
                        "{shown} exists already; use --force to replace it, or another folder"
                    );
                }
                fs::unlinkat(dir, name, AtFlags::empty()).and_then(|()| make())
            }
            made => made,
        };
        made.map_err(|error| self.failed(&path(), "create it", error))
    }

    /// `None` if the entry was left out.
    pub fn write(&self, dir: &OwnedFd, dir_path: &[u8], leaf: &Leaf) -> Result<Option<Written>> {
        let (name, metadata) = (leaf.name.as_slice(), &leaf.metadata);
        match &leaf.body {
            Body::File(file) => return self.write_file(dir, dir_path, leaf, file),
            Body::Symlink(target) => {
                self.create(dir, dir_path, name, || fs::symlinkat(target.as_slice(), dir, name))?
            }
            Body::Special | Body::Link(..) => {
                let kind = if metadata.file_type() == FileType::Fifo {
                    fs::FileType::Fifo
                } else {
                    fs::FileType::Socket
                };
                self.create(dir, dir_path, name, || fs::mknodat(dir, name, kind, Mode::RUSR, 0))?;
            }
        }
        let (uid, gid) = owner(metadata);
        let results = [
            if self.set_owners {
                fs::chownat(dir, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW)
            } else {
                Ok(())
            },
            if metadata.is_symlink() {
                Ok(())
            } else {
                fs::chmodat(dir, name, self.mode(metadata), AtFlags::empty())
            },
            fs::utimensat(dir, name, &times(metadata), AtFlags::SYMLINK_NOFOLLOW),
        ];
        self.warn_once(results, || crate::read::path::join(dir_path, name));
        Ok(Some(Written::default()))
    }

    fn write_file(
        &self,
        dir: &OwnedFd,
        dir_path: &[u8],
        leaf: &Leaf,
        file: &File,
    ) -> Result<Option<Written>> {
        let name = leaf.name.as_slice();
        let path = || crate::read::path::join(dir_path, name);
        let flags =
            OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let out = self.create(dir, dir_path, name, || {
            fs::openat(dir, name, flags, Mode::RUSR | Mode::WUSR)
        })?;
        let out = std::fs::File::from(out);
        // A file that stopped halfway must not stay behind and pass for a whole one.
        let discard = || _ = fs::unlinkat(dir, name, AtFlags::empty());
        if !Self::is_routine(leaf)
            && let Err(error) = out.set_len(file.len())
        {
            discard();
            let cause = error!(
                LimitExceeded,
                "it is left out: the host cannot hold a file of {} bytes: {error}",
                file.len()
            );
            (self.observer)(Notice::Damage(&cause.at(&leaf.path)));
            return Ok(None);
        }
        let mut end = 0;
        let written = copy_content(leaf, file, true, &self.observer, &mut |offset, bytes| {
            out.write_all_at(bytes, offset)?;
            end = offset.saturating_add(bytes.len() as u64);
            Ok(())
        });
        let written = written.and_then(|it| {
            if end < file.len() { out.set_len(file.len()).map(|()| it) } else { Ok(it) }
        });
        let written = written
            .inspect_err(|_| discard())
            .map_err(|error| self.failed(&path(), "write it", error))?;
        self.set_attributes(&out, &leaf.metadata, path);
        Ok(Some(written))
    }

    fn mode(&self, metadata: &Metadata) -> Mode {
        Mode::from_raw_mode(
            (metadata.permissions() & if self.keep_setid { 0o7777 } else { 0o1777 }).into(),
        )
    }

    /// The owner goes first, because changing it clears the setuid bit.
    pub fn set_attributes(
        &self,
        file: impl AsFd,
        metadata: &Metadata,
        path: impl FnOnce() -> Vec<u8>,
    ) {
        let (uid, gid) = owner(metadata);
        let owned = if self.set_owners { fs::fchown(&file, uid, gid) } else { Ok(()) };
        self.warn_once(
            [owned, fs::fchmod(&file, self.mode(metadata)), fs::futimens(&file, &times(metadata))],
            path,
        );
    }

    fn warn_once(&self, results: [rustix::io::Result<()>; 3], path: impl FnOnce() -> Vec<u8>) {
        if let Some(error) = results.into_iter().find_map(Result::err)
            && !self.has_warned.swap(true, Ordering::Relaxed)
        {
            let doing =
                "set its owner, mode or times, and maybe those of others (a tar keeps them)";
            (self.observer)(Notice::Altered(&self.failed(&path(), doing, error)));
        }
    }
}

/// To the host, an ID of all ones means "leave it".
fn owner(metadata: &Metadata) -> (Option<Uid>, Option<Gid>) {
    let real = |id| Some(id).filter(|&id| id != u32::MAX);
    (real(metadata.uid()).map(Uid::from_raw), real(metadata.gid()).map(Gid::from_raw))
}

fn times(metadata: &Metadata) -> Timestamps {
    let spec = |time: crate::Timestamp| Timespec { tv_sec: time.0.into(), tv_nsec: 0 };
    Timestamps {
        last_access: spec(metadata.accessed()),
        last_modification: spec(metadata.modified()),
    }
}
