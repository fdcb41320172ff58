//! Expert Witness (E01) images, in one segment or several. Every checksum on the way is verified.

mod segment;

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex};

use super::Opened;
use super::folder::Folder;
use super::units::{self, Unit, UnitDevice, Units};
use crate::bytes::{lock, to_usize};
use crate::device::{Device, FileDevice};
use crate::{ByteOrder, Error, Result};
use segment::{Media, Segment, Table};

const COMPRESSED: u32 = 1 << 31;

/// A table, and the chunks of the disk that it stands for.
struct Placed {
    chunks: Range<u64>,
    segment: Arc<Segment>,
    table: Table,
}

/// A table's first chunk and its entries, or `None` for those if it is damaged.
type Loaded = (u64, Option<Arc<Vec<u32>>>);

struct Chunks {
    media: Media,
    tables: Vec<Placed>,
    /// Byte ranges, in order and apart.
    bad: Vec<Range<u64>>,
    loaded: Mutex<Vec<Loaded>>,
}

pub(super) fn open(path: &Path, given: FileDevice) -> Result<Opened> {
    let folder = Folder::of(path)?;
    let mut segments = BTreeMap::new();
    segments.insert(segment::number(&given).unwrap_or(1), Segment::read(given));
    for (name, extension) in folder.relatives()? {
        if is_segment_extension(&extension)
            && let Some(file) = folder.open(&name)?
            && let Some(number) = segment::number(&file)
        {
            segments.entry(number).or_insert_with(|| Segment::read(file));
        }
    }
    let Some(media) = segments.values().find_map(|segment| segment.media.clone()) else {
        fail!(
            Corrupt,
            "the E01 image has no sound volume section; is its first segment in the folder?"
        );
    };
    let mut warnings = Vec::new();
    segments.retain(|number, segment| {
        let is_ours = segment.media.as_ref().is_none_or(|it| *it == media);
        warnings.extend(
            (!is_ours).then(|| error!(Corrupt, "E01 segment {number} is of another image")),
        );
        is_ours
    });
    let bad = bad_ranges(&media, segments.values(), &mut warnings);
    let tables = place(&media, segments, &mut warnings);
    let (size, chunk_size) = (media.size, media.chunk_size);
    let device =
        UnitDevice::new(Chunks { media, tables, bad, loaded: Mutex::default() }, size, chunk_size);
    Ok(Opened {
        device: Arc::new(device.map_err(|it| it.within("the E01 image"))?),
        format: "ewf",
        warnings,
    })
}

/// `E01` to `E99`, then `EAA` and on; `s01` likewise.
fn is_segment_extension(extension: &str) -> bool {
    matches!(
        extension.as_bytes(),
        [b'E' | b'e' | b'S' | b's', b'0'..=b'9', b'0'..=b'9']
            | [b'E'..=b'Z', b'A'..=b'Z', b'A'..=b'Z']
            | [b'e' | b's', b'a'..=b'z', b'a'..=b'z']
    )
}

fn bad_ranges<'a>(
    media: &Media,
    segments: impl Iterator<Item = &'a Segment>,
    warnings: &mut Vec<Error>,
) -> Vec<Range<u64>> {
    let bytes = |sectors: u64| sectors.saturating_mul(media.sector_size);
    let mut ranges: Vec<_> =
        segments.flat_map(|it| &it.bad_sectors).map(|it| bytes(it.start)..bytes(it.end)).collect();
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|next, last| {
        let touches = next.start <= last.end;
        if touches {
            last.end = last.end.max(next.end);
        }
        touches
    });
    if let Some(first) = ranges.first() {
        let (count, offset) = (ranges.len(), first.start);
        warnings.push(error!(
            Unreadable,
            "the acquisition could not read {count} ranges, the first at offset {offset}"
        ));
    }
    ranges
}

