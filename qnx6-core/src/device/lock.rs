//! Keeps writers away from images that are in use.

use std::ffi::OsStr;
use std::fs::{self, File, OpenOptions, TryLockError};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::OFlags;
use rustix::io::Errno;

use crate::{Error, ErrorKind, Result};

pub(super) fn busy() -> Error {
    error!(Busy, "it is mounted, or in use by another program; unmount it or wait, then try again")
}

/// Retries for a second while the image is busy: a mount's process outlives `umount` by a moment,
/// and udev locks a device while it probes it.
pub(super) fn patiently<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    for _ in 0..50 {
        match attempt() {
            Err(error) if error.kind() == ErrorKind::Busy => {
                std::thread::sleep(Duration::from_millis(20));
            }
            result => return result,
        }
    }
    attempt()
}

pub(super) fn shared(file: &File) -> Result<()> {
    patiently(|| match file.try_lock_shared() {
        Err(TryLockError::WouldBlock) => {
            fail!(Busy, "another program is writing to it; try again when that has finished")
        }
        // Evidence often lies on filesystems without locks, and must still open.
        Ok(()) | Err(TryLockError::Error(_)) => Ok(()),
    })
}

pub(super) fn exclusive(file: &File) -> Result<()> {
    file.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => busy(),
        TryLockError::Error(error) => Error::io("cannot lock it", error),
    })
}

/// Every loop device that is attached, with the file behind it.
fn loop_devices() -> impl Iterator<Item = (PathBuf, PathBuf)> {
    fs::read_dir("/sys/block").into_iter().flatten().flatten().filter_map(|entry| {
        let backing = fs::read(entry.path().join("loop/backing_file")).ok()?;
        let backing = OsStr::from_bytes(backing.strip_suffix(b"\n").unwrap_or(&backing));
        Some((Path::new("/dev").join(entry.file_name()), backing.into()))
    })
}

/// The file behind a loop device.
pub(super) fn backing_file(device: &File) -> Option<File> {
    let ours = device.metadata().ok().filter(|it| it.file_type().is_block_device())?;
    let is_ours = |node: &Path| node.metadata().is_ok_and(|it| it.rdev() == ours.rdev());
    File::open(loop_devices().find(|(node, _)| is_ours(node))?.1).ok()
}

/// Locks the loop devices that show this file, or the file behind this loop device.
pub(super) fn loop_aliases(file: &File) -> Result<Vec<File>> {
    if let Some(backing) = backing_file(file) {
        return exclusive(&backing).map(|()| vec![backing]);
    }
    let ours = file.metadata().map_err(|error| Error::io("cannot examine it", error))?;
    let is_ours = |path: &Path| {
        path.metadata().is_ok_and(|it| (it.dev(), it.ino()) == (ours.dev(), ours.ino()))
    };
    loop_devices()
        .filter(|(_, backing)| is_ours(backing))
        .map(|(node, _)| claim_loop_device(&node))
        .collect()
}

fn claim_loop_device(node: &Path) -> Result<File> {
    let flags = OFlags::EXCL.bits().cast_signed();
    let device = OpenOptions::new().read(true).custom_flags(flags).open(node).map_err(|error| {
        let node = node.display();
        match Errno::from_io_error(&error) {
            Some(Errno::BUSY) => error!(Busy, "it is mounted through {node}; unmount that first"),
            _ => error!(Busy, "it is attached to {node}; detach it with `losetup -d {node}`"),
        }
    })?;
    exclusive(&device)?;
    Ok(device)
}
