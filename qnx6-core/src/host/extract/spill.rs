//! Keeps what was read of an image in a scratch file, for a volume that takes several batches.
//!
//! Each batch may cross the whole image, and would unpack most chunks again for a file or an inode
//! in each. This only changes where bytes come from: every page in the scratch file has a checksum,
//! and one that is absent or wrong is read from the image.

use std::io;
use std::sync::{Arc, Mutex};

use super::batch::MOST_STEPS;
use crate::Files;
use crate::bytes::{lock, to_usize};
use crate::count::Budget;
use crate::device::Device;
use crate::platform::{self, Scratch};
use crate::span::Span;

/// A page is read from the scratch file at a time, and a stretch from the image.
const PAGE_SHIFT: u32 = 12;
const STRETCH_SHIFT: u32 = 16;
const PAGE: usize = 1 << PAGE_SHIFT;
const STRETCH: u64 = 1 << STRETCH_SHIFT;
/// A page and its CRC-32. The CRC of zeros is not zero, so a hole is never taken for a page.
const RECORD: usize = PAGE + 4;
/// A read of this size covers whole chunks, which are not needed again.
const LARGE_READ: usize = 256 << 10;
/// What a file may take in the destination beyond its bytes.
const FILE_OVERHEAD_SHIFT: u32 = 13;

/// The device of a filesystem, read through a scratch file if that helps and leaves the output
/// enough room.
pub(super) fn spilling(files: &Files, create: impl FnOnce() -> Option<Scratch>) -> Arc<dyn Device> {
    let (usage, device) = (files.usage(), Arc::clone(files.filesystem().device()));
    let count = usage.inodes.saturating_sub(usage.free_inodes);
    let is_mapped = device.lend(0, 1).is_some();
    let Some(scratch) = (to_usize(count) > MOST_STEPS && !is_mapped).then(create).flatten() else {
        return device;
    };
    let output = usage.used_bytes().saturating_add(count << FILE_OVERHEAD_SHIFT);
    Arc::new(Spilling::new(device, scratch.file, scratch.room.saturating_sub(output) / 2))
}

struct Spilling {
    device: Arc<dyn Device>,
    scratch: std::fs::File,
    /// Any failure turns the scratch file off, so that a failing medium gets no extra reads.
    room: Mutex<Budget>,
}

/// Where the records of the pages that hold a span lie in the scratch file.
fn records_of(span: Span) -> Option<Span> {
    let first = span.start() >> PAGE_SHIFT;
    let end = span.end().div_ceil(PAGE as u64);
    Some(Span::between(first.checked_mul(RECORD as u64)?, end.checked_mul(RECORD as u64)?))
}

fn checksum(page: &[u8]) -> [u8; 4] {
    crc32fast::hash(page).to_le_bytes()
}

impl Spilling {
    fn new(device: Arc<dyn Device>, scratch: std::fs::File, room: u64) -> Self {
        Self { device, scratch, room: Mutex::new(Budget::new(room)) }
    }

    /// Fills `buf` with a piece of one stretch, if all of its pages were kept.
    fn recall(&self, buf: &mut [u8], piece: Span) -> Option<()> {
        let place = records_of(piece)?;
        let mut records = vec![0; to_usize(place.len())];
        platform::read_exact_at(&self.scratch, &mut records, place.start()).ok()?;
        let mut pages = Span::between(piece.start() >> PAGE_SHIFT << PAGE_SHIFT, u64::MAX);
        records.chunks_exact(RECORD).try_for_each(|record| {
            let (page, sum) = record.split_at(PAGE);
            (sum == checksum(page)).then(|| piece.copy(buf, pages.take(PAGE as u64), page))
        })
    }

    /// Fills `buf` with a piece of one stretch, and keeps the whole stretch.
    fn fetch(&self, buf: &mut [u8], piece: Span) -> Option<()> {
        let start = piece.start() >> STRETCH_SHIFT << STRETCH_SHIFT;
        let stretch = Span::new(start, STRETCH).filter(|span| span.end() <= self.size())?;
        let place = records_of(stretch).filter(|place| lock(&self.room).spend(place.len()))?;
        let mut bytes = vec![0; to_usize(STRETCH)];
        let kept = self.device.read_exact_at(&mut bytes, start).and_then(|()| {
            let mut records = Vec::with_capacity(to_usize(place.len()));
            for page in bytes.chunks(PAGE) {
                records.extend_from_slice(page);
                records.extend(checksum(page));
            }
            platform::write_all_at(&self.scratch, &records, place.start())
        });
        if kept.is_err() {
            *lock(&self.room) = Budget::default();
            return None;
        }
        piece.copy(buf, stretch, &bytes);
        Some(())
    }

