//! The four times of an inode, for setting some of them.

use crate::format::Timestamp;

/// The times to set. Those that are not given stay as they are.
#[derive(Clone, Copy, Debug, Default)]
pub struct Times {
    pub(super) created: Option<Timestamp>,
    pub(super) modified: Option<Timestamp>,
    pub(super) accessed: Option<Timestamp>,
    pub(super) changed: Option<Timestamp>,
}

impl Times {
    /// Sets no time.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the birth time.
    #[must_use]
    pub fn created(self, time: Timestamp) -> Self {
        Self { created: Some(time), ..self }
    }

    /// Sets when the content last changed.
    #[must_use]
    pub fn modified(self, time: Timestamp) -> Self {
        Self { modified: Some(time), ..self }
    }

    /// Sets when it was last read.
    #[must_use]
    pub fn accessed(self, time: Timestamp) -> Self {
        Self { accessed: Some(time), ..self }
    }

    /// Sets when the inode last changed, which is otherwise the time of the transaction.
    #[must_use]
    pub fn changed(self, time: Timestamp) -> Self {
        Self { changed: Some(time), ..self }
    }
}
