//! Runs a mount in the background.
#![allow(unsafe_code)]

use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicBool, Ordering};

static IS_DETACHED: AtomicBool = AtomicBool::new(false);

/// Goes on in a child without a terminal, while the parent exits with `status`. The process must
/// have one thread.
pub fn detach(status: u8) -> io::Result<()> {
    let null = std::fs::OpenOptions::new().read(true).write(true).open("/dev/null")?;
    // SAFETY: no other thread exists, so the child can use everything.
    match unsafe { libc::fork() } {
        -1 => return Err(io::Error::last_os_error()),
        0 => {}
        // SAFETY: it only ends the process. Running destructors would unmount.
        _ => unsafe { libc::_exit(status.into()) },
    }
    IS_DETACHED.store(true, Ordering::Relaxed);
    rustix::process::setsid()?;
    rustix::stdio::dup2_stdin(&null)?;
    rustix::stdio::dup2_stdout(&null)?;
    rustix::stdio::dup2_stderr(&null)?;
    std::env::set_current_dir("/")
}

/// In the background, sends a message to the system's log, since standard error leads nowhere.
pub fn log_if_detached(line: &str) {
    const DAEMON_ERROR: i32 = libc::LOG_DAEMON | libc::LOG_ERR;
    if IS_DETACHED.load(Ordering::Relaxed)
        && let Ok(socket) = UnixDatagram::unbound()
    {
        let _ = socket.set_nonblocking(true);
        let _ = socket.send_to(format!("<{DAEMON_ERROR}>{line}").as_bytes(), "/dev/log");
    }
}

/// A child process that tidies up if this one dies, even of `SIGKILL`.
pub struct Watchdog(PipeWriter);

impl Watchdog {
    /// The process must have one thread.
    pub fn start(tidy: impl FnOnce()) -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        // SAFETY: no other thread exists, so the child can use everything.
        match unsafe { libc::fork() } {
            -1 => return Err(io::Error::last_os_error()),
            0 => {}
            _ => return Ok(Self(writer)),
        }
        // The child must keep neither the mount alive nor the image locked.
        if rustix::stdio::dup2_stdin(reader.as_fd()).is_ok() {
            let listed = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
            let open: Vec<i32> =
                listed.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
            for descriptor in open.into_iter().filter(|&descriptor| descriptor > 2) {
                // SAFETY: the child uses none of the values that own them, and drops none.
                unsafe { libc::close(descriptor) };
            }
            if io::stdin().read(&mut [0]).is_ok_and(|len| len == 0) {
                tidy();
            }
        }
        // SAFETY: it only ends the process. Running destructors would unmount.
        unsafe { libc::_exit(0) }
    }

    /// Ends the child without its tidying up.
    pub fn dismiss(&self) {
        // It fails only if the child has gone already.
        let _ = (&self.0).write_all(b"\n");
    }
}