    fn copy(&self, buf: &mut [u8], offset: u64) -> Option<()> {
        let wanted = Span::new(offset, buf.len() as u64).filter(|_| buf.len() < LARGE_READ)?;
        wanted.pieces(STRETCH_SHIFT).try_for_each(|piece| {
            let buf = buf.get_mut(wanted.place_of(piece))?;
            self.recall(buf, piece).or_else(|| self.fetch(buf, piece))
        })
    }
}

impl Device for Spilling {
    fn size(&self) -> u64 {
        self.device.size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.copy(buf, offset).map_or_else(|| self.device.read_exact_at(buf, offset), Ok)
    }

    fn origin(&self) -> u64 {
        self.device.origin()
    }

    fn next_data(&self, offset: u64) -> u64 {
        self.device.next_data(offset)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const IMAGE: usize = 5 * STRETCH as usize + 700;

    /// Notes its reads, and fails those that touch `bad`.
    struct Medium {
        image: Vec<u8>,
        bad: u64,
        reads: Mutex<Vec<usize>>,
    }

    impl Device for Medium {
        fn size(&self) -> u64 {
            self.image.size()
        }

        fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
            lock(&self.reads).push(buf.len());
            if Span::new(offset, buf.len() as u64).unwrap().contains(self.bad) {
                return Err(io::Error::other("bad sector"));
            }
            self.image.read_exact_at(buf, offset)
        }
    }

    fn over_medium(bad: u64, room: u64) -> (Arc<Medium>, Spilling) {
        let image = (0..IMAGE).map(|offset| (offset % 251) as u8).collect();
        let medium = Arc::new(Medium { image, bad, reads: Mutex::default() });
        (medium.clone(), Spilling::new(medium, tempfile::tempfile().unwrap(), room))
    }

    /// Reads all over the image, from its end to its start. Returns how many stretches were fetched.
    fn compare(medium: &Medium, spilling: &Spilling) -> usize {
        for (back, len) in (0..IMAGE).step_by(997).zip([1, 100, 9000, 70_000].repeat(999)) {
            let offset = (IMAGE - back - 1) as u64;
            let (mut ours, mut right) = (vec![0x55; len], vec![0; len]);
            let is_read = spilling.read_exact_at(&mut ours, offset).is_ok();
            let is_readable = medium.image.read_exact_at(&mut right, offset).is_ok()
                && !Span::new(offset, len as u64).unwrap().contains(medium.bad);
            assert_eq!(is_read, is_readable, "at {offset}");
            assert!(!is_read || ours == right, "at {offset}");
        }
        lock(&medium.reads).drain(..).filter(|&len| len as u64 == STRETCH).count()
    }

    #[test]
    fn each_stretch_is_read_once() {
        let (medium, spilling) = over_medium(u64::MAX, u64::MAX);
        assert_eq!([compare(&medium, &spilling), compare(&medium, &spilling)], [5, 0]);
    }

    #[test]
    fn a_page_that_changed_in_the_scratch_file_is_read_again() {
        let (medium, spilling) = over_medium(u64::MAX, u64::MAX);
        compare(&medium, &spilling);
        platform::write_all_at(&spilling.scratch, &[0; 2 * RECORD], 0).unwrap();
        platform::write_all_at(&spilling.scratch, &[0xFF], 100_000).unwrap();
        assert_eq!(compare(&medium, &spilling), 2);
    }

    #[test]
    fn no_more_is_kept_than_there_is_room_for() {
        let (medium, spilling) = over_medium(u64::MAX, 3 * STRETCH);
        assert_eq!(compare(&medium, &spilling), 2);
    }

    #[test]
    fn a_bad_sector_fails_only_its_own_reads_and_ends_the_fetching() {
        let (medium, spilling) = over_medium(3 * STRETCH + 5, u64::MAX);
        assert_eq!(compare(&medium, &spilling), 2);
    }
}
