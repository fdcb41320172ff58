//! Decompresses one unit.
//!
//! A unit comes out whole or not at all, with any checksum of its stream verified. No stream is
//! followed past twice the unit's size, or given more room than the unit needs.

use std::io::{self, BufRead, BufReader, Read};
use std::ops::RangeInclusive;
use std::sync::Mutex;

use flate2::{Decompress, FlushDecompress, Status};

use super::grid::{Grid, Unit};
use super::stored::damaged;
use crate::bytes::{lock, to_usize};
use crate::device::Device;
use crate::span::Span;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Codec {
    /// Deflate without a header or a checksum. It need not end with the unit.
    Deflate,
    Zlib,
    #[cfg(feature = "qcow2")]
    Zstd,
}

/// The compressed bytes of a unit.
struct Stream<'a> {
    file: &'a dyn Device,
    left: Span,
}

impl Read for Stream<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let piece = self.left.first(buf.len() as u64);
        let (target, _rest) = buf.split_at_mut(to_usize(piece.len()));
        if !target.is_empty() {
            self.file.read_exact_at(target, piece.start())?;
        }
        self.left = self.left.skip(piece.len());
        Ok(target.len())
    }
}

/// Unpacks the stream that starts `stored`. It may fill a short last unit up to the usual size.
pub(super) fn unpack(
    file: &dyn Device,
    stored: Span,
    codec: Codec,
    grid: Grid,
    unit: Unit,
) -> io::Result<Vec<u8>> {
    // Incompressible data grows only a little, so a stream of twice the size is corrupt.
    let most_stored = grid.unit_size().max(512) << 1;
    let left = stored.before(file.size()).first(most_stored);
    let stream =
        BufReader::with_capacity(to_usize(left.len().min(64 << 10)), Stream { file, left });
    let lengths = to_usize(unit.span.len())..=to_usize(grid.unit_size());
    match codec {
        Codec::Deflate | Codec::Zlib => inflate(stream, codec, lengths),
        #[cfg(feature = "qcow2")]
        Codec::Zstd => unzstd(stream, lengths),
    }
}

fn bad_stream() -> io::Error {
    damaged("the container's compressed data is damaged or cut short")
}

/// Inflaters are reused, because an aligned allocation for each unit fragments glibc's heap.
static IDLE_INFLATERS: Mutex<Vec<Decompress>> = Mutex::new(Vec::new());

fn inflate(
    stream: impl BufRead,
    codec: Codec,
    lengths: RangeInclusive<usize>,
) -> io::Result<Vec<u8>> {
    let idle = lock(&IDLE_INFLATERS).pop();
    let mut inflater = idle.unwrap_or_else(|| Decompress::new(true));
    inflater.reset(codec == Codec::Zlib);
    let unit = inflate_with(&mut inflater, stream, codec, lengths);
    lock(&IDLE_INFLATERS).push(inflater);
    unit
}

fn inflate_with(
    inflater: &mut Decompress,
    mut stream: impl BufRead,
    codec: Codec,
    lengths: RangeInclusive<usize>,
) -> io::Result<Vec<u8>> {
    let most = *lengths.end();
    // With a spare byte, a zlib stream can go on to its checksum once the unit is full.
    #[expect(clippy::arithmetic_side_effects, reason = "a unit has at most 2^24 bytes")]
    let mut out = vec![0; most + usize::from(codec == Codec::Zlib)];
    loop {
        let (read_before, filled_before) = (inflater.total_in(), to_usize(inflater.total_out()));
        let room = out.get_mut(filled_before..).ok_or_else(bad_stream)?;
        let status = inflater.decompress(stream.fill_buf()?, room, FlushDecompress::None);
        let read = inflater.total_in().checked_sub(read_before).ok_or_else(bad_stream)?;
        stream.consume(to_usize(read));
        let filled = to_usize(inflater.total_out());
        match status {
            Ok(Status::StreamEnd) if lengths.contains(&filled) => {
                out.truncate(filled);
                return Ok(out);
            }
            Ok(_) if codec == Codec::Deflate && filled == most => return Ok(out),
            Ok(Status::Ok) if read > 0 || filled > filled_before => {}
            _ => return Err(bad_stream()),
        }
    }
}

