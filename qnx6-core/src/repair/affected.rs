//! The files that a repair does not leave as they were.

use std::fmt;

use crate::Escaped;

/// What a repair does to a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Effect {
    /// The name is gone.
    Dropped,
    /// The name, or the content that it has, may be older than the last commit.
    Older,
    /// Part of the content is lost, and is zeros or is cut off.
    Incomplete,
    /// The content cannot be shown to be the file's own, so it no longer has the name.
    Doubtful,
}

impl fmt::Display for Effect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Dropped => "dropped",
            Self::Older => "older",
            Self::Incomplete => "incomplete",
            Self::Doubtful => "doubtful",
        })
    }
}

record! {
    /// A file that a repair drops, takes back to an older version or cannot vouch for.
    #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
    pub struct AffectedFile {
        /// Its path before the repair. It starts with `#` and an inode's number if the root does
        /// not lead there.
        path: Vec<u8> => as_slice -> &[u8],
        /// What happens to it.
        effect: Effect,
        /// Where the inode that had this name is now, if the repair set it aside.
        kept_as: Option<Vec<u8>> => as_deref -> Option<&[u8]>,
    }
}

impl fmt::Display for AffectedFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (what, kept) = match self.effect {
            Effect::Dropped => ("the name is gone", "the file"),
            Effect::Older => {
                ("its name or content may be older than the last commit", "another version")
            }
            Effect::Incomplete => ("part of its content is lost", "another version"),
            Effect::Doubtful => ("its content cannot be shown to be its own", "that content"),
        };
        write!(f, "{}: {what}", Escaped::new(&self.path))?;
        match &self.kept_as {
            Some(path) => write!(f, "; {kept} is kept as {}", Escaped::new(path)),
            None => Ok(()),
        }
    }
}
