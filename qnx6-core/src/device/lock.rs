//! Keeps writers away from images that are in use.

use std::ffi::OsStr;
use std::fs::{self, File, OpenOptions, TryLockError};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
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

/// Locks the loop devices that show this file, or the file behind this loop device.
pub(super) fn loop_aliases(file: &File) -> Result<Vec<File>> {
    let ours = file.metadata().map_err(|error| Error::io("cannot examine it", error))?;
    let mut held = Vec::new();
    for entry in fs::read_dir("/sys/block").into_iter().flatten().flatten() {
        let Ok(backing) = fs::read(entry.path().join("loop/backing_file")) else { continue };
        let backing = Path::new(OsStr::from_bytes(backing.strip_suffix(b"\n").unwrap_or(&backing)));
        let node = Path::new("/dev").join(entry.file_name());
        if ours.file_type().is_block_device() {
            if node.metadata().is_ok_and(|node| node.rdev() == ours.rdev())
                && let Ok(backing) = File::open(backing)
            {
                exclusive(&backing)?;
                held.push(backing);
            }
        } else if backing
            .metadata()
            .is_ok_and(|it| (it.dev(), it.ino()) == (ours.dev(), ours.ino()))
        {
            held.push(claim_loop_device(&node)?);
        }
    }
    Ok(held)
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
