//! The file that stands for a disk, and the others in its folder that refer to it.
//!
//! An extent does not name its descriptor, nor a VirtualBox snapshot its parent. They are found by
//! reading the folder's `.vmdk` files, without locking them.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use super::super::folder::Folder;
use super::super::formats::{Format, Reader};
use super::super::overlays::Links;
use super::descriptor::{Descriptor, Extent, Storage};
use super::sparse;
use crate::device::{Device, FileDevice};
use crate::{Escaped, Result};

pub(super) struct Head {
    pub descriptor: Descriptor,
    /// The file itself, where it holds the grains too.
    pub sparse: Option<FileDevice>,
    /// The file itself, where it holds only the descriptor.
    pub text: Option<FileDevice>,
}

impl Head {
    pub fn read(file: FileDevice) -> Result<Self> {
        match Format::read(&file)?.map(|format| format.reader) {
            Some(Reader::VmdkSparse) => Ok(Self {
                descriptor: sparse::embedded_descriptor(&file)?,
                sparse: Some(file),
                text: None,
            }),
            Some(Reader::VmdkDescriptor) => Ok(Self {
                descriptor: Descriptor::read(&file, 0, file.size())?,
                sparse: None,
                text: Some(file),
            }),
            _ => fail!(Corrupt, "it is not a VMDK"),
        }
    }
}

/// Another VMDK in the folder.
struct Neighbour {
    name: OsString,
    head: Head,
}

fn neighbours(folder: &Folder) -> Result<impl Iterator<Item = Neighbour>> {
    let is_candidate = |name: &OsString| {
        let extension = Path::new(name).extension();
        name != folder.given() && extension.is_some_and(|found| found.eq_ignore_ascii_case("vmdk"))
    };
    let names = folder.names()?.into_iter().filter(is_candidate).collect::<Vec<_>>();
    Ok(names.into_iter().filter_map(|name| {
        // Flat extents have such names too. What does not open as a VMDK is no part of this image.
        let Ok(Some(file)) = folder.peek(&name) else { return None };
        let Ok(head) = Head::read(file) else { return None };
        Some(Neighbour { name, head })
    }))
}

pub(super) fn is_given(folder: &Folder, name: &str) -> bool {
    matches!(folder.contained(OsStr::new(name)), Ok(Some(path)) if path == folder.given_path())
}

/// The descriptor that has the given file as a sparse extent, if there is just one.
pub(super) fn descriptor_of_given(folder: &Folder) -> Result<Option<PathBuf>> {
    let names_given = |extent: &Extent| matches!(&extent.storage, Storage::Sparse { name } if is_given(folder, name));
    let is_owner = |neighbour: &Neighbour| {
        // A sparse file may list a name that it once had, but uses no other file.
        neighbour.head.sparse.is_none() && neighbour.head.descriptor.extents.iter().any(names_given)
    };
    let mut owners = neighbours(folder)?.filter(is_owner);
    match (owners.next(), owners.next()) {
        (Some(owner), None) => folder.contained(&owner.name),
        _ => Ok(None),
    }
}

/// The name of the one other VMDK in the folder that has this UUID.
pub(super) fn parent_by_uuid(folder: &Folder, uuid: &str) -> Result<OsString> {
    let mut parents =
        neighbours(folder)?.filter(|other| other.head.descriptor.uuid.as_deref() == Some(uuid));
    let Some(Neighbour { name, .. }) = parents.next() else {
        fail!(
            Unreadable,
            "it is a VirtualBox snapshot, and its parent is missing; put the VMDK whose ddb.uuid.image is its ddb.uuid.parent in the same folder"
        );
    };
    let path = folder.contained(&name)?;
    // A symbolic link to the parent is no second candidate.
    if let Some(rival) =
        parents.find(|other| folder.contained(&other.name).is_ok_and(|own| own != path))
    {
        let [first, second] = [&name, &rival.name].map(|name| Escaped::path(Path::new(name)));
        fail!(
            Corrupt,
            "both \"{first}\" and \"{second}\" have the UUID of its parent; move one out of the folder"
        );
    }
    Ok(name)
}

pub fn links(file: FileDevice) -> Result<Links> {
    let Descriptor { extents, uuid, parent_name, parent_uuid, .. } = Head::read(file)?.descriptor;
    let flat_name = |extent: Extent| match extent.storage {
        Storage::Flat { name, .. } => Some(name),
        _ => None,
    };
    let flat_extents = extents.into_iter().filter_map(flat_name).collect();
    Ok(Links { flat_extents, uuid, parent_name, parent_uuid })
}
