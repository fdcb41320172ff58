//! How to copy into a volume.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use crate::platform::{Attributes, FileId, Owner};

/// How to copy into a volume.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct CopyOptions {
    pub(super) preserve: bool,
    pub(super) reproducible: bool,
    pub(super) owner: Option<Owner>,
    excluded: Vec<PathBuf>,
}

impl CopyOptions {
    /// As `cp -r` run by root: new files get their source's permissions without setuid and setgid,
    /// and a file that is replaced keeps its owner, mode and hard links.
    pub fn new() -> Self {
        Self::default()
    }

    /// As `cp -a`: owners, whole modes, times and hard links come from the source.
    pub fn preserve(self, preserve: bool) -> Self {
        Self { preserve, ..self }
    }

    /// Ignores access times, which reading the source changes.
    pub fn reproducible(self, reproducible: bool) -> Self {
        Self { reproducible, ..self }
    }

    /// Where attributes are preserved, gives everything this owner in place of the source's.
    pub fn owner(self, uid: u32, gid: u32) -> Self {
        Self { owner: Some(Owner { uid, gid }), ..self }
    }

    pub(super) fn owned(&self, attributes: Attributes) -> Attributes {
        match self.owner {
            Some(Owner { uid, gid }) => {
                Attributes { uid: uid.into(), gid: gid.into(), ..attributes }
            }
            None => attributes,
        }
    }

    /// Leaves a file out. Give it the image.
    pub fn exclude(mut self, path: impl AsRef<Path>) -> Self {
        self.excluded.push(path.as_ref().to_owned());
        self
    }

    /// A file that is not there, such as an image yet to be made, cannot be met.
    pub(super) fn excluded(&self) -> HashSet<FileId> {
        self.excluded.iter().flat_map(|path| FileId::at(path)).collect()
    }
}
