//! Lets a command tidy up when it is told to end.
#![allow(unsafe_code)]

use std::ffi::c_int;
use std::ptr;

/// Makes a write past `ulimit -f` an error, where it would end the process in the middle of a file.
pub fn ignore_file_size_limit() {
    // SAFETY: no handler is installed.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
}

/// Signals that are held back from this thread, and from those that it starts later.
pub struct Signals(libc::sigset_t);

impl Signals {
    /// Holds Ctrl-C, a termination and a hang-up. One that is ignored, as under nohup, stays so,
    /// unless it is among `wanted`.
    pub fn hold(wanted: &[c_int]) -> Self {
        // SAFETY: all zeros is a valid set and a valid action, and the pointers are to locals.
        unsafe {
            let (mut set, mut action): (_, libc::sigaction) = std::mem::zeroed();
            libc::sigemptyset(&mut set);
            for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
                libc::sigaction(signal, ptr::null(), &mut action);
                if action.sa_sigaction != libc::SIG_IGN || wanted.contains(&signal) {
                    libc::sigaddset(&mut set, signal);
                }
            }
            libc::pthread_sigmask(libc::SIG_BLOCK, &set, ptr::null_mut());
            Self(set)
        }
    }

    /// Runs `tidy` on a thread of its own when one arrives, and then lets the signal take effect.
    pub fn on_arrival<T>(self, tidy: impl FnOnce() -> T + Send + 'static) {
        std::thread::spawn(move || {
            let mut signal = 0;
            // SAFETY: both pointers are to live locals.
            while unsafe { libc::sigwait(&self.0, &mut signal) } != 0 {}
            let _held_to_the_end = tidy();
            // SAFETY: the pointer is to a live local.
            unsafe {
                libc::pthread_sigmask(libc::SIG_UNBLOCK, &self.0, ptr::null_mut());
                libc::raise(signal);
            }
        });
    }
}
