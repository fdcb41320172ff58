//! The table of container formats.
//!
//! To add one, write a module with an [`Open`](super::format::Open) function and name it here.

use super::format::{EWF, EWF_MAGIC, Format, QEMU, VMDK_SPARSE, VMDK_TEXT, VMDK_TEXT_WITH_BOM};
use super::{vdi, vhd};

/// `Some(function)` if the Cargo feature is on.
macro_rules! if_enabled {
    ($feature:literal, $function:path) => {
        match () {
            #[cfg(feature = $feature)]
            () => Some($function),
            #[cfg(not(feature = $feature))]
            () => None,
        }
    };
}

/// The first format that matches is used.
pub(super) const FORMATS: &[Format] = &[
    Format::new(EWF_MAGIC, "E01", EWF).opened_by(if_enabled!("ewf", super::ewf::open)),
    Format::new(b"QFI\xfb\0\0\0\x01", "qcow version 1", QEMU),
    Format::new(b"QFI\xfb", "qcow2", QEMU)
        .opened_by(if_enabled!("qcow2", super::qcow2::open))
        .linked_by(if_enabled!("qcow2", super::qcow2::links))
        .chained_by(if_enabled!("qcow2", super::qcow2::open_in_chain)),
    vmdk(VMDK_SPARSE),
    vmdk(VMDK_TEXT),
    vmdk(VMDK_TEXT_WITH_BOM),
    Format::new(b"COWD", "ESX VMDK", QEMU),
    Format::new(b"EVF2\x0d\x0a\x81\x00", "Ex01", EWF),
    Format::new(b"\x1f\x8b\x08", "gzip", "gzip -dc IMAGE > disk.raw")
        .unpacked_by(if_enabled!("gzip", super::stream::open_gzip)),
    Format::new(b"\xfd7zXZ\x00", "xz", "xz -dc IMAGE > disk.raw")
        .unpacked_by(if_enabled!("xz", super::stream::xz::open)),
    Format::new(b"1AY&SY", "bzip2", "bzip2 -dc IMAGE > disk.raw")
        .at(4)
        .unpacked_by(if_enabled!("bzip2", super::stream::bzip2::open)),
    zstd(b"\x28\xb5\x2f\xfd"),
    // `pzstd` starts with a skippable frame.
    zstd(b"\x50\x2a\x4d\x18"),
    zip(b"PK\x03\x04"),
    SPLIT_ZIP,
    Format::new(b"7z\xbc\xaf\x27\x1c", "7z", "7z x IMAGE")
        .listed_by(if_enabled!("7z", super::archive::seven_zip::list)),
    Format::new(vhd::MAGIC, "VHD", "qemu-img convert -f vpc -O raw IMAGE disk.raw")
        .opened_by(if_enabled!("vhd", vhd::open))
        .linked_by(Some(vhd::links))
        .chained_by(if_enabled!("vhd", vhd::open_in_chain)),
    Format::new(b"vhdxfile", "VHDX", QEMU)
        .opened_by(if_enabled!("vhdx", super::vhdx::open))
        .linked_by(if_enabled!("vhdx", super::vhdx::links))
        .chained_by(if_enabled!("vhdx", super::vhdx::open_in_chain)),
    Format::new(vdi::MAGIC, "VDI", QEMU)
        .at(vdi::MAGIC_OFFSET)
        .opened_by(if_enabled!("vdi", vdi::open))
        .linked_by(Some(vdi::links))
        .chained_by(if_enabled!("vdi", vdi::open_in_chain)),
    Format::new(b"QED\0", "QED", QEMU),
    Format::new(b"WithoutFreeSpace", "Parallels", QEMU),
    Format::new(b"WithouFreSpacExt", "Parallels", QEMU),
    Format::new(b"\x3a\xff\x26\xed", "Android sparse", "simg2img IMAGE disk.raw")
        .opened_by(if_enabled!("android-sparse", super::android::open)),
];

pub(super) const SPLIT_ZIP: Format = zip(b"PK\x07\x08");

/// A tar is not in the table, because it stores files as they are and so is a raw image too.
pub(super) const TAR: Format = Format::new(b"ustar", "tar", "tar -xf IMAGE")
    .at(257)
    .listed_by(if_enabled!("tar", super::archive::tar::list));

const fn zstd(magic: &'static [u8]) -> Format {
    Format::new(magic, "zstd", "zstd -dc IMAGE > disk.raw")
        .unpacked_by(if_enabled!("zstd", super::stream::zstd::open))
}

const fn zip(magic: &'static [u8]) -> Format {
    Format::new(magic, "zip", "unzip IMAGE")
        .listed_by(if_enabled!("zip", super::archive::zip::list))
}

const fn vmdk(magic: &'static [u8]) -> Format {
    Format::new(magic, "VMDK", QEMU)
        .opened_by(if_enabled!("vmdk", super::vmdk::open))
        .linked_by(if_enabled!("vmdk", super::vmdk::links))
        .chained_by(if_enabled!("vmdk", super::vmdk::open_in_chain))
}