/// Counts chunks forward from the first segment to the first gap, and back from the last segment
/// to the last gap. What lies between two gaps has no known place.
fn place(
    media: &Media,
    segments: BTreeMap<u64, Segment>,
    warnings: &mut Vec<Error>,
) -> Vec<Placed> {
    let total = media
        .size
        .checked_div(media.chunk_size)
        .map_or(0, |_| media.size.div_ceil(media.chunk_size));
    let mut segments: BTreeMap<u64, Arc<Segment>> =
        segments.into_iter().map(|(n, it)| (n, Arc::new(it))).collect();
    let (mut placed, mut front) = (Vec::new(), 0u64);
    for number in 1..=u64::MAX {
        let Some(segment) = segments.remove(&number) else {
            warnings.push(error!(Unreadable, "E01 segment {number} is missing"));
            break;
        };
        for table in segment.tables.iter().cloned() {
            let chunks = front..front.saturating_add(table.count.into());
            front = chunks.end;
            placed.push(Placed { chunks, segment: Arc::clone(&segment), table });
        }
        if let Some(fault) = segment.fault.clone() {
            warnings.push(fault.within(format_args!("E01 segment {number}")));
            break;
        } else if segment.is_last {
            let short = (front < total)
                .then(|| error!(Corrupt, "the E01 image has {front} of its {total} chunks"));
            warnings.extend(short);
            return placed;
        }
    }
    let (mut back, last) =
        (total, segments.iter().find(|(_, it)| it.is_last).map_or(0, |(number, _)| *number));
    for segment in
        (1..=last).rev().map_while(|number| segments.get(&number).filter(|it| it.fault.is_none()))
    {
        for table in segment.tables.iter().rev().cloned() {
            let chunks = back.saturating_sub(table.count.into())..back;
            back = chunks.start;
            if chunks.start >= front
                && chunks.end.saturating_sub(chunks.start) == table.count.into()
            {
                placed.push(Placed { chunks, segment: Arc::clone(segment), table });
            }
        }
    }
    placed.sort_by_key(|it| (it.chunks.start, it.chunks.end));
    placed
}

impl Chunks {
    fn load(&self, placed: &Placed) -> Option<Vec<u32>> {
        let (file, table) = (&placed.segment.file, &placed.table);
        let len = to_usize(table.count) << 2;
        let raw =
            table.copies.iter().find_map(|&offset| segment::summed(file, offset, len)).or_else(
                || {
                    let mut raw = vec![0; if self.media.is_smart { len } else { return None }];
                    file.read_exact_at(&mut raw, *table.copies.first()?).ok().map(|()| raw)
                },
            )?;
        let entries: Vec<u32> = ByteOrder::Little.pointers(&raw, 0).collect();
        // Chunks that repeat would let a few bytes stand for a huge disk.
        let offsets =
            || entries.iter().map(|entry| table.base.saturating_add((entry & !COMPRESSED).into()));
        let is_sound =
            offsets().is_sorted_by(|a, b| a < b) && offsets().all(|it| table.bounds.contains(&it));
        is_sound.then_some(entries)
    }

    /// The file and offset of a chunk, and whether it is compressed.
    fn locate(&self, index: u64) -> io::Result<(&FileDevice, u64, bool)> {
        let placed = self.tables.get(self.tables.partition_point(|it| it.chunks.end <= index));
        let placed = placed
            .filter(|it| it.chunks.contains(&index))
            .ok_or_else(|| units::bad("its segment is missing"))?;
        let mut loaded = lock(&self.loaded);
        let entries = match loaded.iter().find(|it| it.0 == placed.chunks.start) {
            Some((_, entries)) => entries.clone(),
            None => {
                let entries = self.load(placed).map(Arc::new);
                loaded.truncate(7);
                loaded.insert(0, (placed.chunks.start, entries.clone()));
                entries
            }
        };
        let entry = entries
            .and_then(|it| it.get(to_usize(index.saturating_sub(placed.chunks.start))).copied());
        let entry = entry.ok_or_else(|| units::bad("the E01 table of chunks is damaged"))?;
        let offset = placed.table.base.saturating_add((entry & !COMPRESSED).into());
        Ok((&placed.segment.file, offset, entry & COMPRESSED != 0))
    }
}

impl Units for Chunks {
    fn find(&self, _index: u64) -> io::Result<Unit<'_>> {
        // Even a chunk that is not compressed has a checksum to verify.
        Ok(Unit::Packed(0))
    }

    fn unpack(&self, index: u64, _offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let (file, offset, is_compressed) = self.locate(index)?;
        let whole = to_usize(self.media.chunk_size);
        if is_compressed {
            return units::inflate(file, offset, true, len, whole);
        }
        let chunk =
            segment::summed(file, offset, len).or_else(|| segment::summed(file, offset, whole));
        chunk.ok_or_else(|| units::bad("the E01 chunk fails its checksum"))
    }

    fn check(&self, offset: u64, len: usize) -> io::Result<()> {
        match self.bad.get(self.bad.partition_point(|range| range.end <= offset)) {
            Some(range) if range.start < offset.saturating_add(len as u64) => {
                Err(units::bad("the acquisition could not read this sector"))
            }
            _ => Ok(()),
        }
    }
}
