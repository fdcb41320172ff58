//! How to copy into a volume.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use crate::Timestamp;
use crate::platform::{Attributes, FileId, Owner};

/// How to copy into a volume.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct CopyOptions {
    pub(super) preserve: bool,
    pub(super) reproducible: bool,
    pub(super) owner: Option<Owner>,
    latest_time: Option<Timestamp>,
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

    /// Where attributes are preserved, sets any later time of a source to this one.
    pub fn latest_time(self, time: Timestamp) -> Self {
        Self { latest_time: Some(time), ..self }
    }

    /// A source's attributes, with the owner and the latest time that were chosen.
    pub(super) fn adjusted(&self, mut attributes: Attributes) -> Attributes {
        if let Some(Owner { uid, gid }) = self.owner {
            (attributes.uid, attributes.gid) = (uid.into(), gid.into());
        }
        if let Some(latest) = self.latest_time.map(|time| i64::from(time.get())) {
            attributes.modified = attributes.modified.min(latest);
            attributes.accessed = attributes.accessed.map(|accessed| accessed.min(latest));
        }
        attributes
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
