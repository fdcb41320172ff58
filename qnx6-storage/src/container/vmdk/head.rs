//! The main file of a VMDK, and the other files in its folder that refer to it.
//!
//! An extent does not name its descriptor. That is found by reading the folder's `.vmdk` files,
//! without locking them.

use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::Arc;

use super::super::folder::Location;
use super::super::format::{VMDK_SPARSE, first_sector, is_vmdk_text};
use super::super::links::Links;
use super::descriptor::{Descriptor, Extent, Storage};
use super::{cut, sparse};
use crate::Result;
use crate::device::Device;

pub(super) struct Head {
    pub descriptor: Descriptor,
    /// The file itself, where it holds the grains too.
    pub sparse: Option<Arc<dyn Device>>,
    /// The file itself, where it holds only the descriptor.
    pub text: Option<Arc<dyn Device>>,
}

impl Head {
    /// As [`Self::read`], but a descriptor that is cut short is refused with the way on.
    pub fn read_at(file: Arc<dyn Device>, location: &Location) -> Result<Self> {
        cut::refusal(&file, location).map_or_else(|| Self::read(file), Err)
    }

    pub fn read(file: Arc<dyn Device>) -> Result<Self> {
        let start = first_sector(&file)?;
        if start.starts_with(VMDK_SPARSE) {
            let descriptor = sparse::embedded_descriptor(&file)?;
            Ok(Self { descriptor, sparse: Some(file), text: None })
        } else if is_vmdk_text(&start) {
            let descriptor = Descriptor::read(&file, 0, file.size())?;
            Ok(Self { descriptor, sparse: None, text: Some(file) })
        } else {
            fail!(Corrupt, "it is not a VMDK")
        }
    }
}

/// Another VMDK in the folder.
struct Neighbour {
    name: OsString,
    head: Head,
}

fn neighbours(location: &Location) -> Result<impl Iterator<Item = Neighbour>> {
    let is_candidate = |name: &OsString| {
        let extension = Path::new(name).extension();
        *name != location.name && extension.is_some_and(|found| found.eq_ignore_ascii_case("vmdk"))
    };
    let names = location.folder.names()?.into_iter().filter(is_candidate).collect::<Vec<_>>();
    Ok(names.into_iter().filter_map(|name| {
        // Flat extents have such names too. What does not open as a VMDK is no part of this image.
        let Ok(Some(file)) = location.peek(&name) else { return None };
        let Ok(head) = Head::read(file) else { return None };
        Some(Neighbour { name, head })
    }))
}

pub(super) fn is_opened_file(location: &Location, name: &str) -> bool {
    matches!(location.folder.resolve(OsStr::new(name)), Ok(Some(resolved)) if resolved == location.name)
}

/// The descriptor that has the given file as a sparse extent, if there is just one.
pub(super) fn descriptor_of_extent(location: &Location) -> Result<Option<OsString>> {
    let names_this_file = |extent: &Extent| matches!(&extent.storage, Storage::Sparse { name } if is_opened_file(location, name));
    let is_owner = |neighbour: &Neighbour| {
        // A sparse file may list a name that it once had, but uses no other file.
        neighbour.head.sparse.is_none()
            && neighbour.head.descriptor.extents.iter().any(names_this_file)
    };
    let mut owners = neighbours(location)?.filter(is_owner);
    match (owners.next(), owners.next()) {
        (Some(owner), None) => location.folder.resolve(&owner.name),
        _ => Ok(None),
    }
}

pub fn links(file: Arc<dyn Device>) -> Result<Links> {
    let descriptor = Head::read(file)?.descriptor;
    let parent = descriptor.parent_link();
    let Descriptor { extents, uuid, .. } = descriptor;
    let flat_name = |extent: Extent| match extent.storage {
        Storage::Flat { name, .. } => Some(name),
        _ => None,
    };
    let flat_extents = extents.into_iter().filter_map(flat_name).collect();
    Ok(Links { flat_extents, uuid, parent })
}
