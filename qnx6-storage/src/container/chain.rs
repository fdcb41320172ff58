//! An image and the images below it: backing files of qcow2, parents of VMDK.
//!
//! All lie in one folder, none is used twice, and there are at most [`BACKING_FILES`] below the
//! top. So a chain ends, and its cost is bounded by the size of its files.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use super::folder::Location;
use super::format::Context;
use super::stored::Tables;
use super::units::{UnitDevice, Units};
use crate::device::Device;
use crate::limits::BACKING_FILES;
use crate::{Error, Escaped, Result};

pub(super) struct Chain<'a> {
    pub location: Location,
    pub context: &'a Context,
    pub warnings: Vec<Error>,
    /// The canonical names of the files that are in use.
    used: HashSet<OsString>,
    /// Describes each image below the top one that has been opened so far.
    below: Vec<String>,
}

impl<'a> Chain<'a> {
    pub fn new(top: Location, context: &'a Context) -> Self {
        let used = HashSet::from([top.name.clone()]);
        Self { location: top, context, warnings: Vec::new(), used, below: Vec::new() }
    }

    /// Resolves a name, and refuses a file that is in use already. `None` if there is no such file.
    pub fn claim(&mut self, name: &str) -> Result<Option<OsString>> {
        let Some(resolved) = self.location.folder.resolve(OsStr::new(name))? else {
            return Ok(None);
        };
        if !self.used.insert(resolved.clone()) {
            fail!(Corrupt, "its files form a loop, or use \"{}\" twice", Escaped::new(name));
        }
        Ok(Some(resolved))
    }

    /// Opens the next image down with `read`. `role` is what the format calls that image.
    pub fn descend<T>(
        &mut self,
        role: &str,
        name: &str,
        read: impl FnOnce(&mut Self, Arc<dyn Device>) -> Result<T>,
    ) -> Result<T> {
        let described = format!("its {role} \"{}\"", Escaped::new(name));
        if self.below.len() >= BACKING_FILES {
            fail!(LimitExceeded, "it lies on a chain of more than {BACKING_FILES} {role}s");
        }
        let claimed = self.claim(name).map_err(|error| error.within(format_args!("its {role}")))?;
        let Some(resolved) = claimed else {
            fail!(Unreadable, "{described} is missing; put that in the same folder");
        };
        self.below.push(described.clone());
        let depth = self.below.len();
        let opened = self.location.folder.open(&resolved).and_then(|file| read(self, file));
        // Only the lowest image that was entered is named, not each one on the way to it.
        opened.map_err(
            |error| if self.below.len() == depth { error.within(described) } else { error },
        )
    }

    /// Reports damage in the lowest image that has been entered.
    pub fn warn(&mut self, warning: Error) {
        self.warnings.push(match self.below.last() {
            Some(described) => warning.within(described),
            None => warning,
        });
    }

    pub fn tables(&self, file: Arc<dyn Device>) -> Tables {
        Tables::new(file, self.context.tables.share())
    }

    pub fn device(
        &self,
        units: impl Units + 'static,
        below: Option<Arc<dyn Device>>,
    ) -> Arc<dyn Device> {
        Arc::new(UnitDevice::new(units, self.context.chunks.share(), below))
    }
}
