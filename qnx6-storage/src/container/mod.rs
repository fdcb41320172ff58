//! Containers: the files that hold a disk, turned into one device.
//!
//! A container opens on any [`Device`], so one can hold another. Bytes that a container lacks, or
//! that fail their checksum, are reported, and never pass for sound content. An unsupported variant is refused by
//! name. Sibling files are opened only through the [`Folder`] that the caller supplies.
// Each container uses only part of the shared modules.
#![cfg_attr(
    not(all(
        feature = "ewf",
        feature = "qcow2",
        feature = "vmdk",
        feature = "vhd",
        feature = "vhdx",
        feature = "vdi",
        feature = "gzip",
        feature = "xz",
        feature = "zip",
        feature = "tar",
        any(unix, windows)
    )),
    allow(dead_code)
)]

#[cfg(feature = "android-sparse")]
mod android;
mod archive;
mod blocks;
mod cache;
mod chain;
mod editing;
#[cfg(feature = "ewf")]
mod ewf;
mod folder;
mod format;
mod formats;
mod grid;
mod holding;
#[cfg(any(unix, windows))]
pub mod host;
#[cfg(any(unix, windows))]
mod host_folder;
mod joined;
mod links;
pub mod outline;
#[cfg(any(unix, windows))]
mod overlays;
mod parents;
#[cfg(feature = "qcow2")]
mod qcow2;
#[cfg(feature = "scratch")]
pub mod scratch;
mod split;
mod stored;
mod stream;
#[cfg(all(test, feature = "qcow2"))]
mod tests;
mod transfer;
mod units;
#[cfg(any(feature = "ewf", feature = "qcow2", feature = "vmdk"))]
mod unpack;
mod vdi;
pub mod vhd;
#[cfg(feature = "vhdx")]
mod vhdx;
#[cfg(feature = "vmdk")]
mod vmdk;

use std::path::Path;
use std::sync::{Arc, Mutex};

use archive::images::{self, Images};
use archive::is_zip_piece;
use cache::Cache;
pub use folder::{Folder, Location};
pub use format::Acquisition;
use format::{Context, Format, Layer, Quota};
use formats::{FORMATS, TAR};
use outline::Outliner;

use crate::bytes::lock;
use crate::device::{Device, FailedReads};
use crate::limits::{ARCHIVE_CANDIDATES, ARCHIVE_MEMBERS, CONTAINER_DEPTH};
use crate::progress::Meter;
use crate::{Error, ErrorKind, Escaped, Result};

/// The default size of the cache of unpacked chunks.
pub const CACHE_BYTES: u64 = 8 << 20;
const TABLE_CACHE_BYTES: u64 = 8 << 20;

#[derive(Clone, Debug)]
pub struct Options {
    /// The size of the one cache of unpacked chunks that all layers share.
    pub cache_bytes: u64,
    pub outline: Outliner,
    /// Files among which overlays look for their parents. Every one must be used.
    pub parents: Vec<Location>,
    /// Tells the members of an archive that are disk images from the others. An error says that
    /// a member has only the remains of a filesystem.
    pub holds_filesystem: fn(&Arc<dyn Device>) -> Result<bool>,
    /// The path of the one member to open.
    pub member: Option<String>,
    pub meter: Meter,
}

impl Options {
    /// With these, every member of an archive counts as an image.
    pub fn new(cache_bytes: u64, outline: Outliner) -> Self {
        let (member, meter) = (None, Meter::default());
        Self {
            cache_bytes,
            outline,
            holds_filesystem: |_| Ok(true),
            member,
            meter,
            parents: Vec::new(),
        }
    }
}

/// A disk, after all the containers around it have been opened.
#[derive(Debug)]
pub struct Opened {
    pub device: Arc<dyn Device>,
    /// The names of the containers, outermost first.
    pub containers: Vec<&'static str>,
    pub warnings: Vec<Error>,
    /// What the user should know, though it is no damage.
    pub notes: Vec<Error>,
    pub sector_size: Option<u32>,
    /// From the outermost container that records one.
    pub acquisition: Option<Acquisition>,
    /// The disk's path in the archive that held it, and in any archive inside that.
    pub member: Option<String>,
    /// The disks of an archive that holds several. `device` is then empty.
    pub members: Vec<Opened>,
    /// Whether a compressed stream or an archive lies around it.
    pub is_unpacked: bool,
    /// Whether it is being examined as one of the members of an archive.
    pub is_member: bool,
}

