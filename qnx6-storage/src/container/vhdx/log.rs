//! Replays the log of a VHDX in memory.
//!
//! A writer puts each change to its tables in the log before it makes it, so after a crash the
//! tables are right only with the log applied. The log is a ring of entries. The newest names the
//! oldest that is still needed, and all from there on are applied in order.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use zerocopy::FromBytes;
use zerocopy::little_endian::{U32, U64};

use super::super::stored::{self, cannot_read};
use super::header::{Header, is_sound};
use crate::bytes::to_usize;
use crate::device::Device;
use crate::limits::VHDX_LOG_BYTES;
use crate::span::Span;
use crate::{Error, Result};

const SECTOR: usize = 4096;
const SECTOR_BYTES: u64 = SECTOR as u64;
const SIGNATURE: &[u8; 4] = b"loge";

type Sector = [u8; SECTOR];

#[derive(FromBytes)]
#[repr(C)]
struct EntryHeader {
    _signature_and_checksum: [u8; 8],
    len: U32,
    /// Where in the log the oldest entry lies that must be applied with this one.
    tail: U32,
    sequence: U64,
    descriptors: U32,
    _reserved: U32,
    log_guid: [u8; 16],
    /// The file had at least this size when the entry was written.
    file_size: U64,
    _planned_file_size: U64,
}

#[derive(FromBytes)]
#[repr(C)]
struct Descriptor {
    signature: [u8; 4],
    last_bytes: [u8; 4],
    /// The first bytes of the new sector, or the length of a range of zeros.
    first_bytes_or_len: U64,
    file_offset: U64,
    sequence: U64,
}

/// A new sector of the file, without the bytes that its descriptor holds.
#[derive(FromBytes)]
#[repr(C)]
struct DataSector {
    signature: [u8; 4],
    sequence_high: U32,
    data: [u8; 4084],
    sequence_low: U32,
}

struct Entry {
    header: EntryHeader,
    changes: Vec<Change>,
    /// The sector of the log at which the following entry starts.
    next: usize,
}

enum Change {
    Zeros(Span),
    Sector(Span, Vec<u8>),
}

/// A file as it would be after its log was applied.
struct Replayed {
    file: Arc<dyn Device>,
    /// Sorted and disjoint.
    zeros: Vec<Span>,
    /// By offset. They are newer than any range of `zeros` that they lie in.
    sectors: BTreeMap<u64, (Span, Vec<u8>)>,
}

pub(super) fn replay(
    file: Arc<dyn Device>,
    header: &Header,
    warnings: &mut Vec<Error>,
) -> Result<Arc<dyn Device>> {
    let len = u64::from(header.log_len);
    if header.log_guid == [0; 16] {
        return Ok(file);
    } else if header.log_version.get() != 0 {
        fail!(Unsupported, "its log is of version {}, which is not read", header.log_version);
    } else if len > VHDX_LOG_BYTES {
        fail!(
            LimitExceeded,
            "its log of {len} bytes must be replayed, and the limit is {VHDX_LOG_BYTES}; run `qemu-img check -r all` on a copy"
        );
    }
    let log = stored::bytes(&file, header.log_offset.get(), len).map_err(cannot_read("its log"))?;
    let (ring, _partial_sector) = log.as_chunks();
    let parsed = |start| Some((start, Entry::parse(ring, start, header.log_guid)?));
    let Some(entries) = active_sequence((0..ring.len()).filter_map(parsed).collect()) else {
        warnings.push(error!(
            Corrupt,
            "the VHDX was not closed, and its log cannot be replayed; its latest changes may be missing"
        ));
        return Ok(file);
    };
    if entries.iter().any(|entry| entry.header.file_size.get() > file.size()) {
        warnings.push(error!(Unreadable, "the VHDX is shorter than its log says; it is cut short"));
    }
    Ok(Arc::new(Replayed::new(file, entries.into_iter().flat_map(|entry| entry.changes))))
}

/// The entries to apply, oldest first. `None` if there are none, or one of them is lost.
fn active_sequence(mut by_start: BTreeMap<usize, Entry>) -> Option<Vec<Entry>> {
    let newest = by_start.values().max_by_key(|entry| entry.header.sequence.get())?;
    let last = newest.header.sequence.get();
    let mut entry = by_start.remove(&(to_usize(newest.header.tail) / SECTOR))?;
    let mut entries = Vec::new();
    while entry.header.sequence.get() != last {
        let expected = entry.header.sequence.get().checked_add(1)?;
        let next = by_start.remove(&entry.next).filter(|next| next.header.sequence == expected)?;
        entries.push(std::mem::replace(&mut entry, next));
    }
    entries.push(entry);
    Some(entries)
}

impl Entry {
    /// `None` unless a complete entry of the current log starts at this sector.
    fn parse(ring: &[Sector], start: usize, log_guid: [u8; 16]) -> Option<Self> {
        let first = ring.get(start).filter(|sector| sector.starts_with(SIGNATURE))?;
        let header: EntryHeader = stored::parse(first).ok()?;
        let count = to_usize(header.len) / SECTOR;
        if header.log_guid != log_guid {
            return None;
        }
        // An entry ends before the next one starts, so each sector is looked at only once.
        let (before, after) = ring.split_at_checked(start)?;
        let others = after.iter().chain(before).skip(1);
        let others = others.take_while(|sector| !sector.starts_with(SIGNATURE));
        let sectors: Vec<Sector> = [first].into_iter().chain(others).take(count).copied().collect();
        if sectors.len() != count || !is_sound(sectors.as_flattened(), SIGNATURE) {
            return None;
        }
        let changes = changes(&header, &sectors)?;
        Some(Self { header, changes, next: start.checked_add(count)?.checked_rem(ring.len())? })
    }
}

