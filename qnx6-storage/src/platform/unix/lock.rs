//! Keeps writers away from images that are in use, under any of their names.
//!
//! Each opener locks its own name first and then tries the lock of every alias, so of two that start
//! together at least one sees the other. Linux gives each name a cache of its own, which is why the
//! caches are emptied when an image is opened and after it was written.

use std::fs::{File, OpenOptions, TryLockError};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Mutex;

use rustix::fs::OFlags;
use rustix::io::Errno;
use rustix::process::FlockType;

use super::aliases::{self, Alias, Node, Relation};
use crate::bytes::lock;
use crate::platform::Purpose;
use crate::{Error, Escaped, Result};

/// The images that this process has open, and their aliases. A node is listed once for each opening.
static IN_USE: Mutex<Vec<Node>> = Mutex::new(Vec::new());

/// What an open image holds besides its own lock.
#[derive(Debug, Default)]
pub struct Locks {
    nodes: Vec<Node>,
    /// Aliases that stay locked.
    held: Vec<File>,
    /// Aliases whose caches a write makes stale.
    outdated: Vec<File>,
}

impl Drop for Locks {
    fn drop(&mut self) {
        self.outdated.iter().for_each(empty_cache);
        let mut in_use = lock(&IN_USE);
        for node in &self.nodes {
            if let Some(index) = in_use.iter().position(|listed| listed == node) {
                in_use.swap_remove(index);
            }
        }
    }
}

/// Whether this process has a file open as an image or as part of one. It needs no working locks.
#[cfg(feature = "host")]
pub(super) fn is_open_image(file: &std::fs::Metadata) -> bool {
    lock(&IN_USE).contains(&Node::of(file))
}

/// Whether another program has locked a file, or it is mounted through a loop device.
#[cfg(feature = "host")]
pub(super) fn is_in_use(file: &File) -> bool {
    // Looking for loop devices is slow, so it is done only for a file that consists of sectors.
    let is_whole_sectors = |len: u64| len > 0 && len.is_multiple_of(512);
    let locked = if file.metadata().is_ok_and(|metadata| is_whole_sectors(metadata.len())) {
        lock_image(file, Purpose::Write).map(drop)
    } else {
        take_lock(file, Purpose::Write)
    };
    locked.is_err_and(|error| error.kind() == crate::ErrorKind::Busy)
}

pub fn lock_image(file: &File, purpose: Purpose) -> Result<Locks> {
    let mut locks = Locks::default();
    if purpose == Purpose::Peek {
        return Ok(locks);
    }
    let image = Node::of(&file.metadata().map_err(|error| Error::io("cannot examine it", error))?);
    take_lock(file, purpose)?;
    // Other partitions of the disk may be used meanwhile, so the disk's lock is only tried.
    let is_partition = aliases::is_partition(image);
    let (mut nodes, mut above, mut below) = (vec![image], Vec::new(), Vec::new());
    for alias in aliases::of(image) {
        nodes.push(alias.node);
        let Some(opened) = open_alias(&alias, purpose)? else { continue };
        take_lock(&opened, purpose).map_err(|error| error.within(through(&alias)))?;
        let is_below = alias.relation == Relation::Below;
        // Without the lock, this second handle only serves to empty a cache.
        if let Node::Device(_) = alias.node {
            let handle =
                File::open(&alias.path).map_err(|error| Error::io(through(&alias), error))?;
            if is_below { &mut below } else { &mut above }.push(handle);
        }
        let is_held = if is_below { !is_partition } else { purpose.writes() };
        if is_held {
            locks.held.push(opened);
        }
    }
    let own = matches!(image, Node::Device(_)).then_some(file);
    for device in above.iter().chain(own).chain(&below) {
        // What another program wrote under that name may not have left its cache yet. A failure
        // matters only to a writer, and a read-only medium may know no flush.
        if let (Err(error), true) = (device.sync_data(), purpose.writes()) {
            return Err(Error::io("cannot flush what was written to it before", error));
        }
    }
    below.iter().chain(own).for_each(empty_cache);
    if purpose.writes() {
        locks.outdated = below.into_iter().chain(above).collect();
    }
    lock(&IN_USE).extend(&nodes);
    locks.nodes = nodes;
    Ok(locks)
}

fn through(alias: &Alias) -> String {
    format!("through {}", Escaped::path(&alias.path))
}

/// `None` if it is not ours to open, and can be done without.
fn open_alias(alias: &Alias, purpose: Purpose) -> Result<Option<File>> {
    // An exclusive open fails while a device or any of its partitions is mounted, and bars mounts.
    let is_claimed = purpose.writes() && alias.relation == Relation::Device;
    let flags = if is_claimed { OFlags::EXCL } else { OFlags::empty() };
    let opened =
        OpenOptions::new().read(true).custom_flags(flags.bits().cast_signed()).open(&alias.path);
    let node = Escaped::path(&alias.path);
    match opened {
        Ok(file) => {
            Ok(file.metadata().is_ok_and(|found| Node::of(&found) == alias.node).then_some(file))
        }
        Err(_) if !is_claimed => Ok(None),
        Err(error) if Errno::from_io_error(&error) == Some(Errno::BUSY) => {
            fail!(Busy, "it is mounted through {node}; unmount that first")
        }
        Err(_) => fail!(Busy, "it is attached to {node}; detach it with `losetup -d {node}`"),
    }
}

fn take_lock(file: &File, purpose: Purpose) -> Result<()> {
    if !purpose.writes() {
        return match file.try_lock_shared() {
            Err(TryLockError::WouldBlock) => Err(purpose.busy()),
            // Evidence often lies on filesystems without locks, and must still open.
            Ok(()) | Err(TryLockError::Error(_)) => Ok(()),
        };
    }
    // QEMU locks single bytes, which `flock` does not see. This comes first, because on NFS our own
    // lock would be such a lock too.
    if has_range_lock(file) {
        fail!(Busy, "another program, such as QEMU, has locked it; end that, then try again");
    }
    file.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => purpose.busy(),
        TryLockError::Error(error) => Error::io("cannot lock it", error),
    })
}

/// Whether another program has locked any bytes of a file. The call of `rustix` cannot be used: it
/// rejects the process ID of -1 that the kernel reports for a lock of an open file description.
#[allow(unsafe_code)]
fn has_range_lock(file: &File) -> bool {
    // SAFETY: all zeros is a valid `flock`, which covers the whole file. The descriptor is open,
    // and the call writes only to that local.
    unsafe {
        let mut range: libc::flock = std::mem::zeroed();
        range.l_type = FlockType::WriteLock as libc::c_short;
        libc::fcntl(file.as_raw_fd(), libc::F_GETLK, &raw mut range) == 0
            && range.l_type != FlockType::Unlocked as libc::c_short
    }
}

/// Makes the next read of a block device go to what lies below it.
#[cfg(target_os = "linux")]
fn empty_cache(device: &File) {
    // It fails only for a pipe or a closed file.
    let _ = rustix::fs::fadvise(device, 0, None, rustix::fs::Advice::DontNeed);
}

#[cfg(not(target_os = "linux"))]
fn empty_cache(_device: &File) {}
