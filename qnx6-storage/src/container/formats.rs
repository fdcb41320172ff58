//! Names a file by its first bytes, and says how to make a raw image of it.
//!
//! A [`Format`] has a mark that no disk starts with, so it decides how the file is opened.

use super::stored::has;
use crate::bytes::to_usize;
use crate::device::{Device, read_twice};
use crate::{Error, Result};

pub(super) const QEMU: &str = "qemu-img convert -O raw IMAGE disk.raw";
pub(super) const EWF: &str = "ewfexport -u -f raw -t disk IMAGE";
pub(super) const EWF_MAGIC: &[u8] = b"EVF\x09\x0d\x0a\xff\x00";

/// The part of this library that reads a format, if its feature is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reader {
    Ewf,
    Qcow2,
    VmdkDescriptor,
    VmdkSparse,
    /// Only the link to its parent is read.
    VdiParent,
    None,
}

pub(super) struct Format {
    offset: u64,
    magic: &'static [u8],
    pub name: &'static str,
    /// The command that makes a raw image of it.
    pub converter: &'static str,
    pub reader: Reader,
}

/// The first that matches counts.
const FORMATS: &[Format] = &[
    Format::new(EWF_MAGIC, "E01", EWF).read_by(Reader::Ewf),
    Format::new(b"QFI\xfb\0\0\0\x01", "qcow version 1", QEMU),
    Format::new(b"QFI\xfb", "qcow2", QEMU).read_by(Reader::Qcow2),
    Format::new(b"KDMV", "VMDK", QEMU).read_by(Reader::VmdkSparse),
    Format::new(b"# Disk DescriptorFile", "VMDK", QEMU).read_by(Reader::VmdkDescriptor),
    Format::new(b"\xef\xbb\xbf# Disk DescriptorFile", "VMDK", QEMU).read_by(Reader::VmdkDescriptor),
    Format::new(b"COWD", "ESX VMDK", QEMU),
    Format::new(b"EVF2\x0d\x0a\x81\x00", "Ex01", EWF),
    Format::new(b"\x1f\x8b\x08", "gzip", "gzip -dc IMAGE > disk.raw"),
    Format::new(b"\xfd7zXZ\x00", "xz", "xz -dc IMAGE > disk.raw"),
    Format::new(b"1AY&SY", "bzip2", "bzip2 -dc IMAGE > disk.raw").at(4),
    Format::new(b"\x28\xb5\x2f\xfd", "zstd", "zstd -dc IMAGE > disk.raw"),
    Format::new(b"PK\x03\x04", "zip", "unzip IMAGE"),
    Format::new(b"7z\xbc\xaf\x27\x1c", "7z", "7z x IMAGE"),
    Format::new(b"conectix", "VHD", "qemu-img convert -f vpc -O raw IMAGE disk.raw"),
    Format::new(b"vhdxfile", "VHDX", QEMU),
    Format::new(b"\x7f\x10\xda\xbe", "VDI", QEMU).at(64).read_by(Reader::VdiParent),
    Format::new(b"QED\0", "QED", QEMU),
    Format::new(b"WithoutFreeSpace", "Parallels", QEMU),
    Format::new(b"WithouFreSpacExt", "Parallels", QEMU),
    Format::new(b"\x3a\xff\x26\xed", "Android sparse", "simg2img IMAGE disk.raw"),
];

impl Format {
    const fn new(magic: &'static [u8], name: &'static str, converter: &'static str) -> Self {
        Self { offset: 0, magic, name, converter, reader: Reader::None }
    }

    const fn at(self, offset: u64) -> Self {
        Self { offset, ..self }
    }

    const fn read_by(self, reader: Reader) -> Self {
        Self { reader, ..self }
    }

    /// A disk whose first sector cannot be read has no mark, and must still open for reading.
    pub fn of(device: &dyn Device) -> Option<&'static Self> {
        Self::read(device).unwrap_or(None)
    }

    /// As [`Self::of`], for a writer, which must not take a container for a raw image.
    pub fn read(device: &dyn Device) -> Result<Option<&'static Self>> {
        let mut start = vec![0; to_usize(device.size().min(512))];
        read_twice(device, &mut start, 0)
            .map_err(|error| Error::io("cannot read its first sector", error))?;
        Ok(FORMATS.iter().find(|format| has(&start, format.offset, format.magic)))
    }

    pub fn not_read(&self) -> Error {
        let Self { name, converter, .. } = self;
        error!(
            Unsupported,
            "it is in {name} format, which is not read directly; convert it with `{converter}`"
        )
    }

    pub fn not_written(&self) -> Error {
        let Self { name, converter, .. } = self;
        error!(
            Unsupported,
            "it is in {name} format, and only raw images and flat VMDKs can be written; convert it with `{converter}`"
        )
    }
}
