//! Compressed streams: gzip, xz, zstd and bzip2.
//!
//! A stream is decoded to its end when it is opened, so its size and every checksum are known
//! before anything is read from it. One that is cut or corrupt gives the bytes before the damage,
//! and a warning.

#[cfg(feature = "bzip2")]
pub(super) mod bzip2;
#[cfg(any(feature = "gzip", feature = "zip"))]
pub(super) mod deflate;
#[cfg(any(feature = "gzip", feature = "zip"))]
pub(super) mod indexed;
pub(super) mod input;
#[cfg(feature = "xz")]
pub(super) mod xz;
#[cfg(feature = "zstd")]
pub(super) mod zstd;

use std::io;
use std::sync::Arc;

use super::folder::Location;
use super::format::Layer;
use crate::device::Device;
use crate::limits::DICTIONARY_BYTES;
use crate::{Error, Result};

/// The limit on a decoder's memory in KiB: the dictionary, and a margin for its tables.
pub(super) const DECODER_KIB: u32 = (DICTIONARY_BYTES >> 10) + 1024;

/// The bytes that a stream gave, and why they may be incomplete or wrong.
#[derive(Clone)]
pub(super) struct Unpacked {
    pub device: Arc<dyn Device>,
    pub damage: Option<Error>,
}

impl Unpacked {
    /// `fault` is what stopped the decoder, if it did not reach a sound end.
    pub fn new(device: Arc<dyn Device>, fault: Option<io::Error>) -> Self {
        let damage = fault.map(|fault| describe(&fault, device.size()));
        Self { device, damage }
    }

    /// Decodes a stream that allows no random access into a temporary file.
    #[cfg(feature = "scratch")]
    pub fn from_reader(mut decoder: impl io::Read) -> Result<Self> {
        let mut scratch = super::scratch::Scratch::new()?;
        let fault = scratch.append(&mut decoder)?;
        Ok(Self::new(scratch.into_device()?, fault))
    }

    pub fn into_layer(self, name: &'static str) -> Result<Layer> {
        match self.damage.map(|damage| damage.within(format_args!("the {name} stream"))) {
            Some(damage) if self.device.size() == 0 => Err(damage),
            damage => Ok(Layer {
                location: Location::alone(),
                ..Layer::new(name, self.device, damage.into_iter().collect())
            }),
        }
    }
}

/// Explains why a decoder stopped after it had given `len` bytes.
pub(super) fn describe(fault: &io::Error, len: u64) -> Error {
    match fault.kind() {
        io::ErrorKind::UnexpectedEof => {
            error!(Unreadable, "it is cut short, and gives only {len} bytes")
        }
        io::ErrorKind::OutOfMemory => dictionary_too_large(),
        _ => error!(Corrupt, "it is damaged ({fault}); the {len} bytes that it gives may be wrong"),
    }
}

pub(super) fn dictionary_too_large() -> Error {
    let limit = DICTIONARY_BYTES >> 20;
    error!(LimitExceeded, "it needs a dictionary of more than {limit} MiB; unpack it first")
}

pub(super) fn invalid(cause: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

#[cfg(feature = "gzip")]
pub(super) fn open_gzip(
    file: Arc<dyn Device>,
    _: &Location,
    context: &super::format::Context,
) -> Result<Layer> {
    let framing = deflate::Framing::Gzip;
    let (unpacked, _) = indexed::unpack(
        file,
        context.archive_bytes.get(),
        framing,
        context.chunks.share(),
        &context.meter,
    );
    unpacked.into_layer("gzip")
}
