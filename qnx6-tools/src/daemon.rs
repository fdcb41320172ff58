//! Runs a mount in the background, and ends it on a signal.
#![allow(unsafe_code)]

use std::io;
use std::time::Duration;

use qnx6_fuse::Unmounter;

/// The signals that end a mount. They are held back from the moment that this exists, so that
/// none can leave a dead mount behind.
pub struct Signals(libc::sigset_t);

impl Signals {
    pub fn hold() -> Self {
        // SAFETY: the set is a local that `sigemptyset` initialises.
        unsafe {
            let mut set = std::mem::zeroed();
            libc::sigemptyset(&mut set);
            for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
                libc::sigaddset(&mut set, signal);
            }
            libc::pthread_sigmask(libc::SIG_BLOCK, &set, std::ptr::null_mut());
            Self(set)
        }
    }

    pub fn unmount_on_arrival(self, unmounter: Unmounter, status: u8) {
        std::thread::spawn(move || {
            // SAFETY: both pointers are to live locals.
            while unsafe { libc::sigwait(&self.0, &mut 0) } != 0 {}
            let _ = unmounter.unmount();
            // The mount now ends by itself, unless some program still has a file open in it.
            std::thread::sleep(Duration::from_millis(500));
            std::process::exit(status.into());
        });
    }
}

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
