//! Opens a flat VMDK for writing.
//!
//! All its extents must be flat, complete and locked, so that no write stops halfway for lack of one.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use super::super::editing;
use super::super::folder::Location;
use super::super::host_folder::HostFolder;
use super::super::joined::Joined;
use super::cut;
use super::descriptor::{Access, Descriptor, Storage};
use super::flat::{FlatFiles, incomplete};
use super::head::is_opened_file;
use crate::device::{Device, FileDevice, WritableDevice};
use crate::{Escaped, Result};

/// `file` is the descriptor, which stays locked and unchanged. `check_childless` refuses a disk
/// that an overlay is based on.
pub fn open(
    path: &Path,
    file: FileDevice,
    check_childless: impl FnOnce() -> Result<()>,
) -> Result<Arc<dyn WritableDevice>> {
    join_extents(path, file, check_childless).map_err(|error| error.within("the VMDK image"))
}

fn join_extents(
    path: &Path,
    file: FileDevice,
    check_childless: impl FnOnce() -> Result<()>,
) -> Result<Arc<dyn WritableDevice>> {
    let refused = |what: &str| {
        error!(
            Unsupported,
            "it {what}, and only raw images and flat VMDKs can be written; {}",
            editing::through_qemu("vmdk")
        )
    };
    let (folder, name) = HostFolder::around(path)?;
    let location = Location { folder: Arc::clone(&folder) as _, name };
    let open = |name: &OsStr| FileDevice::open_writable(folder.path.join(name)).map(Arc::new);
    cut::refusal(&file, &location).map_or(Ok(()), Err)?;
    let descriptor = Descriptor::read(&file, 0, file.size())?;
    check_childless()?;
    if descriptor.has_parent() {
        return Err(refused("has a parent"));
    }
    let mut joined = Joined::described_by(Some(Arc::new(file)));
    let mut flat_files = FlatFiles::new();
    for extent in &descriptor.extents {
        let Storage::Flat { name, span } = &extent.storage else {
            return Err(refused("has an extent that is not flat"));
        };
        if extent.access != Access::ReadWrite {
            fail!(Unsupported, "its extent \"{}\" is not marked RW", Escaped::new(name));
        } else if is_opened_file(&location, name) {
            fail!(Corrupt, "it names its own descriptor as an extent");
        }
        let window = flat_files.extent(&*folder, name, *span, open)?;
        let whole = window.filter(|window| window.size() == extent.size);
        joined.push(extent.size, whole.ok_or_else(|| incomplete(name))?)?;
    }
    if joined.size() == 0 {
        fail!(Corrupt, "its descriptor names no extent");
    }
    Ok(Arc::new(joined))
}
