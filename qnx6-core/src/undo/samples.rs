//! Chooses the parts of an image whose checksums tie an undo file to it.

use super::image::{PIECE_SHIFT, pieces_with_data};
use crate::device::Device;
use crate::span::Span;

/// An image with up to so many pieces of data, 1 GiB, is sampled whole.
const MOST_PIECES: usize = 1024;
const SAMPLES: u64 = 256;
const SAMPLE_BYTES: u64 = 64 << 10;

pub(super) struct Samples {
    pub ranges: Vec<Span>,
    /// Whether the rest of the image is zeros.
    pub is_all: bool,
}

impl Samples {
    /// A small image is sampled completely. In a larger one, the samples cover both ends of the
    /// image and of the volume, where any later commit would show, and places all over the volume.
    pub fn choose(device: &dyn Device, volume: Span) -> Self {
        let whole = Span::between(0, device.size());
        let mut pieces = pieces_with_data(device, whole);
        let ranges: Vec<Span> = pieces.by_ref().take(MOST_PIECES).collect();
        if pieces.next().is_none() {
            return Self { ranges, is_all: true };
        }
        let volume = volume.intersection(whole);
        let ends = [whole, volume]
            .into_iter()
            .flat_map(|span| [span.first(1 << PIECE_SHIFT), span.last_part(1 << PIECE_SHIFT)]);
        let mut rest = volume;
        let samples = (0..SAMPLES).map(|_| rest.take(volume.len() / SAMPLES).first(SAMPLE_BYTES));
        Self { ranges: ends.chain(samples).collect(), is_all: false }
    }
}