impl Opened {
    pub fn raw(device: Arc<dyn Device>) -> Self {
        let sector_size = device.sector_size();
        Self {
            device,
            containers: Vec::new(),
            warnings: Vec::new(),
            notes: Vec::new(),
            sector_size,
            acquisition: None,
            member: None,
            members: Vec::new(),
            is_unpacked: false,
            is_member: false,
        }
    }

    /// Steps into a container, and returns the location of its content.
    fn enter(&mut self, layer: Layer) -> Location {
        (self.device, self.sector_size) = (layer.device, layer.sector_size);
        self.containers.push(layer.name);
        self.warnings.extend(layer.warnings);
        self.notes.extend(layer.notes);
        self.acquisition = self.acquisition.take().or(layer.acquisition);
        layer.location
    }

    /// Keeps a plain tar as a raw image, in which a search finds the volumes at their offsets. What
    /// that search cannot see gets a note.
    fn stay_outside(mut self, images: Images) -> Self {
        let of_images = images.found.into_iter().flat_map(|image| image.warnings);
        // The search also covers what follows a damaged header, unless that is compressed.
        let (headers, cuts): (Vec<Error>, Vec<Error>) =
            images.unlisted.into_iter().partition(|cause| cause.kind() == ErrorKind::Corrupt);
        let (encrypted, damaged): (Vec<Error>, Vec<Error>) =
            images.warnings.into_iter().partition(|cause| cause.kind() == ErrorKind::Encrypted);
        self.warnings.extend(cuts.into_iter().chain(damaged).chain(of_images));
        self.notes.extend(headers.into_iter().chain(encrypted));
        if !images.beyond_search.is_empty() {
            let members = images.beyond_search.join(", ");
            self.notes.push(error!(
                Unsupported,
                "the tar is read as a raw disk, which shows only the QNX6 volumes that are stored as they are; --member opens all of {members}"
            ));
        }
        self
    }

    /// Steps to the one image of an archive, or to the list of them.
    fn enter_archive(mut self, archive: Self, mut images: Images) -> Result<Self> {
        self.warnings.append(&mut images.unlisted);
        self.warnings.append(&mut images.warnings);
        if images.found.is_empty() && !self.is_member {
            return Err(images::none_found(self.warnings));
        }
        Ok(match <[Self; 1]>::try_from(images.found) {
            Ok([mut image]) => {
                self.warnings.append(&mut image.warnings);
                let acquisition = self.acquisition.or(image.acquisition);
                Self { warnings: self.warnings, acquisition, ..image }
            }
            Err(members) => Self {
                device: Arc::new(Vec::new()),
                containers: archive.containers,
                is_unpacked: true,
                members,
                ..self
            },
        })
    }
}

/// Opens containers, each inside the last, until it reaches bytes that are no container.
pub fn open(file: Arc<dyn Device>, location: Location, options: Options) -> Result<Opened> {
    let context = Context {
        formats: FORMATS,
        chunks: Cache::new(options.cache_bytes),
        tables: Cache::new(TABLE_CACHE_BYTES),
        outline: options.outline,
        unused_parents: Mutex::new(options.parents),
        holds_filesystem: options.holds_filesystem,
        meter: options.meter,
        members_left: Quota::new(ARCHIVE_MEMBERS),
        candidates_left: Quota::new(ARCHIVE_CANDIDATES),
        archive_bytes: Default::default(),
    };
    let opened = descend(Opened::raw(file), location, options.member.as_deref(), &context)?;
    if let Some(unused) = lock(&context.unused_parents).first() {
        let name = Escaped::path(Path::new(&unused.name));
        fail!(
            InvalidInput,
            "\"{name}\" was given as a parent, but no overlay in its chain needs it"
        );
    }
    Ok(opened)
}

