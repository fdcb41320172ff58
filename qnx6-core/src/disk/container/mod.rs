//! Evidence containers, read-only.
//!
//! Bytes that a container lacks, or that fail their checksum, are a read error and never zeros.

#[cfg(feature = "ewf")]
mod ewf;
mod folder;
mod joined;
#[cfg(feature = "qcow2")]
mod qcow2;
mod split;
#[cfg(any(feature = "ewf", feature = "qcow2", feature = "vmdk"))]
mod units;
#[cfg(feature = "vmdk")]
mod vmdk;

use std::path::Path;
use std::sync::Arc;

use super::signatures::has;
use crate::device::{Device, FileDevice};
use crate::{Error, Result};

const QEMU: &str = "qemu-img convert -O raw IMAGE disk.raw";
const EWF: &str = "ewfexport -u -f raw -t disk IMAGE";

/// An offset, the bytes there, the name, and the command that makes a raw image of it.
const FORMATS: &[(u64, &[u8], &str, &str)] = &[
    (0, b"EVF\x09\x0d\x0a\xff\x00", "E01", EWF),
    (0, b"QFI\xfb", "qcow2", QEMU),
    (0, b"KDMV", "VMDK", QEMU),
    (0, b"# Disk DescriptorFile", "VMDK", QEMU),
    (0, b"COWD", "ESX VMDK", QEMU),
    (0, b"EVF2\x0d\x0a\x81\x00", "Ex01", EWF),
    (0, b"\x1f\x8b\x08", "gzip", "gzip -dc IMAGE > disk.raw"),
    (0, b"\xfd7zXZ\x00", "xz", "xz -dc IMAGE > disk.raw"),
    (4, b"1AY&SY", "bzip2", "bzip2 -dc IMAGE > disk.raw"),
    (0, b"\x28\xb5\x2f\xfd", "zstd", "zstd -dc IMAGE > disk.raw"),
    (0, b"PK\x03\x04", "zip", "unzip IMAGE"),
    (0, b"7z\xbc\xaf\x27\x1c", "7z", "7z x IMAGE"),
    (0, b"conectix", "VHD", "qemu-img convert -f vpc -O raw IMAGE disk.raw"),
    (0, b"vhdxfile", "VHDX", QEMU),
    (64, b"\x7f\x10\xda\xbe", "VDI", QEMU),
    (0, b"\x3a\xff\x26\xed", "Android sparse", "simg2img IMAGE disk.raw"),
];

pub(super) struct Opened {
    pub device: Arc<dyn Device>,
    pub format: &'static str,
    pub warnings: Vec<Error>,
}

/// The name of a container or a packer, and the command that makes a raw image of it.
pub(crate) fn recognise(device: &dyn Device) -> Option<(&'static str, &'static str)> {
    FORMATS.iter().find(|(offset, magic, ..)| has(device, *offset, magic)).map(|it| (it.2, it.3))
}

pub(super) fn open(path: &Path, mmap: bool) -> Result<Opened> {
    let file = FileDevice::open(path)?;
    match recognise(&file) {
        #[cfg(feature = "ewf")]
        Some(("E01", _)) => ewf::open(path, file),
        #[cfg(feature = "qcow2")]
        Some(("qcow2", _)) => qcow2::open(file),
        #[cfg(feature = "vmdk")]
        Some(("VMDK", _)) => vmdk::open(path, file),
        Some((name, command)) => {
            fail!(
                Unsupported,
                "it is in {name} format, which is not read directly; convert it with `{command}`"
            )
        }
        None => split::open(path)?.map_or_else(|| Ok(raw(file, mmap)), Ok),
    }
}

fn raw(file: FileDevice, _mmap: bool) -> Opened {
    #[cfg(feature = "mmap")]
    let file = if _mmap { file.mapped() } else { file };
    Opened { device: Arc::new(file), format: "raw", warnings: Vec::new() }
}

pub(super) fn check_raw(path: &Path, device: &dyn Device) -> Result<()> {
    if let Some((name, command)) = recognise(device) {
        fail!(
            Unsupported,
            "it is in {name} format, and only raw images can be written; convert it with `{command}`"
        );
    } else if split::is_segment(path)? {
        fail!(
            Unsupported,
            "it is a segment of a split image, and only whole raw images can be written; join the segments with `cat`"
        );
    }
    Ok(())
}
