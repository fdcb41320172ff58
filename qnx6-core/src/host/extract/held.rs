//! The content of some small files, read in disk order and in few reads.
//!
//! It holds only what was read without an error. A file that is not wholly in it is read in the
//! usual way, which finds and reports the damage.

use std::sync::Arc;

use crate::bytes::to_usize;
use crate::device::Device;
use crate::fs::Location;
use crate::span::Span;
use crate::{File, threads};

/// A larger file is not worth holding: it takes few reads anyway.
pub(super) const LARGEST_HELD: u64 = 1 << 20;
/// Reading across a gap of this size is cheaper than a further read.
const LARGEST_GAP: u64 = 16 << 10;
const LARGEST_READ: u64 = 1 << 20;

#[derive(Default)]
pub(super) struct Held {
    device: Option<Arc<dyn Device>>,
    /// In order and apart.
    reads: Vec<Read>,
}

struct Read {
    span: Span,
    /// Empty if the read failed.
    bytes: Vec<u8>,
}

fn device_of(file: &File) -> &Arc<dyn Device> {
    file.files.filesystem().device()
}

/// Whether the image is in memory or mapped, so that reading ahead would only add a copy.
pub(super) fn is_lent(file: &File) -> bool {
    device_of(file).lend(0, 1).is_some()
}

/// The addresses of a small file's bytes, if all of them are stored.
fn addresses(file: &File) -> Option<Vec<Span>> {
    let (mut rest, mut spans) =
        (Some(file.bytes()).filter(|bytes| bytes.len() <= LARGEST_HELD)?, Vec::new());
    while !rest.is_empty() {
        let (bytes, Location::Stored(address)) = file.locate(rest) else { return None };
        spans.push(Span::new(address, bytes.len())?);
        rest = rest.after(bytes.end());
    }
    Some(spans)
}

impl Held {
    /// It takes at most twice the memory of the files.
    pub fn load<'a>(files: impl Iterator<Item = &'a File>) -> Self {
        let mut files = files.peekable();
        let Some(device) = files.peek().filter(|file| !is_lent(file)).map(|file| device_of(file))
        else {
            return Self::default();
        };
        let on_device = files.filter(|file| Arc::ptr_eq(device_of(file), device));
        let spans = join(on_device.filter_map(addresses).flatten().collect());
        let mut reads: Vec<Read> =
            spans.into_iter().map(|span| Read { span, bytes: Vec::new() }).collect();
        threads::for_each(&mut reads, |read| {
            let mut bytes = vec![0; to_usize(read.span.len())];
            if device.read_exact_at(&mut bytes, read.span.start()).is_ok() {
                read.bytes = bytes;
            }
        });
        Self { device: Some(Arc::clone(device)), reads }
    }

    /// All of a file, in its pieces.
    pub fn content(&self, file: &File) -> Option<Vec<&[u8]>> {
        self.device.as_ref().filter(|device| Arc::ptr_eq(device, device_of(file)))?;
        addresses(file)?.into_iter().map(|span| self.bytes(span)).collect()
    }

    fn bytes(&self, span: Span) -> Option<&[u8]> {
        let index = self.reads.partition_point(|read| read.span.end() < span.end());
        let read = self.reads.get(index).filter(|read| read.span.contains(span.start()))?;
        read.bytes.get(read.span.place_of(span))
    }
}

/// Sorts spans and joins neighbours. The gaps that it takes in add up to no more than the spans.
fn join(mut spans: Vec<Span>) -> Vec<Span> {
    spans.sort_unstable();
    let mut gap_room: u64 = spans.iter().map(|span| span.len()).sum();
    spans.dedup_by(|next, last| {
        let gap = next.start().saturating_sub(last.end());
        let both = Span::between(last.start(), last.end().max(next.end()));
        let is_near = gap <= LARGEST_GAP.min(gap_room) && both.len() <= LARGEST_READ;
        let is_joined = is_near || last.overlaps(*next);
        if is_joined {
            gap_room = gap_room.saturating_sub(gap);
            *last = both;
        }
        is_joined
    });
    spans
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbours_are_joined_while_the_gaps_stay_small() {
        let spans = [30..40, 0..10, 12..20, 15..18, 90..91].map(Span::from);
        assert_eq!(join(spans.into()), [0..40, 90..91].map(Span::from));
    }
}
