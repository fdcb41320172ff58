//! Refuses to write to the base of an overlay.
//!
//! An overlay holds only its differences, so a write to its base would change it unseen. A base does
//! not name its overlays. They are found by reading the start of each file in its folder.

use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::Arc;

use super::folder::Location;
use super::format::{Format, Links};
use super::formats::FORMATS;
use crate::device::Device;
use crate::{Escaped, Result};

fn read_links(file: Arc<dyn Device>) -> Result<Links> {
    let read = Format::read(&file, FORMATS)?.and_then(|format| format.read_links);
    read.map_or_else(|| Ok(Links::default()), |read| read(file))
}

/// The files of a folder that refer to others, or can be referred to.
fn linked_files(location: &Location) -> Result<Vec<(OsString, Links)>> {
    let mut files = Vec::new();
    for name in location.visible_names()? {
        // A folder, a link that leads elsewhere or another user's file is no part of this image.
        let Ok(Some(file)) = location.peek(&name) else { continue };
        match read_links(file) {
            Ok(Links { uuid: None, parent_name: None, parent_uuid: None, flat_extents })
                if flat_extents.is_empty() => {}
            Ok(links) => files.push((name, links)),
            Err(error) if error.io_error().is_some_and(|cause| cause.raw_os_error().is_some()) => {
                let name = Escaped::path(Path::new(&name));
                return Err(error
                    .within(format_args!("cannot tell whether \"{name}\" is an overlay of it")));
            }
            // It is too damaged to be used as an overlay.
            Err(_) => {}
        }
    }
    Ok(files)
}

/// The file that a name in an overlay refers to. A path that seems to leave the folder may lead
/// back into it, or date from before both files were moved, so its last component is tried too.
fn resolve(location: &Location, name: &str) -> Option<OsString> {
    let last = || OsStr::new(name.rsplit(['/', '\\']).next().unwrap_or(name));
    location
        .folder
        .resolve(OsStr::new(name))
        .or_else(|_| location.folder.resolve(last()))
        .unwrap_or(None)
}

/// The given file may be the base itself, or a flat extent of a VMDK that is the base.
pub(super) fn check_childless(location: &Location) -> Result<()> {
    let files = linked_files(location)?;
    let (mut bases, mut uuids) = (vec![location.name.clone()], Vec::new());
    for (name, links) in &files {
        let extents = || links.flat_extents.iter().filter_map(|extent| resolve(location, extent));
        if *name == location.name {
            bases.extend(extents());
        } else if extents().any(|extent| extent == location.name) {
            bases.extend(location.folder.resolve(name)?);
        } else {
            continue;
        }
        uuids.extend(&links.uuid);
    }
    let is_child = |links: &Links| {
        let parent = links.parent_name.as_ref().and_then(|name| resolve(location, name));
        parent.is_some_and(|parent| bases.contains(&parent))
            || links.parent_uuid.as_ref().is_some_and(|uuid| uuids.contains(&uuid))
    };
    match files.iter().find(|(name, links)| *name != location.name && is_child(links)) {
        Some((child, _)) => fail!(
            Unsupported,
            "it is the parent of \"{}\", which a write would spoil; work on a copy in another folder",
            Escaped::path(Path::new(child))
        ),
        None => Ok(()),
    }
}
