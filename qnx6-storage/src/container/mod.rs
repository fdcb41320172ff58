//! Containers: the files that hold a disk, turned into one device.
//!
//! A container opens on any [`Device`], so one can hold another. Bytes that a container lacks, or
//! that fail their checksum, are a read error and never zeros. An unsupported variant is refused by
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
        any(unix, windows)
    )),
    allow(dead_code)
)]

#[cfg(feature = "android-sparse")]
mod android;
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
mod split;
mod stored;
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

use cache::Cache;
pub use folder::{Folder, Location};
pub use format::Acquisition;
use format::{Context, Format, Layer};
use formats::FORMATS;
use outline::Outliner;

use crate::bytes::lock;
use crate::device::{Device, FailedReads};
use crate::limits::CONTAINER_DEPTH;
use crate::{Error, Escaped, Result};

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
}

/// A disk, after all the containers around it have been opened.
#[derive(Debug)]
pub struct Opened {
    pub device: Arc<dyn Device>,
    /// The names of the containers, outermost first.
    pub containers: Vec<&'static str>,
    pub warnings: Vec<Error>,
    pub sector_size: Option<u32>,
    /// From the outermost container that records one.
    pub acquisition: Option<Acquisition>,
}

impl Opened {
    pub fn raw(device: Arc<dyn Device>) -> Self {
        let sector_size = device.sector_size();
        Self {
            device,
            containers: Vec::new(),
            warnings: Vec::new(),
            sector_size,
            acquisition: None,
        }
    }

    /// Steps into a container, and returns the location of its content.
    fn enter(&mut self, layer: Layer) -> Location {
        (self.device, self.sector_size) = (layer.device, layer.sector_size);
        self.containers.push(layer.name);
        self.warnings.extend(layer.warnings);
        self.acquisition = self.acquisition.take().or(layer.acquisition);
        layer.location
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
    };
    let opened = open_layers(file, location, &context)?;
    if let Some(unused) = lock(&context.unused_parents).first() {
        let name = Escaped::path(Path::new(&unused.name));
        fail!(
            InvalidInput,
            "\"{name}\" was given as a parent, but no overlay in its chain needs it"
        );
    }
    Ok(opened)
}

fn open_layers(file: Arc<dyn Device>, mut location: Location, context: &Context) -> Result<Opened> {
    let mut opened = Opened::raw(file);
    loop {
        let format = Format::of(&opened.device, FORMATS);
        // A disk inside a container can start with any bytes, so there a signature is only a guess.
        let is_file = opened.containers.is_empty() || !location.name.is_empty();
        let set = match opened.containers.last() {
            Some(&split::NAME) => None,
            _ => split::Set::around(
                &location,
                format.is_some(),
                context.outline,
                &FailedReads::default(),
            )?,
        };
        // A drive is not made to read its last sector, and neither is a caller's own device.
        let has_name = !location.name.is_empty();
        let format =
            format.or_else(|| has_name.then(|| Format::of_file(&opened.device, FORMATS))?);
        let open = format.and_then(|format| format.open);
        let is_container = set.is_some() || open.is_some();
        if is_container && opened.containers.len() >= CONTAINER_DEPTH {
            fail!(
                LimitExceeded,
                "it has more than {CONTAINER_DEPTH} containers inside one another"
            );
        }
        let layer = match (set, open, format) {
            (Some(set), ..) => set.open(),
            (None, Some(open), _) => open(Arc::clone(&opened.device), &location, context),
            (None, None, Some(format)) if is_file => Err(format.not_read()),
            _ => return Ok(opened),
        };
        match layer {
            Ok(layer) => location = opened.enter(layer),
            Err(error) if is_file => return Err(error),
            Err(error) => {
                let context = "the disk starts like another container, but is read as raw bytes";
                opened.warnings.push(error.within(context));
                return Ok(opened);
            }
        }
    }
}
