//! The sections in which an acquisition stores the hashes of what it read.

use std::io::{self, Read};

use super::super::stored;
use super::checksum::read_checksummed;
use crate::StoredHash;
use crate::device::Device;
use crate::span::Span;

/// More than any list of hashes takes, packed or not.
const MAX_XML_BYTES: u64 = 4096;

/// The hashes in a section of the kind `hash`, `digest` or `xhash`.
pub(super) fn read(file: &dyn Device, kind: &[u8], body: Span) -> io::Result<Vec<StoredHash>> {
    let (len, fields): (u64, &[_]) = match kind {
        b"hash" => (32, &[("md5", 0..16)]),
        b"digest" => (76, &[("md5", 0..16), ("sha1", 16..36)]),
        _ => return read_xml(file, body),
    };
    let raw = read_checksummed(file, body.start(), len)?;
    let hash = |(algorithm, place): &(&'static str, std::ops::Range<usize>)| {
        // Zeros stand for a hash that was not made.
        let bytes = raw.get(place.clone()).filter(|bytes| !crate::bytes::is_all(bytes, 0))?;
        Some(StoredHash {
            algorithm,
            hex: bytes.iter().map(|byte| format!("{byte:02x}")).collect(),
        })
    };
    Ok(fields.iter().filter_map(hash).collect())
}

fn read_xml(file: &dyn Device, body: Span) -> io::Result<Vec<StoredHash>> {
    let packed = stored::bytes(file, body.start(), body.first(MAX_XML_BYTES).len())?;
    let mut xml = Vec::new();
    flate2::read::ZlibDecoder::new(&packed[..]).take(MAX_XML_BYTES).read_to_end(&mut xml)?;
    let xml = String::from_utf8_lossy(&xml).to_ascii_lowercase();
    let hash = |algorithm: &'static str| {
        let (_, rest) = xml.split_once(&format!("<{algorithm}>"))?;
        Some(StoredHash {
            algorithm,
            hex: rest.chars().take_while(char::is_ascii_hexdigit).collect(),
        })
    };
    Ok(["md5", "sha1", "sha256"].into_iter().filter_map(hash).collect())
}