/// Unpacks frames until the unit is full.
#[cfg(feature = "qcow2")]
fn unzstd(mut stream: impl Read, lengths: RangeInclusive<usize>) -> io::Result<Vec<u8>> {
    use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

    let failed = |error| damaged(&format!("{}: {error}", bad_stream()));
    let mut out = Vec::new();
    while out.len() < *lengths.start() {
        let mut frame = FrameDecoder::new();
        frame.init(&mut stream).map_err(failed)?;
        while !frame.is_finished() {
            // The decoder says how much it holds only at the end. It stops early if that is too
            // much, or if a last, empty block follows the unit's bytes.
            let is_first_try = frame.blocks_decoded() == 0;
            let step = if is_first_try {
                BlockDecodingStrategy::UptoBytes(*lengths.end())
            } else {
                BlockDecodingStrategy::UptoBlocks(1)
            };
            let is_finished = frame.decode_blocks(&mut stream, step).map_err(failed)?;
            if !is_first_try && !is_finished {
                return Err(bad_stream());
            }
        }
        frame.collect_to_writer(&mut out)?;
        let stated_sum = frame.get_checksum_from_data();
        if stated_sum.is_some() && stated_sum != frame.get_calculated_checksum() {
            return Err(bad_stream());
        }
    }
    if lengths.contains(&out.len()) { Ok(out) } else { Err(bad_stream()) }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn unpacked(stream: Vec<u8>, codec: Codec) -> io::Result<Vec<u8>> {
        let grid = Grid::new(1024, 512).unwrap();
        unpack(&stream, Span::between(0, u64::MAX), codec, grid, grid.unit_at(0))
    }

    fn zlib(len: usize) -> Vec<u8> {
        let mut encoder = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(&vec![7; len]).unwrap();
        encoder.finish().unwrap()
    }

    #[test]
    fn a_zlib_stream_must_be_as_long_as_its_unit() {
        assert_eq!(unpacked(zlib(512), Codec::Zlib).unwrap(), [7; 512]);
        assert!(unpacked(zlib(511), Codec::Zlib).is_err());
        assert!(unpacked(zlib(513), Codec::Zlib).is_err());
    }

    #[test]
    fn a_stream_cannot_refer_to_the_one_before_it() {
        // 512 sevens, as zlib packs them with a dictionary of sevens.
        let looks_back = vec![27, 5, 35, 27, 0, 0];
        for _ in 0..100 {
            assert_eq!(unpacked(zlib(512), Codec::Zlib).unwrap(), [7; 512]);
            assert!(unpacked(looks_back.clone(), Codec::Deflate).is_err());
        }
    }

    #[test]
    fn a_zlib_stream_without_its_checksum_is_refused() {
        let mut stream = zlib(512);
        stream.pop();
        assert!(unpacked(stream, Codec::Zlib).is_err());
    }

    #[cfg(feature = "qcow2")]
    fn zstd(len: usize) -> Vec<u8> {
        use ruzstd::encoding::{CompressionLevel, compress_to_vec};
        compress_to_vec(&vec![7; len][..], CompressionLevel::Fastest)
    }

    #[test]
    #[cfg(feature = "qcow2")]
    fn zstd_frames_must_add_up_to_their_unit() {
        assert_eq!(unpacked([zstd(500), zstd(12)].concat(), Codec::Zstd).unwrap(), [7; 512]);
        assert!(unpacked(zstd(511), Codec::Zstd).is_err());
        assert!(unpacked(zstd(1 << 20), Codec::Zstd).is_err());
    }

    #[test]
    #[cfg(feature = "qcow2")]
    fn a_zstd_checksum_is_verified() {
        let mut stream = zstd(512);
        *stream.last_mut().unwrap() ^= 1;
        assert!(unpacked(stream, Codec::Zstd).is_err());
    }
}
