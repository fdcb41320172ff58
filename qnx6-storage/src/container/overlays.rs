//! Refuses to write to the base of an overlay.
//!
//! An overlay holds only its differences, so a write to its base would change it unseen. A base does
//! not name its overlays. They are found by reading the start of each file in its folder.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use super::folder::Folder;
use super::formats::{Format, Reader};
use super::stored::{self, cannot_read};
use crate::device::FileDevice;
use crate::{Escaped, Result};

/// Where a VirtualBox VDI has the UUID of its parent.
const VDI_PARENT: u64 = 424;

/// How a file refers to others in its folder.
#[derive(Default)]
pub(super) struct Links {
    /// The files that hold its disk as plain bytes.
    pub flat_extents: Vec<String>,
    /// As 32 hexadecimal digits in lower case, like `parent_uuid`.
    pub uuid: Option<String>,
    pub parent_name: Option<String>,
    pub parent_uuid: Option<String>,
}

impl Links {
    fn read(file: FileDevice) -> Result<Self> {
        match Format::read(&file)?.map(|format| format.reader) {
            #[cfg(feature = "qcow2")]
            Some(Reader::Qcow2) => {
                Ok(Self { parent_name: super::qcow2::backing_name(&file)?, ..Self::default() })
            }
            #[cfg(feature = "vmdk")]
            Some(Reader::VmdkDescriptor | Reader::VmdkSparse) => super::vmdk::links(file),
            Some(Reader::VdiParent) => {
                let raw: [u8; 16] =
                    stored::record(&file, VDI_PARENT).map_err(cannot_read("its header"))?;
                // The first three fields of a UUID are stored in little-endian order.
                let [a, b, c, d, e, f, g, h, rest @ ..] = raw;
                let ordered = [d, c, b, a, f, e, h, g].into_iter().chain(rest);
                let digits = ordered.map(|byte| format!("{byte:02x}")).collect();
                Ok(Self { parent_uuid: Some(digits), ..Self::default() })
            }
            _ => Ok(Self::default()),
        }
    }
}

/// The files of a folder that refer to others, or can be referred to.
fn linked_files(folder: &Folder) -> Result<Vec<(OsString, Links)>> {
    let names = match folder.names() {
        Err(error) if error.io_error().is_some_and(super::split::is_forbidden) => Vec::new(),
        names => names?,
    };
    let mut files = Vec::new();
    for name in names {
        // A folder, a link that leads elsewhere or another user's file is no part of this image.
        let Ok(Some(file)) = folder.peek(&name) else { continue };
        match Links::read(file) {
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

/// The file that a name stands for. A path that seems to leave the folder may lead back into it, or
/// be from before both files were moved, so its last name counts.
fn resolve(folder: &Folder, name: &str) -> Option<PathBuf> {
    let last = || OsStr::new(name.rsplit(['/', '\\']).next().unwrap_or(name));
    folder.contained(OsStr::new(name)).or_else(|_| folder.contained(last())).unwrap_or(None)
}

/// The given file may be the base itself, or a flat extent of a VMDK that is the base.
pub fn check_childless(path: &Path) -> Result<()> {
    if !path.is_file() {
        return Ok(());
    }
    let folder = &Folder::of(path)?;
    let files = linked_files(folder)?;
    let (mut bases, mut uuids) = (vec![folder.given_path()], Vec::new());
    for (name, links) in &files {
        let extents = || links.flat_extents.iter().filter_map(|extent| resolve(folder, extent));
        if name == folder.given() {
            bases.extend(extents());
        } else if extents().any(|extent| extent == folder.given_path()) {
            bases.extend(folder.contained(name)?);
        } else {
            continue;
        }
        uuids.extend(&links.uuid);
    }
    let is_child = |links: &Links| {
        let parent = links.parent_name.as_ref().and_then(|name| resolve(folder, name));
        parent.is_some_and(|parent| bases.contains(&parent))
            || links.parent_uuid.as_ref().is_some_and(|uuid| uuids.contains(&uuid))
    };
    match files.iter().find(|(name, links)| name != folder.given() && is_child(links)) {
        Some((child, _)) => fail!(
            Unsupported,
            "it is the parent of \"{}\", which a write would spoil; work on a copy in another folder",
            Escaped::path(Path::new(child))
        ),
        None => Ok(()),
    }
}
