//! What a container format provides, and what it is given to open a file.

use std::cell::Cell;
use std::sync::{Arc, Mutex};

use super::archive::Listing;
use super::cache::Cache;
use super::chain::Chain;
use super::folder::Location;
use super::links::Links;
use super::outline::Outliner;
use super::stored::has;
use super::vhd;
use crate::bytes::to_usize;
use crate::device::{Device, read_twice};
use crate::progress::Meter;
use crate::span::Span;
use crate::{Error, Result, StoredHash};

pub(super) const QEMU: &str = "qemu-img convert -O raw IMAGE disk.raw";
pub(super) const EWF: &str = "ewfexport -u -f raw -t disk IMAGE";
pub(super) const EWF_MAGIC: &[u8] = b"EVF\x09\x0d\x0a\xff\x00";
pub(super) const VMDK_SPARSE: &[u8] = b"KDMV";
pub(super) const VMDK_TEXT: &[u8] = b"# Disk DescriptorFile";
pub(super) const VMDK_TEXT_WITH_BOM: &[u8] = b"\xef\xbb\xbf# Disk DescriptorFile";

/// Opens a container, given its file and where its sibling files are.
pub(super) type Open = fn(Arc<dyn Device>, &Location, &Context) -> Result<Layer>;
/// Opens a virtual disk that may lie below another, and the disks below it.
pub(super) type OpenInChain = fn(&mut Chain, Arc<dyn Device>) -> Result<Arc<dyn Device>>;
/// Lists the members of an archive.
pub(super) type List = fn(Arc<dyn Device>, &Location, &Context) -> Result<Listing>;
pub(super) type ReadLinks = fn(Arc<dyn Device>) -> Result<Links>;

/// What all the containers of one image share.
pub(super) struct Context {
    pub formats: &'static [Format],
    /// Unpacked chunks.
    pub chunks: Cache,
    /// The tables that locate chunks. They are cached apart, so that large chunks do not evict them.
    pub tables: Cache,
    pub outline: Outliner,
    /// The parents that the caller named. Each is removed when an overlay takes it.
    pub unused_parents: Mutex<Vec<Location>>,
    pub holds_filesystem: fn(&Arc<dyn Device>) -> Result<bool>,
    pub meter: Meter,
    /// These limits hold for all the archives together, so that nesting cannot multiply them.
    pub members_left: Quota,
    pub candidates_left: Quota,
    /// The size of the largest archive so far. Its streams share one limit on memory.
    pub archive_bytes: Cell<u64>,
}

impl Context {
    pub fn is_exhausted(&self) -> bool {
        self.members_left.0.get().is_none() || self.candidates_left.0.get().is_none()
    }
}

/// What is left of a limit, or `None` once it has been passed.
pub(super) struct Quota(Cell<Option<usize>>);

impl Quota {
    pub fn new(limit: usize) -> Self {
        Self(Cell::new(Some(limit)))
    }

    /// Returns whether the limit allows it.
    pub fn spend(&self, count: usize) -> bool {
        self.0.set(self.0.get().and_then(|left| left.checked_sub(count)));
        self.0.get().is_some()
    }
}

/// The content of one container.
#[derive(Debug)]
pub(super) struct Layer {
    /// The container's name in `Disk::containers`.
    pub name: &'static str,
    pub device: Arc<dyn Device>,
    /// Where the content finds its siblings, if it is a container too. A virtual disk gives none,
    /// because its guest chooses the content and must not be able to name the host's files.
    pub location: Location,
    pub warnings: Vec<Error>,
    pub notes: Vec<Error>,
    pub sector_size: Option<u32>,
    pub acquisition: Option<Acquisition>,
}

impl Layer {
    pub fn new(name: &'static str, device: Arc<dyn Device>, warnings: Vec<Error>) -> Self {
        let (location, sector_size) = (Location::none(), device.sector_size());
        Self { name, device, location, warnings, notes: Vec::new(), sector_size, acquisition: None }
    }
}

