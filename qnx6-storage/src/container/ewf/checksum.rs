//! The Adler-32 that follows each part of an E01 file.

use std::io;

use super::super::stored::{self, damaged};
use crate::device::Device;

pub(super) const CHECKSUM_BYTES: u64 = 4;

/// `len` bytes that are followed by their Adler-32.
pub(super) fn read_checksummed(file: &dyn Device, offset: u64, len: u64) -> io::Result<Vec<u8>> {
    let bad_sum = || damaged("the E01 data fails its checksum");
    let mut raw =
        stored::bytes(file, offset, len.checked_add(CHECKSUM_BYTES).ok_or_else(bad_sum)?)?;
    let (content, sum) = raw.split_last_chunk().ok_or_else(bad_sum)?;
    if simd_adler32::adler32(&content) != u32::from_le_bytes(*sum) {
        return Err(bad_sum());
    }
    raw.truncate(content.len());
    Ok(raw)
}
