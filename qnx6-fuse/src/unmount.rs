//! Ends a mount, and never another one that has taken its place or covers it.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use rustix::fs::{AtFlags, CWD, StatxFlags};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use crate::committer::Committer;

/// Tells a mount from every other, for as long as its filesystem lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Identity {
    pub major: u32,
    pub minor: u32,
    /// 0 before Linux 5.8.
    mount: u64,
}

impl Identity {
    /// Of the topmost mount at a path.
    pub fn at(dir: &Path) -> io::Result<Self> {
        // It may answer nothing yet, or nothing any more, so the kernel must not ask.
        let flags = AtFlags::STATX_DONT_SYNC | AtFlags::SYMLINK_NOFOLLOW;
        let stat = rustix::fs::statx(CWD, dir, flags, StatxFlags::MNT_ID)?;
        Ok(Self { major: stat.stx_dev_major, minor: stat.stx_dev_minor, mount: stat.stx_mnt_id })
    }

    /// Where it is attached, by the kernel's table. It may have been moved.
    fn find_in(self, table: &[u8]) -> Option<PathBuf> {
        let (our_mount, our_device) =
            (self.mount.to_string(), format!("{}:{}", self.major, self.minor));
        table.split(|&byte| byte == b'\n').find_map(|line| {
            let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
            let &[mount, _, device, _, dir, ..] = fields.as_slice() else { return None };
            let is_ours = device == our_device.as_bytes()
                && (self.mount == 0 || mount == our_mount.as_bytes());
            is_ours.then(|| unescape(dir))
        })
    }
}

/// The table has a backslash and three octal digits for a space and the like.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    loop {
        let byte;
        (byte, field) = match field {
            [b'\\', high, middle, low, rest @ ..] => {
                ((high & 3) << 6 | (middle & 7) << 3 | low & 7, rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsString::from_vec(bytes).into(),
        };
        bytes.push(byte);
    }
}

/// Ends a [`Mount`](crate::Mount).
#[derive(Clone, Debug)]
pub struct Unmounter {
    dir: PathBuf,
    pub(crate) identity: Identity,
    /// From then on the kernel may give the same identity to another mount.
    has_ended: Arc<AtomicBool>,
    /// That of a writable mount.
    pub(crate) committer: Weak<Committer>,
}

impl Unmounter {
    /// For the mount that was just made there.
    pub(crate) fn new(dir: &Path) -> io::Result<Self> {
        Ok(Self {
            dir: dir.to_owned(),
            identity: Identity::at(dir)?,
            has_ended: Arc::default(),
            committer: Weak::new(),
        })
    }

    pub(crate) fn set_ended(&self) {
        self.has_ended.store(true, Ordering::SeqCst);
    }

    /// Has [`Mount::run`](crate::Mount::run) of a writable mount commit and return, even if files
    /// are still open. Their further use fails. On a read-only mount it does nothing.
    pub fn stop_writing(&self) {
        if let Some(committer) = self.committer.upgrade() {
            committer.end(Ok(()));
        }
    }

    /// Detaches the mount at once. [`Mount::run`](crate::Mount::run) returns when its last file is
    /// closed. It does nothing if the mount is detached already, and fails if another covers it.
    pub fn unmount(&self) -> io::Result<()> {
        let is_ours = |dir: &Path| Identity::at(dir).is_ok_and(|found| found == self.identity);
        if self.has_ended.load(Ordering::SeqCst) {
            return Ok(());
        } else if is_ours(&self.dir) {
            return detach(&self.dir);
        }
        match self.identity.find_in(&std::fs::read("/proc/self/mountinfo")?) {
            Some(dir) if is_ours(&dir) => detach(&dir),
            Some(_) => Err(io::Error::new(io::ErrorKind::ResourceBusy, "another mount covers it")),
            None => Ok(()),
        }
    }
}

pub(crate) fn detach(dir: &Path) -> io::Result<()> {
    match rustix::mount::unmount(dir, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW) {
        Err(Errno::PERM) => {
            let status = Command::new("fusermount3").args(["-u", "-z", "--"]).arg(dir).status()?;
            if status.success() { Ok(()) } else { Err(io::Error::other("fusermount3 failed")) }
        }
        result => Ok(result?),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_is_found_by_its_number_and_its_device() {
        let table = b"7 1 0:40 / /bound ro\n8 1 0:41 / /other ro\n9 1 0:40 / /a\\040b ro\n";
        let find = |mount| Identity { major: 0, minor: 40, mount }.find_in(table);
        assert_eq!([find(9), find(8)], [Some("/a b".into()), None]);
    }
}
