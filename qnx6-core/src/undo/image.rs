//! Reads the image that is being recorded or restored.

use crate::bytes::{prefix_mut, to_usize};
use crate::device::{Device, read_twice};
use crate::span::Span;
use crate::{Error, Result};

/// The base-2 logarithm of the bytes that are handled at once.
pub(super) const PIECE_SHIFT: u32 = 20;

/// Replaces the bytes of a sector that could not be read. Zeros would look like real content.
const FILLER: &[u8; 16] = b"UNREADABLESECTOR";

/// What an image holds in a range, with zeros after its end.
pub(super) fn read_image(device: &dyn Device, bytes: Span) -> Result<Vec<u8>> {
    let mut content = vec![0; to_usize(bytes.len())];
    let held = bytes.before(device.size());
    if !held.is_empty() {
        let failed = |error| {
            Error::io(format_args!("cannot read the image at offset {:#x}", held.start()), error)
        };
        read_twice(device, prefix_mut(&mut content, held.len()), held.start()).map_err(failed)?;
    }
    Ok(content)
}

/// Like [`read_image`], but an unreadable sector becomes [`FILLER`] if `is_tolerated` says so.
pub(super) fn salvage_image(
    device: &dyn Device,
    bytes: Span,
    mut is_tolerated: impl FnMut(Span) -> bool,
) -> Result<Vec<u8>> {
    read_image(device, bytes).or_else(|_| {
        let mut content = Vec::new();
        for sector in bytes.pieces(9) {
            content.extend(match read_image(device, sector) {
                Err(_) if is_tolerated(sector) => filler(sector),
                read => read?,
            });
        }
        Ok(content)
    })
}

pub(super) fn filler(bytes: Span) -> Vec<u8> {
    let phase = to_usize(bytes.start() % 16);
    FILLER.iter().copied().cycle().skip(phase).take(to_usize(bytes.len())).collect()
}

/// The pieces of a range of an image that may hold anything but zeros.
pub(super) fn pieces_with_data(device: &dyn Device, bytes: Span) -> impl Iterator<Item = Span> {
    let mut rest = bytes.before(device.size());
    std::iter::from_fn(move || {
        rest.last()?;
        let data = Some(device.next_data(rest.start())).filter(|&data| data < rest.end())?;
        let piece = rest.after(data >> PIECE_SHIFT << PIECE_SHIFT).pieces(PIECE_SHIFT).next()?;
        rest = rest.after(piece.end());
        Some(piece)
    })
}
