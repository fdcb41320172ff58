//! Random access to a deflate stream, with no copy of its content.
//!
//! One pass over the stream records restart points: copies of the decoder's state. A read decodes
//! from the nearest point before it, or goes on from where an earlier read stopped. Chunks of zeros
//! are only noted, and never decoded again.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use super::deflate::{Cursor, Framing};
use super::input::Input;
use super::{Unpacked, invalid};
use crate::bytes::{is_all, lock};
use crate::container::cache::Cache;
use crate::device::Device;
use crate::progress::Meter;
use crate::span::Span;
use crate::threads;

const CHUNK_SHIFT: u32 = 17;
const CHUNK_BYTES: usize = 1 << CHUNK_SHIFT;
/// A point takes 43 KiB. When there are this many, their spacing is doubled.
const MAX_POINTS: usize = 2048;
const MIN_POINTS: usize = 4;
/// In chunks.
const FIRST_SPACING: u64 = 2;
const MAX_IDLE_CURSORS: usize = 32;

/// A cursor that stands at the start of a chunk.
#[derive(Clone)]
struct Point {
    chunk: u64,
    cursor: Cursor,
}

struct Indexed {
    file: Arc<dyn Device>,
    size: u64,
    points: Vec<Point>,
    /// The runs of chunks that hold anything but zeros.
    data: Vec<Span>,
    /// Where recent reads stopped, oldest first.
    idle: Mutex<VecDeque<Point>>,
    cache: Cache,
}

/// Indexes a stream. Also returns the CRC-32 of a bare stream's content.
///
/// The streams of an archive of `archive_bytes` share the points, each in proportion to its size.
pub(in crate::container) fn unpack(
    file: Arc<dyn Device>,
    archive_bytes: u64,
    framing: Framing,
    cache: Cache,
    meter: &Meter,
) -> (Unpacked, u32) {
    let share = file.size().saturating_mul(MAX_POINTS as u64).checked_div(archive_bytes);
    let max_points = share.map_or(MAX_POINTS, crate::bytes::to_usize).clamp(MIN_POINTS, MAX_POINTS);
    index_within(max_points, file, framing, cache, meter)
}

fn index_within(
    max_points: usize,
    file: Arc<dyn Device>,
    framing: Framing,
    cache: Cache,
    meter: &Meter,
) -> (Unpacked, u32) {
    let mut input = Input::metered(Arc::clone(&file), meter);
    let (points, data, idle) = (Vec::new(), Vec::new(), Mutex::default());
    let mut index = Indexed { file, size: 0, points, data, idle, cache };
    let (mut cursor, mut buffer) = (Cursor::new(framing), Vec::new());
    let (mut spacing, mut fault) = (FIRST_SPACING, None);
    while !cursor.is_at_end() && fault.is_none() {
        let chunk = index.size >> CHUNK_SHIFT;
        let is_due =
            index.points.last().is_none_or(|last| chunk >= last.chunk.saturating_add(spacing));
        let point = is_due.then(|| Point { chunk, cursor: cursor.clone() });
        let (bytes, outcome) = cursor.decode(&mut input, CHUNK_BYTES, &mut buffer);
        fault = outcome.err();
        index.size = index.size.saturating_add(bytes.len() as u64);
        if !is_all(bytes, 0) {
            Span::between(chunk, chunk.saturating_add(1)).append_to(&mut index.data, 0);
            index.points.extend(point);
        }
        while index.points.len() > max_points {
            spacing = spacing.saturating_mul(2);
            index.points.dedup_by(|next, kept| next.chunk < kept.chunk.saturating_add(spacing));
        }
    }
    (Unpacked::new(Arc::new(index), fault), cursor.crc())
}

impl Indexed {
    fn span_of(&self, chunk: u64) -> Span {
        Span::between(chunk << CHUNK_SHIFT, self.size).first(CHUNK_BYTES as u64)
    }

    /// The first chunk at or after this one that holds anything but zeros.
    fn next_with_data(&self, chunk: u64) -> Option<u64> {
        let run = self.data.get(self.data.partition_point(|run| run.end() <= chunk))?;
        Some(run.start().max(chunk))
    }

    fn has_data(&self, chunk: u64) -> bool {
        self.next_with_data(chunk) == Some(chunk)
    }

    fn point_before(&self, chunk: u64) -> Option<&Point> {
        self.points.get(self.points.partition_point(|point| point.chunk <= chunk).checked_sub(1)?)
    }