/// The descriptors follow an entry's header. Their data follows them, from the next sector on.
fn changes(header: &EntryHeader, sectors: &[Sector]) -> Option<Vec<Change>> {
    let len = to_usize(header.descriptors).checked_mul(size_of::<Descriptor>())?;
    let end = len.checked_add(size_of::<EntryHeader>())?;
    let descriptors = sectors.as_flattened().get(size_of::<EntryHeader>()..end)?;
    let mut data_sectors = sectors.iter().skip(end.div_ceil(SECTOR));
    let change = |bytes| {
        let descriptor: Descriptor = stored::parse(bytes).ok()?;
        let offset = descriptor.file_offset.get();
        if descriptor.sequence != header.sequence || !offset.is_multiple_of(SECTOR_BYTES) {
            return None;
        }
        match (&descriptor.signature, descriptor.first_bytes_or_len.get()) {
            (b"zero", len) if len.is_multiple_of(SECTOR_BYTES) => {
                Span::new(offset, len).map(Change::Zeros)
            }
            (b"desc", first_bytes) => {
                let sector: DataSector = stored::parse(data_sectors.next()?).ok()?;
                let sequence =
                    u64::from(sector.sequence_high) << 32 | u64::from(sector.sequence_low);
                let parts = [&first_bytes.to_le_bytes()[..], &sector.data, &descriptor.last_bytes];
                let span = Span::new(offset, SECTOR_BYTES)?;
                (&sector.signature == b"data" && header.sequence == sequence)
                    .then(|| Change::Sector(span, parts.concat()))
            }
            _ => None,
        }
    };
    descriptors.chunks_exact(size_of::<Descriptor>()).map(change).collect()
}

impl Replayed {
    fn new(file: Arc<dyn Device>, changes: impl Iterator<Item = Change>) -> Self {
        let (mut zeros, mut sectors) = (Vec::new(), BTreeMap::new());
        for change in changes {
            match change {
                Change::Sector(span, bytes) => drop(sectors.insert(span.start(), (span, bytes))),
                Change::Zeros(span) => {
                    sectors.extract_if(span.range(), |_, _| true).for_each(drop);
                    zeros.push(span);
                }
            }
        }
        Self { file, zeros: Span::merged(zeros), sectors }
    }
}

impl Device for Replayed {
    fn size(&self) -> u64 {
        self.file.size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let wanted = Span::inside(self.size(), offset, buf.len() as u64)?;
        self.file.read_exact_at(buf, offset)?;
        let first = self.zeros.partition_point(|span| span.end() <= offset);
        for span in self.zeros.iter().skip(first).take_while(|span| span.start() < wanted.end()) {
            buf.get_mut(wanted.place_of(wanted.intersection(*span))).unwrap_or_default().fill(0);
        }
        let first_sector = offset.saturating_sub(offset % SECTOR_BYTES);
        for (_, (span, bytes)) in self.sectors.range(first_sector..wanted.end()) {
            wanted.copy(buf, *span, bytes);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sector(index: u64, fill: u8) -> Change {
        Change::Sector(Span::new(index * 4096, 4096).unwrap(), vec![fill; SECTOR])
    }

    #[test]
    fn the_later_of_two_changes_wins() {
        let zeros = Change::Zeros(Span::between(4096, 3 * 4096));
        let changes = [sector(0, 2), sector(1, 3), zeros, sector(2, 4)];
        let file = Replayed::new(Arc::new(vec![1; 4 * SECTOR]), changes.into_iter());
        let mut bytes = vec![9; 4 * SECTOR - 10];
        file.read_exact_at(&mut bytes, 10).unwrap();
        assert!(bytes == [[2; SECTOR], [0; SECTOR], [4; SECTOR], [1; SECTOR]].concat()[10..]);
    }

    /// The sequence numbers that are applied, given each entry's start, number, tail and successor.
    fn applied(entries: &[(usize, u64, u32, usize)]) -> Option<Vec<u64>> {
        let entry = |&(start, sequence, tail, next): &(usize, u64, u32, usize)| {
            let blank: EntryHeader = stored::parse(&[0; 64]).unwrap();
            let header =
                EntryHeader { sequence: sequence.into(), tail: (tail * 4096).into(), ..blank };
            (start, Entry { header, changes: Vec::new(), next })
        };
        let active = active_sequence(entries.iter().map(entry).collect())?;
        Some(active.iter().map(|entry| entry.header.sequence.get()).collect())
    }

    #[test]
    fn entries_are_applied_from_the_tail_of_the_newest_around_the_ring() {
        assert_eq!(applied(&[(0, 9, 6, 2), (4, 7, 4, 6), (6, 8, 4, 0)]), Some(vec![8, 9]));
        assert_eq!(applied(&[(0, 9, 4, 2), (4, 7, 4, 6)]), None);
    }
}
