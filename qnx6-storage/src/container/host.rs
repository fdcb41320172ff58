//! Opens an image by its path on the host, for reading or for writing.

use std::path::Path;
use std::sync::Arc;

use super::folder::Location;
use super::format::{Format, first_sector, is_vmdk_text};
use super::formats::FORMATS;
use super::outline::Outliner;
pub use super::overlays::{Overlays, check_childless};
use super::{Opened, Options, editing, split};
use crate::device::{Device, FailedReads, FileDevice, WritableDevice};
use crate::platform::{self, Purpose};
use crate::{ErrorKind, Result};

/// With `mmap`, a raw image file is mapped into memory.
pub fn open(path: &Path, mmap: bool, options: Options) -> Result<Opened> {
    let file = FileDevice::open(path)?;
    let file = match mmap {
        #[cfg(feature = "mmap")]
        true if Format::of(&file, FORMATS).is_none() => file.mapped(),
        _ => file,
    };
    super::open(Arc::new(file), Location::of(path)?, options)
}

/// Opens an image that can be read only once and in order, such as a pipe.
#[cfg(feature = "scratch")]
pub fn open_stream(stream: &mut dyn std::io::Read, options: Options) -> Result<Opened> {
    super::open(super::scratch::Scratch::of(stream)?.into_device()?, Location::alone(), options)
}

pub fn open_writable(path: &Path, outline: Outliner) -> Result<Arc<dyn WritableDevice>> {
    let file = FileDevice::open_writable(path)?;
    #[cfg(feature = "vmdk")]
    if is_vmdk_descriptor(&file) {
        return super::vmdk::writable::open(path, file, || check_childless(path));
    }
    check_raw(path, &file, outline)?;
    Ok(Arc::new(file))
}

pub fn is_vmdk_descriptor(device: &dyn Device) -> bool {
    first_sector(device).is_ok_and(|start| is_vmdk_text(&start))
}

/// Refuses to let an output replace a file that is mounted, that another program has locked, or
/// that an overlay is based on.
pub fn check_replaceable(path: &Path) -> Result<()> {
    // An output needs neither a readable file nor a filesystem with locks.
    if let Ok(file) = platform::open_image(path, Purpose::Peek)
        && let Err(error) = platform::lock_image(&file, Purpose::Write)
        && error.kind() == ErrorKind::Busy
    {
        return Err(error);
    }
    check_childless(path)
}

/// Refuses a container, one segment of a split image, and the base of an overlay.
pub fn check_raw(path: &Path, device: &dyn Device, outline: Outliner) -> Result<()> {
    // A drive with a bad first sector is no container, and may be repaired.
    let format =
        if path.is_file() { Format::read(device, FORMATS)? } else { Format::of(device, FORMATS) };
    // This comes first, so that no way to edit a container is offered that would spoil an overlay.
    check_childless(path)?;
    if let Some(format) = format {
        return Err(editing::refusal(format.name, device).unwrap_or_else(|| format.not_written()));
    }
    let location = Location::of(&platform::file_behind(path).unwrap_or_else(|| path.to_owned()))?;
    let failed_reads = FailedReads::default();
    if super::is_zip_piece(&location) {
        fail!(Unsupported, "it is a piece of a split zip archive, and those are never written");
    } else if split::Set::around(&location, false, outline, &failed_reads)?.is_some() {
        fail!(
            Unsupported,
            "it is a segment of a split image, and only whole raw images can be written; join the segments with `cat`"
        );
    }
    failed_reads.check().map_err(|error| error.within("it may be a segment of a split image"))
}
