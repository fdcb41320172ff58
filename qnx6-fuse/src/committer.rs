//! Shares the editor of a writable mount between the requests and the thread that commits in time.

use std::io;
use std::sync::{Condvar, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use fuser::Errno;
use qnx6_core::write::InodeEditor;
use qnx6_core::{Error, ErrorKind};

use crate::replies::errno;

/// A commit starts so long after the first change, which leaves it time to end within five seconds.
const COMMIT_DELAY: Duration = Duration::from_secs(3);

/// Gets the cause when writing stops.
pub(crate) type OnFailure = Box<dyn FnOnce(&Error) + Send>;

pub(crate) struct Committer {
    state: Mutex<State>,
    changed: Condvar,
    commits_each_change: bool,
}

struct State {
    /// `None` once the mount has ended.
    editor: Option<InodeEditor>,
    /// When the changes so far must be committed.
    deadline: Option<Instant>,
    /// `None` once it was called.
    on_failure: Option<OnFailure>,
    /// How the session ended.
    end: Option<io::Result<()>>,
}

impl State {
    /// Runs `work`, and takes note of what it did to the editor.
    fn with<T>(&mut self, work: impl FnOnce(&mut InodeEditor) -> T) -> Result<T, Errno> {
        let editor = self.editor.as_mut().ok_or(Errno::EIO)?;
        let result = work(editor);
        let failure = editor.failure();
        self.deadline = (editor.has_changes() && failure.is_none())
            .then(|| self.deadline.unwrap_or_else(|| Instant::now() + COMMIT_DELAY));
        if let Some(failure) = failure
            && let Some(report) = self.on_failure.take()
        {
            report(&failure);
        }
        Ok(result)
    }
}

impl Committer {
    pub fn new(editor: InodeEditor, commits_each_change: bool, on_failure: OnFailure) -> Self {
        let state =
            State { editor: Some(editor), deadline: None, on_failure: Some(on_failure), end: None };
        Self { state: Mutex::new(state), changed: Condvar::new(), commits_each_change }
    }

    /// A panic may have left half an operation, so the editor is never used after one.
    fn lock(&self) -> Result<MutexGuard<'_, State>, Errno> {
        self.state.lock().map_err(|_| Errno::EIO)
    }

    /// Serves a request that changes no file.
    pub fn read<T>(
        &self,
        work: impl FnOnce(&mut InodeEditor) -> Result<T, Errno>,
    ) -> Result<T, Errno> {
        let mut state = self.lock()?;
        let had_deadline = state.deadline.is_some();
        let result = state.with(work)?;
        if !had_deadline && state.deadline.is_some() {
            self.changed.notify_all();
        }
        result
    }

    /// Serves a request that changes something.
    pub fn change<T>(
        &self,
        work: impl FnOnce(&mut InodeEditor) -> Result<T, Errno>,
    ) -> Result<T, Errno> {
        self.read(|editor| {
            if editor.failure().is_some() {
                return Err(Errno::EROFS);
            }
            let value = work(editor)?;
            if self.commits_each_change {
                editor.commit().map_err(|_| Errno::EIO)?;
            }
            Ok(value)
        })
    }

    pub fn commit(&self) -> Result<(), Errno> {
        self.read(|editor| editor.commit().map_err(|_| Errno::EIO))
    }

    /// Makes [`Self::run`] return.
    pub fn end(&self, outcome: io::Result<()>) {
        if let Ok(mut state) = self.lock() {
            state.end.get_or_insert(outcome);
        }
        self.changed.notify_all();
    }

    /// Commits at each deadline, and once more at the end. It fails if any change was lost.
    pub fn run(&self) -> io::Result<()> {
        let panicked = || io::Error::other("a request failed inside, and later changes are lost");
        let mut state = self.lock().map_err(|_| panicked())?;
        // A failure is reported, and stays with the editor.
        let _ = state.with(InodeEditor::start_writing_behind);
        let outcome = loop {
            if let Some(outcome) = state.end.take() {
                break outcome;
            }
            state = match state.deadline.map(|time| time.saturating_duration_since(Instant::now()))
            {
                None => self.changed.wait(state).map_err(|_| panicked())?,
                Some(Duration::ZERO) => {
                    let _ = state.with(InodeEditor::commit);
                    state
                }
                Some(wait) => self.changed.wait_timeout(state, wait).map_err(|_| panicked())?.0,
            };
        };
        let committed = state.with(InodeEditor::commit).unwrap_or(Ok(()));
        state.editor = None;
        committed?;
        outcome
    }
}

/// The error of a change. A file with a feature that cannot be kept up is as if immutable.
pub(crate) fn refusal(error: Error) -> Errno {
    match error.kind() {
        ErrorKind::Unsupported | ErrorKind::Encrypted => Errno::EPERM,
        ErrorKind::LimitExceeded => Errno::ENOSPC,
        _ => errno(error),
    }
}
