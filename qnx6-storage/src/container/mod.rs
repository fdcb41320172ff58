//! Containers: the files that hold a disk, turned into one device.
//!
//! Bytes that a container lacks, or that fail their checksum, are a read error and never zeros. A
//! variant that is not read is refused by name. No file outside the image's folder is opened.
// Each container needs its own part of the shared modules.
#![cfg_attr(not(all(feature = "ewf", feature = "qcow2", feature = "vmdk")), allow(dead_code))]

mod cache;
mod chain;
#[cfg(feature = "ewf")]
mod ewf;
mod folder;
mod formats;
mod grid;
mod joined;
pub mod outline;
mod overlays;
#[cfg(feature = "qcow2")]
mod qcow2;
mod split;
mod stored;
mod transfer;
mod units;
#[cfg(any(feature = "ewf", feature = "qcow2", feature = "vmdk"))]
mod unpack;
#[cfg(feature = "vmdk")]
mod vmdk;

use std::path::Path;
use std::sync::Arc;

use crate::StoredHash;
use formats::Format;
use outline::Outliner;
pub use overlays::check_childless;

use crate::device::{Device, FailedReads, FileDevice, WritableDevice};
use crate::span::Span;
use crate::{Error, Result};

#[derive(Debug)]
pub struct Opened {
    pub device: Arc<dyn Device>,
    /// What the hashes cover: `device`, and a filler in place of each `unacquired` range.
    pub stored: Arc<dyn Device>,
    pub unacquired: Vec<Span>,
    pub format: &'static str,
    pub warnings: Vec<Error>,
    pub hashes: Vec<Result<StoredHash>>,
    pub sector_size: Option<u32>,
}

impl Opened {
    pub fn new(device: Arc<dyn Device>, format: &'static str, warnings: Vec<Error>) -> Self {
        let sector_size = device.sector_size();
        let stored = Arc::clone(&device);
        Self {
            device,
            stored,
            unacquired: Vec::new(),
            format,
            warnings,
            hashes: Vec::new(),
            sector_size,
        }
    }
}

pub fn open(path: &Path, mmap: bool, outline: Outliner) -> Result<Opened> {
    let file = FileDevice::open(path)?;
    if let Some(format) = Format::of(&file) {
        return match format.reader {
            #[cfg(feature = "ewf")]
            formats::Reader::Ewf => ewf::open(path, file),
            #[cfg(feature = "qcow2")]
            formats::Reader::Qcow2 => qcow2::open(path, file),
            #[cfg(feature = "vmdk")]
            formats::Reader::VmdkDescriptor | formats::Reader::VmdkSparse => vmdk::open(path, file),
            _ => Err(format.not_read()),
        };
    }
    if let Some(set) = split::Set::around(path, outline, &FailedReads::default())? {
        return set.open();
    }
    let file = match mmap {
        #[cfg(feature = "mmap")]
        true => file.mapped(),
        _ => file,
    };
    Ok(Opened::new(Arc::new(file), "raw", Vec::new()))
}

pub fn open_writable(path: &Path, outline: Outliner) -> Result<Arc<dyn WritableDevice>> {
    let file = FileDevice::open_writable(path)?;
    #[cfg(feature = "vmdk")]
    if is_descriptor(&file) {
        return vmdk::open_writable(path, file);
    }
    check_raw(path, &file, outline)?;
    Ok(Arc::new(file))
}

pub fn is_descriptor(device: &dyn Device) -> bool {
    Format::of(device).is_some_and(|format| format.reader == formats::Reader::VmdkDescriptor)
}

pub fn check_raw(path: &Path, device: &dyn Device, outline: Outliner) -> Result<()> {
    // A drive with a bad first sector is no container, and may be repaired.
    let format = if path.is_file() { Format::read(device)? } else { Format::of(device) };
    if let Some(format) = format {
        return Err(format.not_written());
    }
    check_childless(path)?;
    let failed_reads = FailedReads::default();
    if split::Set::around(path, outline, &failed_reads)?.is_some() {
        fail!(
            Unsupported,
            "it is a segment of a split image, and only whole raw images can be written; join the segments with `cat`"
        );
    }
    failed_reads.check().map_err(|error| error.within("it may be a segment of a split image"))
}