/// The format of a file, by its signature or by the first piece beside it.
fn recognise(file: &dyn Device, location: &Location) -> Option<&'static Format> {
    let by_content = Format::of(file, FORMATS).or_else(|| TAR.matches(file).then_some(&TAR));
    by_content.or_else(|| is_zip_piece(location).then_some(&formats::SPLIT_ZIP))
}

/// Goes on inward from `opened`. `member` is the member to take from the first archive on the way.
fn descend(
    mut opened: Opened,
    mut location: Location,
    member: Option<&str>,
    context: &Context,
) -> Result<Opened> {
    loop {
        let format = recognise(&opened.device, &location);
        let is_plain_tar =
            !opened.is_unpacked && format.is_some_and(|format| format.name == TAR.name);
        // A disk inside a container can start with any bytes, so there a signature is only a guess.
        let is_file = opened.containers.is_empty() || !location.name.is_empty();
        if !is_file && format.is_some() && (context.outline)(&opened.device).is_a_disk() {
            break;
        }
        let set = match opened.containers.last() {
            Some(&split::NAME) => None,
            // A zip numbers its own pieces, and the last one is not named like the others.
            _ if is_zip_piece(&location) => None,
            _ => {
                let has_signature = format.is_some() && !is_plain_tar;
                split::Set::around(
                    &location,
                    has_signature,
                    context.outline,
                    &FailedReads::default(),
                )?
            }
        };
        // A fixed VHD is recognised by its last sector. That is read only in files, since it may be
        // slow or fail on a drive.
        let has_name = !location.name.is_empty();
        let format =
            format.or_else(|| has_name.then(|| Format::of_file(&opened.device, FORMATS))?);
        let open = format.and_then(|format| format.open);
        let list = format.and_then(|format| format.list);
        let is_container = set.is_some() || open.is_some() || list.is_some();
        if is_container && opened.containers.len() >= CONTAINER_DEPTH {
            fail!(
                LimitExceeded,
                "it has more than {CONTAINER_DEPTH} containers inside one another"
            );
        }
        let device = Arc::clone(&opened.device);
        let layer = match (set, open, list, format) {
            (Some(set), ..) => set.open(),
            (None, Some(open), _, Some(format)) if format.packing.is_some() => {
                open(Arc::clone(&device), &location, context).map(|layer| {
                    opened.is_unpacked = true;
                    Layer { device: holding::holding(layer.device, device), ..layer }
                })
            }
            (None, Some(open), ..) => open(device, &location, context),
            (None, None, Some(list), Some(format)) => {
                let containers = [&opened.containers[..], &[format.name]].concat();
                let archive = Opened {
                    containers,
                    is_member: opened.is_member,
                    is_unpacked: opened.is_unpacked,
                    ..Opened::raw(device)
                };
                let images = list(Arc::clone(&archive.device), &location, context)
                    .and_then(|listing| images::find(listing, &archive, member, context));
                match images {
                    Ok(images) if is_plain_tar && member.is_none() && images.suits_search => {
                        return Ok(opened.stay_outside(images));
                    }
                    Ok(images) if is_file || !images.found.is_empty() => {
                        return opened.enter_archive(archive, images);
                    }
                    Ok(_) => Err(error!(NotQnx6, "no member of the archive holds a filesystem")),
                    // A member that was asked for must not fall back to the raw bytes.
                    Err(error) if member.is_some() => return Err(error),
                    Err(error) => Err(error),
                }
            }
            (None, _, _, Some(format)) if is_file && !is_plain_tar => Err(format.not_read()),
            _ => break,
        };
        match layer {
            Ok(layer) => location = opened.enter(layer),
            Err(error)
                if error.kind() == ErrorKind::Io
                    && format.is_some_and(|format| format.packing.is_some()) =>
            {
                return Err(error);
            }
            Err(error)
                if is_file && !(is_plain_tar && error.kind() == ErrorKind::LimitExceeded) =>
            {
                return Err(error);
            }
            Err(error) => {
                let context = "the disk starts like another container, but is read as raw bytes";
                opened.warnings.push(error.within(context));
                break;
            }
        }
    }
    match member {
        Some(name) => {
            fail!(NotFound, "it is no archive, so it has no member \"{}\"", Escaped::new(name))
        }
        None => Ok(opened),
    }
}
