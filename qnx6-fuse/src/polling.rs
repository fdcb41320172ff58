//! Polls for the next request for a moment, before the server's thread goes to sleep.
//!
//! A program that unpacks small files makes about eight requests for each, one after another.
//! Waking the server takes longer than answering one, above all in a virtual machine.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

const LONGEST_POLL: Duration = Duration::from_micros(100);

#[derive(Default)]
pub(crate) struct Poller {
    device: OnceLock<OwnedFd>,
}

impl Poller {
    /// With one core, polling would only keep the program from making its request.
    pub fn start(&self, session: impl AsFd) -> io::Result<()> {
        if std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1) {
            let device = session.as_fd().try_clone_to_owned()?;
            self.device.get_or_init(|| device);
        }
        Ok(())
    }

    /// Call it after an answer.
    pub fn await_request(&self) {
        let Some(device) = self.device.get() else { return };
        let (start, mut wanted) = (Instant::now(), [PollFd::new(device, PollFlags::IN)]);
        while poll(&mut wanted, Some(&Timespec::default())) == Ok(0)
            && start.elapsed() < LONGEST_POLL
        {
            std::thread::yield_now();
        }
    }
}
