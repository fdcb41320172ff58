//! Opens an image by its path on the host, for reading or for writing.

use std::path::Path;
use std::sync::Arc;

use super::folder::Location;
use super::format::{Format, first_sector, is_vmdk_text};
use super::formats::FORMATS;
use super::outline::Outliner;
use super::{Opened, Options, overlays, split};
use crate::Result;
use crate::device::{Device, FailedReads, FileDevice, WritableDevice};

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

/// Refuses a file that an overlay in its folder is based on.
pub fn check_childless(path: &Path) -> Result<()> {
    overlays::check_childless(&Location::of(path)?)
}

/// Refuses a container, one segment of a split image, and the base of an overlay.
pub fn check_raw(path: &Path, device: &dyn Device, outline: Outliner) -> Result<()> {
    // A drive with a bad first sector is no container, and may be repaired.
    let format =
        if path.is_file() { Format::read(device, FORMATS)? } else { Format::of(device, FORMATS) };
    if let Some(format) = format {
        return Err(format.not_written());
    }
    let location = Location::of(path)?;
    overlays::check_childless(&location)?;
    let failed_reads = FailedReads::default();
    if split::Set::around(&location, false, outline, &failed_reads)?.is_some() {
        fail!(
            Unsupported,
            "it is a segment of a split image, and only whole raw images can be written; join the segments with `cat`"
        );
    }
    failed_reads.check().map_err(|error| error.within("it may be a segment of a split image"))
}
