//! A program that runs while the test goes on.

use std::io::Read;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

#[cfg(unix)]
use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{BINARY, PATIENCE, Scratch};

/// Dropping it kills the program, if that still runs.
pub struct Running {
    pub child: Child,
}

impl Scratch {
    /// Starts `qnx6`, with pipes for what it prints.
    #[track_caller]
    pub fn start(&self, arguments: &str) -> Running {
        let mut process = self.process(BINARY, arguments);
        Running::start(process.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()))
    }
}

impl Running {
    #[track_caller]
    pub fn start(process: &mut Command) -> Self {
        Self { child: process.spawn().unwrap() }
    }

    /// Waits for the first byte of standard output.
    #[track_caller]
    pub fn read_one_byte(&mut self) {
        self.child.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    }

    pub fn close_output(&mut self) {
        self.child.stdout = None;
    }

    /// All of standard error, once the program has closed it.
    #[track_caller]
    pub fn messages(&mut self) -> String {
        std::io::read_to_string(self.child.stderr.take().unwrap()).unwrap()
    }

    #[cfg(unix)]
    #[track_caller]
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the program ends", PATIENCE, || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Err(error) = self.child.kill().and_then(|()| self.child.wait()) {
            eprintln!("cannot end process {}: {error}", self.child.id());
        }
    }
}

#[track_caller]
pub fn wait_until(what: &str, patience: Duration, mut has_happened: impl FnMut() -> bool) {
    let start = Instant::now();
    while !has_happened() {
        assert!(start.elapsed() < patience, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}
