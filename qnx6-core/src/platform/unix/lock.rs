//! Keeps writers away from images that are in use.

use std::ffi::OsStr;
use std::fs::{self, File, OpenOptions, TryLockError};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;
use rustix::io::Errno;

use crate::platform::Purpose;
use crate::{Error, Result};

/// Locks an image, and returns the other files that show the same bytes, locked too.
pub(crate) fn lock_image(file: &File, purpose: Purpose) -> Result<Vec<File>> {
    match purpose {
        Purpose::Peek => Ok(Vec::new()),
        Purpose::Read => {
            let aliases: Vec<File> = backing_file(file).into_iter().collect();
            [file].into_iter().chain(&aliases).try_for_each(shared)?;
            Ok(aliases)
        }
        Purpose::Write => exclusive(file).and_then(|()| loop_aliases(file)),
        Purpose::Create => exclusive(file).map(|()| Vec::new()),
    }
}

fn shared(file: &File) -> Result<()> {
    match file.try_lock_shared() {
        Err(TryLockError::WouldBlock) => Err(Purpose::Read.busy()),
        // Evidence often lies on filesystems without locks, and must still open.
        Ok(()) | Err(TryLockError::Error(_)) => Ok(()),
    }
}

fn exclusive(file: &File) -> Result<()> {
    file.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => Purpose::Write.busy(),
        TryLockError::Error(error) => Error::io("cannot lock it", error),
    })
}

/// Every loop device that is attached, with the file behind it. One that is not attached has no
/// such entry, and other systems have no `/sys`.
fn loop_devices() -> impl Iterator<Item = (PathBuf, PathBuf)> {
    fs::read_dir("/sys/block").into_iter().flatten().flatten().filter_map(|entry| {
        let backing = fs::read(entry.path().join("loop/backing_file")).ok()?;
        let backing = OsStr::from_bytes(backing.strip_suffix(b"\n").unwrap_or(&backing));
        Some((Path::new("/dev").join(entry.file_name()), backing.into()))
    })
}

/// The file behind a loop device, unless it was removed or is not ours to open.
fn backing_file(device: &File) -> Option<File> {
    let ours = device.metadata().ok().filter(|found| found.file_type().is_block_device())?;
    let is_ours = |node: &Path| node.metadata().is_ok_and(|found| found.rdev() == ours.rdev());
    File::open(loop_devices().find(|(node, _)| is_ours(node))?.1).ok()
}

/// Locks the loop devices that show this file, or the file behind this loop device.
fn loop_aliases(file: &File) -> Result<Vec<File>> {
    if let Some(backing) = backing_file(file) {
        return exclusive(&backing).map(|()| vec![backing]);
    }
    let ours = file.metadata().map_err(|error| Error::io("cannot examine it", error))?;
    let is_ours = |path: &Path| {
        path.metadata().is_ok_and(|found| (found.dev(), found.ino()) == (ours.dev(), ours.ino()))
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