/// What a forensic container recorded when the disk was imaged.
#[derive(Debug)]
pub struct Acquisition {
    /// The names and values of the fields that describe the case.
    pub case: Vec<(&'static str, String)>,
    pub hashes: Vec<Result<StoredHash>>,
    /// The bytes that the hashes cover, with filler in place of each `unacquired` range.
    pub stored: Arc<dyn Device>,
    pub unacquired: Vec<Span>,
}

/// A file format with a signature that no disk starts with.
pub(super) struct Format {
    offset: u64,
    magic: &'static [u8],
    pub name: &'static str,
    /// The command that makes a raw image of it.
    converter: &'static str,
    /// `None` if the format is only recognised, or its Cargo feature is off.
    pub open: Option<Open>,
    /// In place of `open`, for an archive.
    pub list: Option<List>,
    /// The Cargo feature of a compressed stream or an archive.
    pub packing: Option<&'static str>,
    /// For formats that can be an overlay of another file.
    pub read_links: Option<ReadLinks>,
    /// For formats that can be the parent of an overlay.
    pub open_in_chain: Option<OpenInChain>,
}

impl Format {
    pub const fn new(magic: &'static [u8], name: &'static str, converter: &'static str) -> Self {
        Self {
            offset: 0,
            magic,
            name,
            converter,
            open: None,
            list: None,
            packing: None,
            read_links: None,
            open_in_chain: None,
        }
    }

    pub const fn at(self, offset: u64) -> Self {
        Self { offset, ..self }
    }

    pub const fn opened_by(self, open: Option<Open>) -> Self {
        Self { open, ..self }
    }

    /// A compressed stream, whose Cargo feature has its name.
    pub const fn unpacked_by(self, open: Option<Open>) -> Self {
        Self { open, packing: Some(self.name), ..self }
    }

    /// An archive, whose Cargo feature has its name.
    pub const fn listed_by(self, list: Option<List>) -> Self {
        Self { list, packing: Some(self.name), ..self }
    }

    pub fn matches(&self, device: &dyn Device) -> bool {
        first_sector(device).is_ok_and(|start| has(&start, self.offset, self.magic))
    }

    pub const fn linked_by(self, read_links: Option<ReadLinks>) -> Self {
        Self { read_links, ..self }
    }

    pub const fn chained_by(self, open_in_chain: Option<OpenInChain>) -> Self {
        Self { open_in_chain, ..self }
    }

    /// As [`Self::of`], but it also knows a fixed VHD, which has its signature at its end. That
    /// costs a read of the last sector.
    pub fn of_file(file: &dyn Device, formats: &'static [Self]) -> Option<&'static Self> {
        Self::of(file, formats).or_else(|| {
            // A build that cannot open VHD reads a fixed one as a raw disk.
            let vhd = formats.iter().find(|format| format.magic == vhd::MAGIC);
            vhd.filter(|format| format.open.is_some() && vhd::fixed_size(file).is_some())
        })
    }

    /// The first of `formats` that matches. A disk whose first sector cannot be read matches none,
    /// so that it still opens for reading.
    pub fn of(device: &dyn Device, formats: &'static [Self]) -> Option<&'static Self> {
        Self::read(device, formats).unwrap_or(None)
    }

    /// As [`Self::of`], but a read error is passed on: a writer must not take a container for a
    /// raw image.
    pub fn read(device: &dyn Device, formats: &'static [Self]) -> Result<Option<&'static Self>> {
        let start = first_sector(device)?;
        Ok(formats.iter().find(|format| has(&start, format.offset, format.magic)))
    }

    pub fn not_read(&self) -> Error {
        let Self { name, converter, .. } = self;
        if let Some(feature) = self.packing {
            return error!(
                Unsupported,
                "it is in {name} format, and this build lacks the Cargo feature `{feature}`; unpack it with `{converter}`"
            );
        }
        error!(
            Unsupported,
            "it is in {name} format, which is not read directly; convert it with `{converter}`"
        )
    }

    pub fn not_read_as_parent(&self) -> Error {
        error!(Unsupported, "it is in {} format, which is not read as a parent", self.name)
    }

    pub fn not_written(&self) -> Error {
        let Self { name, converter, .. } = self;
        error!(
            Unsupported,
            "it is in {name} format, and only raw images and flat VMDKs can be written; convert it with `{converter}`"
        )
    }
}

pub(super) fn first_sector(device: &dyn Device) -> Result<Vec<u8>> {
    let mut start = vec![0; to_usize(device.size().min(512))];
    read_twice(device, &mut start, 0)
        .map_err(|error| Error::io("cannot read its first sector", error))?;
    Ok(start)
}

pub(super) fn is_vmdk_text(start: &[u8]) -> bool {
    start.starts_with(VMDK_TEXT) || start.starts_with(VMDK_TEXT_WITH_BOM)
}
