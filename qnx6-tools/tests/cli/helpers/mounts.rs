//! Mounts and loop devices that never outlive their test.

use std::io;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use super::running::{Running, wait_until};
use crate::harness::{PATIENCE, Scratch, tidy_up};

/// A mount point. Dropping it detaches whatever is still mounted there.
#[must_use = "dropping it unmounts"]
pub struct Mounted<'a> {
    scratch: &'a Scratch,
    dir: String,
}

impl Scratch {
    /// Runs `qnx6 mount ARGUMENTS DIR`, which must succeed.
    #[track_caller]
    pub fn mount(&self, arguments: &str, dir: &str) -> Mounted<'_> {
        let mounted = self.mount_point(dir);
        self.qnx6(&format!("mount {arguments} {dir}"));
        mounted
    }

    /// Runs `qnx6 mount -f ARGUMENTS DIR`, and waits for the mount.
    #[track_caller]
    pub fn serve(&self, arguments: &str, dir: &str) -> (Running, Mounted<'_>) {
        let (mut server, mounted) =
            (self.start(&format!("mount -f {arguments} {dir}")), self.mount_point(dir));
        wait_until("it is mounted", PATIENCE, || {
            assert!(server.child.try_wait().unwrap().is_none(), "{}", server.messages());
            !mounts_below(&self.path(dir), "self").is_empty()
        });
        (server, mounted)
    }

    /// Runs `work` with a mount at `mnt`, and returns once its server has ended well.
    #[track_caller]
    pub fn while_mounted(&self, arguments: &str, work: impl FnOnce()) {
        let (mut server, mounted) = self.serve(arguments, "mnt");
        work();
        mounted.unmount();
        assert!(server.wait().success(), "{}", server.messages());
    }

    /// Guards a folder on which the test mounts in a way of its own.
    pub fn mount_point(&self, dir: &str) -> Mounted<'_> {
        Mounted { scratch: self, dir: dir.into() }
    }
}

impl Mounted<'_> {
    /// Its line in the kernel's table of mounts.
    #[track_caller]
    pub fn entry(&self) -> MountEntry {
        let dir = self.scratch.path(&self.dir);
        mounts_below(&dir, "self").pop().expect("nothing is mounted")
    }

    /// Unmounts with `umount`, which must succeed.
    #[track_caller]
    pub fn unmount(self) {
        self.unmount_with("umount", "");
    }

    /// Unmounts with `fusermount3`, which must succeed.
    #[track_caller]
    pub fn fusermount(self) {
        self.unmount_with("fusermount3", "-u");
    }

    /// A child that another test forks holds this test's open files until it starts its program,
    /// so the mount can be busy for a moment.
    #[track_caller]
    fn unmount_with(self, program: &str, flags: &str) {
        let mut command = self.scratch.command(program, &format!("{flags} {}", self.dir));
        wait_until("the mount is not busy", Duration::from_secs(5), || {
            let output = command.output().unwrap();
            let messages = String::from_utf8_lossy(&output.stderr);
            assert!(output.status.success() || messages.contains("busy"), "{messages}");
            output.status.success()
        });
    }
}

impl Drop for Mounted<'_> {
    fn drop(&mut self) {
        detach_below(&self.scratch.path(&self.dir));
    }
}

#[derive(Debug)]
pub struct MountEntry {
    pub source: String,
    pub dir: String,
    pub kind: String,
    pub options: String,
}

/// The FUSE mounts at or below a folder that a process sees, oldest first.
pub fn mounts_below(top: &Path, process: &str) -> Vec<MountEntry> {
    let table = std::fs::read(format!("/proc/{process}/mounts")).unwrap();
    let table = String::from_utf8_lossy(&table);
    let entries = table.lines().map(|line| {
        let mut fields = line.split(' ').map(|field| field.replace("\\040", " "));
        let mut next = || fields.next().unwrap();
        MountEntry { source: next(), dir: next(), kind: next(), options: next() }
    });
    entries
        .filter(|entry| entry.kind.starts_with("fuse") && Path::new(&entry.dir).starts_with(top))
        .collect()
}

/// Detaches every FUSE mount at or below a folder, even one that is busy or dead.
pub fn detach_below(top: &Path) {
    for entry in mounts_below(top, "self") {
        tidy_up(Command::new("fusermount3").args(["-u", "-z", &entry.dir]));
    }
}

/// A loop device over a file. Dropping it detaches it.
pub struct LoopDevice<'a> {
    scratch: &'a Scratch,
    pub path: String,
}

impl Scratch {
    #[track_caller]
    pub fn attach_loop(&self, image: &str) -> LoopDevice<'_> {
        let path = self.witness(&format!("losetup -f --show {image}")).trim_end().into();
        LoopDevice { scratch: self, path }
    }
}

impl Drop for LoopDevice<'_> {
    fn drop(&mut self) {
        tidy_up(self.scratch.process("losetup", "-d").arg(&self.path));
    }
}

impl Scratch {
    /// The error that must stop the reading of a file. The size that it claims is not trusted.
    #[track_caller]
    pub fn read_to_error(&self, name: &str) -> io::Error {
        let file = std::fs::File::open(self.path(name));
        let read = file.and_then(|mut file| io::copy(&mut file, &mut io::sink()));
        read.expect_err("the file was read to its end")
    }
}
