//! What a repair took from another copy.

use std::fmt;

use crate::{Escaped, InodeNumber};

/// Where a repair found something.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Origin {
    /// The previous snapshot.
    Previous,
    /// The other home of a block of the inode table.
    Twin,
    /// The spare copy of a superblock.
    Spare,
    /// What is left of the thing itself.
    Remnant,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Previous => "previous",
            Self::Twin => "twin",
            Self::Spare => "spare",
            Self::Remnant => "remnant",
        })
    }
}

record! {
    /// One thing that a repair brought back.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Restoration {
        /// Where it came from.
        origin: Origin,
        /// The file that it belongs to.
        inode: Option<InodeNumber>,
        /// That file's path after the repair.
        path: Option<Vec<u8>> => as_deref -> Option<&[u8]>,
        /// What it is, in words.
        detail: String => as_str -> &str,
    }
}

impl Restoration {
    pub(super) fn new(
        origin: Origin,
        inode: Option<InodeNumber>,
        detail: impl Into<String>,
    ) -> Self {
        Self { origin, inode, path: None, detail: detail.into() }
    }
}

impl fmt::Display for Restoration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.path, self.inode) {
            (Some(path), Some(inode)) => write!(f, "{} (inode {inode}): ", Escaped::new(path))?,
            (None, Some(inode)) => write!(f, "inode {inode}: ")?,
            _ => {}
        }
        let source = match self.origin {
            Origin::Previous => "from the previous snapshot; it may be one commit old",
            Origin::Twin => "from a twin in the system area; it may be one commit old, or more",
            Origin::Spare => "from its spare copy",
            Origin::Remnant => "from what is left of it",
        };
        write!(f, "{}, {source}", self.detail)
    }
}
