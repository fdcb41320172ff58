//! The files of a zip. Stored and deflated ones are read in place; Deflate64 goes through a
//! temporary file.

mod directory;
mod pieces;

use std::io::{self, Read};
use std::sync::Arc;

use directory::Entry;
use pieces::Pieces;

use super::{Listing, Member, part};
use crate::Result;
use crate::container::cache::Cache;
use crate::container::folder::Location;
use crate::container::format::Context;
use crate::container::stream::deflate::Framing;
use crate::container::stream::input::Input;
use crate::container::stream::{Unpacked, indexed, invalid};
use crate::device::Device;
use crate::progress::Meter;

pub(in crate::container) use pieces::is_piece;

const STORED: u16 = 0;
const DEFLATE: u16 = 8;
const DEFLATE64: u16 = 9;

pub(in crate::container) fn list(
    file: Arc<dyn Device>,
    location: &Location,
    context: &Context,
) -> Result<Listing> {
    let pieces = Pieces::gather(file, location)?;
    let mut listing = Listing::default();
    let entries = match directory::read_central(&pieces) {
        Ok(entries) => entries,
        Err(cause) if cause.kind() == crate::ErrorKind::LimitExceeded => return Err(cause),
        Err(cause) => {
            listing.warnings.push(cause.within("the zip archive may lack members"));
            directory::read_local(&pieces.whole)?
        }
    };
    for entry in entries.into_iter().filter(|entry| !entry.is_directory()) {
        let (path, zip) = (entry.path.clone(), Arc::clone(&pieces.whole));
        let (cache, meter) = (context.chunks.share(), context.meter.clone());
        let unpack = Box::new(move || content(&zip, &entry, cache.share(), &meter));
        listing.add(&path, Member { unpack, is_verbatim: false })?;
    }
    Ok(listing)
}

fn content(zip: &Arc<dyn Device>, entry: &Entry, cache: Cache, meter: &Meter) -> Result<Unpacked> {
    if entry.is_encrypted() {
        fail!(Encrypted, "it is encrypted; unpack the zip archive with `7z x`");
    }
    let packed = part(zip, entry.data_offset(zip)?, entry.packed_len)?;
    let (unpacked, crc) = match entry.method {
        STORED => {
            let mut reader = Summed::new(Input::metered(Arc::clone(&packed), meter));
            let fault = io::copy(&mut reader, &mut io::sink()).err();
            (Unpacked::new(packed, fault), reader.crc.finalize())
        }
        DEFLATE => indexed::unpack(packed, zip.size(), Framing::Bare, cache, meter),
        DEFLATE64 => {
            let decoder = deflate64::Deflate64Decoder::with_buffer(Input::metered(packed, meter));
            let mut reader = Summed::new(decoder);
            (Unpacked::from_reader(&mut reader)?, reader.crc.finalize())
        }
        method => fail!(
            Unsupported,
            "it is packed by zip method {method}, which is not read; unpack the archive with `7z x`"
        ),
    };
    let Some(stated) = entry.content.filter(|_| unpacked.damage.is_none()) else {
        return Ok(unpacked);
    };
    // The Deflate64 decoder ends without an error where its input is cut, so the length decides.
    let fault = match unpacked.device.size() {
        len if len < stated.len => Some(io::ErrorKind::UnexpectedEof.into()),
        len if len > stated.len || crc != stated.crc => Some(invalid("its checksum is wrong")),
        _ => None,
    };
    Ok(Unpacked::new(unpacked.device, fault))
}

/// Computes the CRC-32 of what is read through it.
struct Summed<R> {
    source: R,
    crc: crc32fast::Hasher,
}

impl<R> Summed<R> {
    fn new(source: R) -> Self {
        Self { source, crc: crc32fast::Hasher::new() }
    }
}

impl<R: Read> Read for Summed<R> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let len = self.source.read(buf)?;
        self.crc.update(buf.get(..len).unwrap_or_default());
        Ok(len)
    }
}