    /// The cursor from which a chunk is reached with the least work.
    fn nearest(&self, chunk: u64) -> Option<Point> {
        let point = self.point_before(chunk)?;
        let mut idle = lock(&self.idle);
        let usable =
            idle.iter().enumerate().filter(|(_, idle)| (point.chunk..=chunk).contains(&idle.chunk));
        match usable.max_by_key(|(_, idle)| idle.chunk) {
            Some((position, _)) => idle.remove(position),
            None => Some(point.clone()),
        }
    }

    fn decode(&self, wanted: u64) -> io::Result<Vec<u8>> {
        let changed = || invalid("the compressed file has changed since it was opened");
        let Point { chunk: first, mut cursor } = self.nearest(wanted).ok_or_else(changed)?;
        let mut input = Input::at(Arc::clone(&self.file), cursor.input_offset);
        let mut buffer = Vec::new();
        for _ in first..wanted {
            cursor.decode(&mut input, CHUNK_BYTES, &mut buffer).1?;
        }
        let (bytes, outcome) = cursor.decode(&mut input, CHUNK_BYTES, &mut buffer);
        let span = self.span_of(wanted);
        if span.end() < self.size {
            outcome?;
            let mut idle = lock(&self.idle);
            if idle.len() >= MAX_IDLE_CURSORS {
                idle.pop_front();
            }
            idle.push_back(Point { chunk: wanted.saturating_add(1), cursor });
        }
        // A fault right after the last chunk was reported when the stream was indexed.
        if bytes.len() as u64 == span.len() { Ok(bytes.to_vec()) } else { Err(changed()) }
    }

    fn chunk(&self, chunk: u64) -> io::Result<Arc<Vec<u8>>> {
        self.cache.get(chunk, || self.decode(chunk))
    }
}

impl Device for Indexed {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let wanted = Span::inside(self.size, offset, buf.len() as u64)?;
        for piece in wanted.pieces(CHUNK_SHIFT) {
            let chunk = piece.start() >> CHUNK_SHIFT;
            if self.has_data(chunk) {
                wanted.copy(buf, self.span_of(chunk), &self.chunk(chunk)?);
            } else if let Some(zeros) = buf.get_mut(wanted.place_of(piece)) {
                zeros.fill(0);
            }
        }
        Ok(())
    }

    fn next_data(&self, offset: u64) -> u64 {
        let found = self.next_with_data(offset >> CHUNK_SHIFT);
        found.map_or(self.size, |chunk| chunk << CHUNK_SHIFT).max(offset)
    }

    fn prefetch(&self, ranges: &[Range<u64>]) {
        let spans = ranges.iter().map(|range| Span::from(range.clone()).before(self.size));
        let pieces = spans.flat_map(|span| span.pieces(CHUNK_SHIFT));
        let most = crate::bytes::to_usize(self.cache.budget() >> 1 >> CHUNK_SHIFT);
        let mut chunks = Vec::new();
        for chunk in pieces.map(|piece| piece.start() >> CHUNK_SHIFT) {
            if chunks.len() >= most {
                break;
            } else if !chunks.contains(&chunk) {
                chunks.push(chunk);
            }
        }
        chunks.retain(|&chunk| self.has_data(chunk) && !self.cache.contains(chunk));
        chunks.sort_unstable();
        // The chunks that follow one point are decoded in order, by one thread.
        let start = |chunk: &u64| self.point_before(*chunk).map(|point| point.chunk);
        let groups: Vec<&[u64]> = chunks.chunk_by(|one, next| start(one) == start(next)).collect();
        threads::for_each(groups, |group| group.iter().for_each(|&chunk| drop(self.chunk(chunk))));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_in_any_order_give_the_same_bytes_however_few_points_are_kept() {
        // Every third run of 300,000 bytes is zeros.
        let byte =
            |at: u32| if at / 300_000 % 3 == 1 { 0 } else { (at.wrapping_mul(at) >> 9) as u8 };
        let content: Vec<u8> = (0..3_000_001).map(byte).collect();
        let packed = Arc::new(miniz_oxide::deflate::compress_to_vec(&content, 1));
        for max_points in [1, 3, MAX_POINTS] {
            let (unpacked, crc) = index_within(
                max_points,
                packed.clone(),
                Framing::Bare,
                Cache::new(0),
                &Meter::default(),
            );
            assert_eq!((unpacked.device.size(), crc), (3_000_001, crc32fast::hash(&content)));
            assert!(unpacked.damage.is_none());
            for start in (0..15).map(|step| step * 7 % 15 * 200_000) {
                let mut bytes = vec![1; 200_001];
                unpacked.device.read_exact_at(&mut bytes, start as u64).unwrap();
                assert!(bytes == content[start..][..200_001], "{max_points} points, at {start}");
            }
        }
    }
}
