//! The paths that an edit is given. As for reading, they can start with a volume's folder: `p2/etc`.

use std::cell::Cell;
use std::ffi::OsStr;

use qnx6_core::Escaped;
use qnx6_core::disk::Region;
use qnx6_core::write::Transaction;

use crate::console::{Failure, Result};
use crate::folders::FirstStep;
use crate::writing::Opened;

/// Turns the arguments of an edit into paths of the chosen volume.
#[derive(Debug)]
pub struct Paths {
    /// Whether the volume was chosen by the first name of each path.
    has_folder: bool,
    /// The names that the disk's volumes have as folders, where those were not used.
    folders: Vec<String>,
    has_warned: Cell<bool>,
}

impl Paths {
    pub fn of(opened: &Opened) -> Self {
        let has_name = |region: &&Region| region.number().is_some() || region.offset() > 0;
        let regions = opened.disk.regions().iter().chain([&opened.region]).filter(has_name);
        let folders = regions.filter(|_| !opened.is_chosen_by_folder).map(Region::id).collect();
        Self { has_folder: opened.is_chosen_by_folder, folders, has_warned: Cell::new(false) }
    }

    /// An empty path is most often a variable that was not set, and is not `/`.
    pub fn in_volume<'a>(&self, argument: &'a OsStr) -> Result<&'a [u8]> {
        match argument.as_encoded_bytes() {
            b"" => Err(Failure::Failed("an empty path names nothing; the root is `/`".into())),
            path if !self.has_folder => Ok(path),
            path => Ok(match FirstStep::of(path).rest {
                b"" => b"/",
                // The slash before the rest makes it absolute.
                rest => &path[path.len() - rest.len() - 1..],
            }),
        }
    }

    /// A warning, once, for a path that starts like a volume's folder and is not taken as one.
    pub fn warning(&self, path: &[u8], change: &Transaction<'_>) -> Option<String> {
        let name = FirstStep::of(path).name;
        let is_mistakable = self.folders.iter().any(|folder| folder.as_bytes() == name)
            && change.symlink_metadata(name).is_err();
        (is_mistakable && !self.has_warned.replace(true)).then(|| {
            let (path, name) = (Escaped::new(path), Escaped::new(name));
            format!("{path}: the volume is chosen already, so this means /{name} inside it, not the volume {name}")
        })
    }
}
