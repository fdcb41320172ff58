//! A private mount namespace, in which a test may cover `/usr` or `/dev` and the host sees nothing.

use std::io::Write;
use std::path::Path;
use std::process::Stdio;

use super::mounts::mounts_below;
use super::running::Running;
use crate::harness::{Finished, Scratch, tidy_up};

/// What `has` must find.
pub const NEEDS: &str = "root unshare nsenter";
/// The binary under test is not on it, so only an installed one is found.
const SYSTEM_PATH: &str = "/usr/sbin:/usr/bin:/sbin:/bin";

pub struct Namespace<'a> {
    scratch: &'a Scratch,
    /// Keeps the namespace alive between commands.
    holder: Running,
}

impl<'a> Namespace<'a> {
    pub fn new(scratch: &'a Scratch) -> Self {
        let mut unshare = scratch.process("unshare", "--mount --propagation private cat");
        let mut holder = Running::start(unshare.stdin(Stdio::piped()).stdout(Stdio::piped()));
        // Once `cat` answers, the namespace is there, and no command can land in the host's.
        holder.child.stdin.as_mut().unwrap().write_all(b"\n").unwrap();
        holder.read_one_byte();
        let namespace = Self { scratch, holder };
        // Its copies of other tests' mounts would keep their images locked.
        namespace.detach_below(scratch.root().parent().unwrap());
        namespace
    }

    /// Runs a program inside, in the scratch folder. It must end with this status.
    #[track_caller]
    pub fn exits(&self, status: i32, line: &str) -> Finished {
        let mut command = self.scratch.command("nsenter", &self.entering(line));
        Finished::expect(status, command.env("PATH", SYSTEM_PATH))
    }

    /// Runs a program inside, which must succeed.
    #[track_caller]
    pub fn run(&self, line: &str) -> Finished {
        self.exits(0, line)
    }

    fn entering(&self, line: &str) -> String {
        format!("--target {} --mount --wd {line}", self.holder.child.id())
    }

    fn detach_below(&self, top: &Path) {
        let umount = self.entering("umount --lazy --no-canonicalize --internal-only");
        for entry in mounts_below(top, &self.holder.child.id().to_string()) {
            tidy_up(self.scratch.process("nsenter", &umount).arg(entry.dir));
        }
    }
}

impl Drop for Namespace<'_> {
    /// The server of a mount that is left would keep the namespace alive, and so itself.
    fn drop(&mut self) {
        self.detach_below(self.scratch.root());
    }
}
