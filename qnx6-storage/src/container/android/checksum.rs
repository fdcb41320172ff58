//! Verifies the checksums of an Android sparse file. Most files have none.
//!
//! The format defines a checksum as the CRC-32 of the disk so far, with zeros for the gaps. But
//! libsparse writes one that leaves out the gaps and all but the first block of each fill, so that
//! value is accepted too.

use crc32fast::Hasher;

use super::super::stored::{self, cannot_read};
use super::chunks::{Content, Listing};
use crate::Result;
use crate::device::Device;
use crate::span::Span;

/// Stored bytes are read in pieces of 2 to this power.
const PIECE_SHIFT: u32 = 20;

/// Reads all the stored bytes that a checksum covers.
pub(super) fn verify(file: &dyn Device, listing: &Listing) -> Result<()> {
    let (mut as_defined, mut as_libsparse) = (Hasher::new(), Hasher::new());
    let mut chunks = listing.chunks.iter().peekable();
    let mut position = 0;
    for checksum in &listing.checksums {
        while let Some(chunk) = chunks.next_if(|chunk| chunk.span.end() <= checksum.end) {
            as_defined.combine(&repeated([0; 4], chunk.span.start().saturating_sub(position)));
            match chunk.content {
                Content::Stored(start) => {
                    let stored = of_file(file, start, chunk.span.len())?;
                    as_defined.combine(&stored);
                    as_libsparse.combine(&stored);
                }
                Content::Fill(word) => {
                    as_defined.combine(&repeated(word, chunk.span.len()));
                    as_libsparse.combine(&repeated(word, listing.block_size));
                }
                Content::Lost => fail!(Unreadable, "a checksum covers bytes that are lost"),
            }
            position = chunk.span.end();
        }
        as_defined.combine(&repeated([0; 4], checksum.end.saturating_sub(position)));
        position = checksum.end;
        if [&as_defined, &as_libsparse].iter().all(|&sum| sum.clone().finalize() != checksum.value)
        {
            fail!(
                Corrupt,
                "the Android sparse image fails its checksum, so any of its first {position} bytes may be wrong"
            );
        }
    }
    Ok(())
}

fn of_file(file: &dyn Device, start: u64, len: u64) -> Result<Hasher> {
    let failed = || cannot_read("the bytes that the Android sparse image's checksum covers");
    let mut hasher = Hasher::new();
    for piece in Span::inside(file.size(), start, len).map_err(failed())?.pieces(PIECE_SHIFT) {
        hasher.update(&stored::bytes(file, piece.start(), piece.len()).map_err(failed())?);
    }
    Ok(hasher)
}

/// The CRC of `len` bytes that repeat a word. It doubles the run, so a huge fill costs little.
fn repeated(word: [u8; 4], len: u64) -> Hasher {
    let (mut total, mut run) = (Hasher::new(), Hasher::new());
    run.update(&word);
    let mut words = len / 4;
    while words > 0 {
        if words & 1 == 1 {
            total.combine(&run);
        }
        run.combine(&run.clone());
        words >>= 1;
    }
    total
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_doubled_run_has_the_checksum_of_its_bytes() {
        for words in [0, 1, 2, 1023, 4096] {
            let expected = crc32fast::hash(&b"abcd".repeat(words));
            assert_eq!(repeated(*b"abcd", 4 * words as u64).finalize(), expected);
        }
    }
}
