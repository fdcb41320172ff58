//! Verifies the trailer of a part of a boot image.
//!
//! A part ends in a word that makes the sum of its words 0. A long trailer has the SHA-512 of all
//! the earlier bytes before that.

use sha2::{Digest, Sha512};

use super::header::unreadable;
use crate::Result;
use crate::bytes::prefix_mut;
use crate::device::{Device, read_array};
use crate::format::ByteOrder;
use crate::span::Span;

const LONG_TRAILER: u64 = 68;
const PIECE_SHIFT: u32 = 16;

/// Fails unless the first `len` bytes of a device meet their checksums.
pub(super) fn verify(device: &dyn Device, len: u64, order: ByteOrder, is_long: bool) -> Result<()> {
    if len > device.size() {
        let cut =
            error!(Unreadable, "it is cut short: {} of its {len} bytes are here", device.size());
        return Err(cut.with_diagnostic(crate::Diagnostic::Truncated));
    }
    let hashed = Span::from(0..if is_long { len.saturating_sub(LONG_TRAILER) } else { 0 });
    let (mut sum, mut hasher, mut buf) = (0u32, Sha512::new(), vec![0; 1 << PIECE_SHIFT]);
    for piece in Span::from(0..len).pieces(PIECE_SHIFT) {
        let bytes = prefix_mut(&mut buf, piece.len());
        device.read_exact_at(bytes, piece.start()).map_err(unreadable)?;
        let words = bytes.as_chunks().0.iter().copied();
        // One loop for each order, so that the compiler can use vector instructions.
        sum = match order {
            ByteOrder::Little => words.map(u32::from_le_bytes).fold(sum, u32::wrapping_add),
            ByteOrder::Big => words.map(u32::from_be_bytes).fold(sum, u32::wrapping_add),
        };
        hasher.update(prefix_mut(bytes, piece.intersection(hashed).len()));
    }
    if sum != 0 || len < 4 {
        fail!(Corrupt, "it fails its checksum");
    } else if is_long
        && read_array::<64>(device, hashed.end()).map_err(unreadable)? != *hasher.finalize()
    {
        fail!(Corrupt, "it fails its SHA-512");
    }
    Ok(())
}
