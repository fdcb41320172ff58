//! An image and the images below it: backing files of qcow2, parents of the other virtual disks.
//!
//! None is used twice, and there are at most [`BACKING_FILES`] below the top. So a chain ends, and
//! its cost is bounded by the size of its files.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::mem::replace;
use std::path::Path;
use std::sync::Arc;

use super::folder::Location;
use super::format::{Context, Format, Layer, OpenInChain};
use super::links::ParentLink;
use super::parents::{Found, Search};
use super::stored::Tables;
use super::units::{UnitDevice, Units};
use crate::bytes::lock;
use crate::device::Device;
use crate::limits::BACKING_FILES;
use crate::{Error, Escaped, Result};

pub(super) struct Chain<'a> {
    /// Of the image that is being opened.
    pub location: Location,
    pub context: &'a Context,
    pub warnings: Vec<Error>,
    /// The canonical names of the files in that image's folder that are in use.
    used: HashSet<OsString>,
    /// Describes each image below the top one that has been opened so far.
    below: Vec<String>,
}

/// Opens a parent in whichever format of virtual disk it has.
pub(super) fn open_any(chain: &mut Chain, file: Arc<dyn Device>) -> Result<Arc<dyn Device>> {
    match Format::of_file(&file, chain.context.formats) {
        Some(Format { open_in_chain: Some(open), .. }) => open(chain, file),
        Some(format) => Err(format.not_read_as_parent()),
        None => fail!(Corrupt, "it is not a virtual disk, or it is cut short"),
    }
}

impl<'a> Chain<'a> {
    pub fn new(top: Location, context: &'a Context) -> Self {
        let used = HashSet::from([top.name.clone()]);
        Self { location: top, context, warnings: Vec::new(), used, below: Vec::new() }
    }

    /// Opens the top image and all that lie below it.
    pub fn into_layer(
        mut self,
        name: &'static str,
        file: Arc<dyn Device>,
        open: OpenInChain,
    ) -> Result<Layer> {
        let device = open(&mut self, file)?;
        Ok(Layer::new(name, device, self.warnings))
    }

    /// Resolves a name, and refuses a file that is in use already. `None` if there is no such file.
    pub fn claim(&mut self, name: &str) -> Result<Option<OsString>> {
        let resolved = self.location.folder.resolve(OsStr::new(name))?;
        resolved.iter().try_for_each(|resolved| self.mark_used(resolved))?;
        Ok(resolved)
    }

    fn mark_used(&mut self, name: &OsStr) -> Result<()> {
        if !self.used.insert(name.to_owned()) {
            let name = Escaped::path(Path::new(name));
            fail!(Corrupt, "its files form a loop, or use \"{name}\" twice");
        }
        Ok(())
    }

    /// Finds the next image down, and opens it with `read`. `role` is what the format calls it.
    pub fn descend<T>(
        &mut self,
        role: &str,
        link: &ParentLink,
        read: impl FnOnce(&mut Self, Arc<dyn Device>) -> Result<T>,
    ) -> Result<T> {
        if self.below.len() >= BACKING_FILES {
            fail!(LimitExceeded, "it lies on a chain of more than {BACKING_FILES} {role}s");
        }
        let mut named = lock(&self.context.unused_parents);
        let (parent, outer_used) =
            match (Search { role, link, overlay: &self.location }).run(&named)? {
                Found::Beside(name) => {
                    self.mark_used(&name)?;
                    (Location { name, ..self.location.clone() }, None)
                }
                // It has a folder of its own. Each is taken only once, so these form no loop either.
                Found::Named(index) => {
                    let parent = named.remove(index);
                    let used = HashSet::from([parent.name.clone()]);
                    (parent, Some(replace(&mut self.used, used)))
                }
            };
        drop(named);
        let described = format!("its {role} \"{}\"", Escaped::path(Path::new(&parent.name)));
        self.below.push(described.clone());
        let depth = self.below.len();
        let file = parent.folder.open(&parent.name);
        let overlay = replace(&mut self.location, parent);
        let opened = file.and_then(|file| read(self, file));
        self.location = overlay;
        if let Some(used) = outer_used {
            self.used = used;
        }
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
