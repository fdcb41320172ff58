//! The main file of a VMDK, and the other files in its folder that refer to it.
//!
//! An extent does not name its descriptor, nor a VirtualBox snapshot its parent. They are found by
//! reading the folder's `.vmdk` files, without locking them.

use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::Arc;

use super::super::folder::Location;
use super::super::format::{Links, VMDK_SPARSE, first_sector, is_vmdk_text};
use super::descriptor::{Descriptor, Extent, Storage};
use super::sparse;
use crate::device::Device;
use crate::{Escaped, Result};

pub(super) struct Head {
    pub descriptor: Descriptor,
    /// The file itself, where it holds the grains too.
    pub sparse: Option<Arc<dyn Device>>,
    /// The file itself, where it holds only the descriptor.
    pub text: Option<Arc<dyn Device>>,
}

impl Head {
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

/// The name of the one other VMDK in the folder that has this UUID.
pub(super) fn parent_by_uuid(location: &Location, uuid: &str) -> Result<OsString> {
    let mut parents =
        neighbours(location)?.filter(|other| other.head.descriptor.uuid.as_deref() == Some(uuid));
    let Some(Neighbour { name, .. }) = parents.next() else {
        fail!(
            Unreadable,
            "it is a VirtualBox snapshot, and its parent is missing; put the VMDK whose ddb.uuid.image is its ddb.uuid.parent in the same folder"
        );
    };
    let resolved = location.folder.resolve(&name)?;
    // A symbolic link to the parent is no second candidate.
    if let Some(rival) =
        parents.find(|other| location.folder.resolve(&other.name).is_ok_and(|own| own != resolved))
    {
        let [first, second] = [&name, &rival.name].map(|name| Escaped::path(Path::new(name)));
        fail!(
            Corrupt,
            "both \"{first}\" and \"{second}\" have the UUID of its parent; move one out of the folder"
        );
    }
    Ok(name)
}

pub fn links(file: Arc<dyn Device>) -> Result<Links> {
    let Descriptor { extents, uuid, parent_name, parent_uuid, .. } = Head::read(file)?.descriptor;
    let flat_name = |extent: Extent| match extent.storage {
        Storage::Flat { name, .. } => Some(name),
        _ => None,
    };
    let flat_extents = extents.into_iter().filter_map(flat_name).collect();
    Ok(Links { flat_extents, uuid, parent_name, parent_uuid })
}
