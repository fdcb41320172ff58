//! Refuses to write to the base of an overlay.
//!
//! An overlay holds only its differences, so a write to its base would change it unseen. A base does
//! not name its overlays. They are found by reading the start of each file in its folder.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::folder::Location;
use super::host_folder::HostFolder;
use super::links::{Links, ParentLink, file_name};
use crate::device::FileDevice;
use crate::platform::{file_behind, is_same_file};
use crate::{Escaped, Result};

/// The files of one folder that refer to others, or can be referred to.
#[derive(Debug)]
pub struct Overlays {
    folder: PathBuf,
    files: Vec<(OsString, Links)>,
}

/// Refuses a file that an overlay is based on, under any of its names: a link to it, or a loop
/// device or a partition of one. It looks in the folder of the file, and in that of the given name.
pub fn check_childless(path: &Path) -> Result<()> {
    let Some(file) = file_behind(path) else { return Ok(()) };
    let (folder, _) = HostFolder::around(&file)?;
    Overlays::in_folder(&folder.path)?.check(&file)?;
    match path.parent() {
        Some(beside_link) if path.is_symlink() && path.is_file() => {
            Overlays::in_folder(&Path::new(".").join(beside_link))?.check(&file)
        }
        _ => Ok(()),
    }
}

impl Overlays {
    pub fn in_folder(folder: &Path) -> Result<Self> {
        let host = HostFolder { path: folder.to_owned() };
        let location = Location { folder: Arc::new(host), name: OsString::new() };
        let mut files = Vec::new();
        for name in location.visible_names()? {
            // Only the first sectors of a regular file are read, so a link may be followed here.
            let path = Some(folder.join(&name)).filter(|path| path.is_file());
            // Another user's file is no part of this image.
            let Some(Ok(file)) = path.map(|path| FileDevice::open_unlocked(&path)) else {
                continue;
            };
            match Links::read(Arc::new(file)) {
                Ok(links) if links == Links::default() => {}
                Ok(links) => files.push((name, links)),
                Err(error)
                    if error.io_error().is_some_and(|cause| cause.raw_os_error().is_some()) =>
                {
                    let name = Escaped::path(Path::new(&name));
                    return Err(error.within(format_args!(
                        "cannot tell whether \"{name}\" is an overlay of it"
                    )));
                }
                // It is too damaged to be used as an overlay.
                Err(_) => {}
            }
        }
        Ok(Self { folder: folder.to_owned(), files })
    }

    /// The names in the folder that are the base of an overlay.
    pub fn bases(&self) -> std::io::Result<Vec<OsString>> {
        let mut bases = Vec::new();
        if self.files.iter().any(|(_, links)| links.parent != ParentLink::default()) {
            for entry in self.folder.read_dir()? {
                let entry = entry?;
                bases.extend(self.check(&entry.path()).is_err().then(|| entry.file_name()));
            }
        }
        Ok(bases)
    }

    /// The file that a path in an overlay refers to. A path that seems to leave the folder may lead
    /// back into it, or date from before both files were moved, so only its last component counts.
    fn resolve(&self, path: &str) -> Option<PathBuf> {
        let name = file_name(path);
        // On Windows a name such as `C:disk` would lead out of the folder.
        (Path::new(name).file_name() == Some(OsStr::new(name))).then(|| self.folder.join(name))
    }

    /// `file` may be the base itself, or a flat extent of a VMDK that is the base.
    fn check(&self, file: &Path) -> Result<()> {
        let (mut bases, mut uuids) = (vec![file.to_owned()], Vec::new());
        for (name, links) in &self.files {
            let path = self.folder.join(name);
            let extents = || links.flat_extents.iter().filter_map(|extent| self.resolve(extent));
            if is_same_file(&path, file) {
                bases.extend(extents());
            } else if extents().any(|extent| is_same_file(&extent, file)) {
                bases.push(path);
            } else {
                continue;
            }
            uuids.extend(&links.uuid);
        }
        let is_base = |path: PathBuf| bases.iter().any(|base| is_same_file(base, &path));
        let is_child = |Links { parent, .. }: &Links| {
            parent.paths.iter().filter_map(|path| self.resolve(path)).any(is_base)
                || parent.uuids.iter().any(|uuid| uuids.contains(&uuid))
        };
        let is_other = |name| !is_same_file(&self.folder.join(name), file);
        match self.files.iter().find(|(name, links)| is_child(links) && is_other(name)) {
            Some((child, _)) => fail!(
                Unsupported,
                "it is the parent of \"{}\", which a write would spoil; work on a copy in another folder",
                Escaped::path(Path::new(child))
            ),
            None => Ok(()),
        }
    }
}
