//! Finds the parent of an overlay.
//!
//! A path in an image is untrusted, and usually that of another machine. So a parent is looked for
//! only in the overlay's own folder and among the files that the caller named.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use super::folder::Location;
use super::links::{Links, ParentLink, file_name};
use crate::{Error, Escaped, Remedy, Result};

/// The search for the parent of one overlay.
pub(super) struct Search<'a> {
    /// What the format calls a parent.
    pub role: &'a str,
    pub link: &'a ParentLink,
    pub overlay: &'a Location,
}

pub(super) enum Found {
    /// The canonical name of a file in the overlay's folder.
    Beside(OsString),
    /// An index into the files that the caller named.
    Named(usize),
}

fn uuid_of(location: &Location, name: &OsStr) -> Option<String> {
    // What cannot be read as a virtual disk has no UUID.
    Links::read(location.peek(name).ok()??).ok()?.uuid
}

/// Whether a path is absolute or was written on Windows, and so means nothing on this host.
fn is_foreign(path: &str) -> bool {
    path.starts_with('/') || path.contains('\\') || path.as_bytes().get(1) == Some(&b':')
}

impl Search<'_> {
    /// Prefers a file of `named` that has the parent's UUID or name, then one beside the overlay,
    /// and then the first of `named`, which may be the parent under a new name.
    pub fn run(&self, named: &[Location]) -> Result<Found> {
        if let Some(index) = named.iter().position(|file| self.describes(file)) {
            return Ok(Found::Named(index));
        }
        let failure = match self.beside() {
            Ok(name) => return Ok(Found::Beside(name)),
            Err(failure) => failure,
        };
        match named.first() {
            Some(first) if self.has_other_uuid(first, &first.name) => {
                Err(self.other_disk(&first.name))
            }
            Some(_) if !self.link.paths.is_empty() => Ok(Found::Named(0)),
            _ => Err(failure),
        }
    }

    fn describes(&self, file: &Location) -> bool {
        if self.link.uuids.is_empty() {
            self.link.paths.iter().any(|path| file.name == file_name(path))
        } else {
            self.has_uuid(file, &file.name)
        }
    }

    fn has_uuid(&self, location: &Location, name: &OsStr) -> bool {
        uuid_of(location, name).is_some_and(|uuid| self.link.uuids.contains(&uuid))
    }

    fn has_other_uuid(&self, location: &Location, name: &OsStr) -> bool {
        !self.link.uuids.is_empty()
            && uuid_of(location, name).is_some_and(|uuid| !self.link.uuids.contains(&uuid))
    }

    fn beside(&self) -> Result<OsString> {
        let mut failure = None;
        for path in &self.link.paths {
            match self.by_path(path) {
                Ok(name) if !self.has_other_uuid(self.overlay, &name) => return Ok(name),
                Ok(name) => failure = Some(self.other_disk(&name)),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        if let Some(name) = self.by_uuid()? {
            return Ok(name);
        }
        let failure = failure.unwrap_or_else(|| match self.link.uuids.first() {
            Some(uuid) => error!(
                Unreadable,
                "its parent is missing; put the disk with the UUID {} in the same folder",
                Escaped::new(uuid)
            ),
            None => {
                error!(Corrupt, "it holds only the changes to a parent, which it does not name")
            }
        });
        Err(failure.with_remedy(Remedy::NameParent))
    }

    fn by_path(&self, path: &str) -> Result<OsString> {
        let resolve = |name: &str| self.overlay.folder.resolve(OsStr::new(name));
        let as_written = resolve(path);
        if !matches!(as_written, Ok(Some(_))) && is_foreign(path) {
            // A parent in another folder often has the same name as its overlay.
            match resolve(file_name(path)) {
                Ok(Some(name)) if name != self.overlay.name => return Ok(name),
                _ => {}
            }
        }
        let (role, shown) = (self.role, Escaped::new(path));
        as_written.map_err(|error| error.within(format_args!("its {role}")))?.ok_or_else(|| {
            error!(Unreadable, "its {role} \"{shown}\" is missing; put that in the same folder")
        })
    }

    /// The one other file in the folder that has the parent's UUID.
    fn by_uuid(&self) -> Result<Option<OsString>> {
        if self.link.uuids.is_empty() {
            return Ok(None);
        }
        let mut found: Option<OsString> = None;
        for name in self.overlay.visible_names()? {
            let Ok(Some(name)) = self.overlay.folder.resolve(&name) else { continue };
            // A symbolic link to the parent is no second candidate.
            let is_new = name != self.overlay.name && found.as_ref() != Some(&name);
            if !is_new || !self.has_uuid(self.overlay, &name) {
                continue;
            }
            if let Some(first) = &found {
                let [first, second] = [first, &name].map(|name| Escaped::path(Path::new(name)));
                let ambiguous = error!(
                    Corrupt,
                    "both \"{first}\" and \"{second}\" have the UUID of its parent; move one out of the folder"
                );
                return Err(ambiguous.with_remedy(Remedy::NameParent));
            }
            found = Some(name);
        }
        Ok(found)
    }

    fn other_disk(&self, name: &OsStr) -> Error {
        error!(
            Corrupt,
            "its {} \"{}\" has changed since it was made, or is another disk: the UUID differs",
            self.role,
            Escaped::path(Path::new(name))
        )
    }
}
