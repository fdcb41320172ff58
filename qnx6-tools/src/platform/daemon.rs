//! Runs a mount in the background.
#![allow(unsafe_code)]

use std::io;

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
    rustix::process::setsid()?;
    rustix::stdio::dup2_stdin(&null)?;
    rustix::stdio::dup2_stdout(&null)?;
    rustix::stdio::dup2_stderr(&null)?;
    std::env::set_current_dir("/")
}
