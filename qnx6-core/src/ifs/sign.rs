//! Tells a search whether a boot image starts at a byte.

use super::header::Start;

/// The magic number, the version and the header's size, in each byte order. Two bytes of flags lie
/// between the last two.
const SIGNATURES: [[u8; 8]; 2] =
    [[0xEB, 0x7E, 0xFF, 0, 1, 0, 0, 1], [0, 0xFF, 0x7E, 0xEB, 0, 1, 1, 0]];

/// The table follows the header and the mount point, which is a path.
const LATEST_TABLE: u32 = 4096;

pub(crate) enum Sign {
    /// A header, and the size that it states.
    Sound(u64),
    /// A startup header that is cut short, or whose signature has one wrong byte.
    Damaged,
    /// The wrapper of MIB2's second stage, which is not read.
    Mib2,
}

pub(crate) fn sign(bytes: &[u8]) -> Option<Sign> {
    match Start::parse(bytes) {
        // Startup code has the word `imagefs` too, followed by other text.
        Some(Start::Bare(image)) if image.table.start > LATEST_TABLE => return None,
        Some(start) => return Some(Sign::Sound(start.stored_size())),
        None => {}
    }
    let &[a, b, c, d, e, f, _, _, g, h] = bytes.first_chunk()?;
    let is_near = |signature: &[u8; 8]| {
        signature
            .iter()
            .zip([a, b, c, d, e, f, g, h])
            .filter(|(own, found)| **own != *found)
            .count()
            <= 1
    };
    if SIGNATURES.iter().any(is_near) {
        Some(Sign::Damaged)
    } else {
        bytes.starts_with(b"LZOZ").then_some(Sign::Mib2)
    }
}
