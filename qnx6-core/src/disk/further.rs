//! Finds the boot images and QNX4 volumes that no partition starts with.
//!
//! Boot images often follow one another, so the bytes after each are always searched. A deep map
//! has all bytes searched that no filesystem takes.

use super::headers::{self, Header};
use super::piece::OVERLAP;
use super::{Content, Disk, Found, Map, Region, signatures};
use crate::bytes::{prefix_mut, to_usize};
use crate::device::Device;
use crate::ifs::Sign;
use crate::span::Span;
use crate::{Error, ErrorKind, Kind, Remedy, Result, qnx4};

/// How far after a boot image the next one is looked for, unless the map is deep.
const NEXT_IMAGE_BYTES: u64 = 64 << 20;
/// The most headers that are considered, sound or not.
const MOST_HEADERS: usize = 1024;
const PIECE: u64 = 1 << 20;
/// How many pieces a container unpacks at once, on every core.
const PIECES_AHEAD: u64 = 4;
/// So much before a boot image's header may be its preboot code.
const USUAL_PREBOOT: u64 = 4096;

struct Search<'a> {
    disk: &'a Disk,
    found: &'a mut Found,
    is_deep: bool,
    /// The ranges that the map has read already, and in which no header starts.
    headerless: &'a [Span],
    headers: usize,
    /// The first byte since the last filesystem that is neither zero nor erased.
    first_filled: Option<u64>,
}

/// Adds to the filesystems that the map itself has.
pub(super) fn add_to(found: &mut Found, disk: &Disk, map: &Map) {
    let is_deep = map.is_deep();
    let (mut wanted, mut taken) = (Vec::new(), Vec::new());
    for region in map.regions() {
        match (region.kind(), region.content) {
            (Some(Kind::Qnx6), _) => taken.push(region.footprint()),
            (Some(kind), _) => {
                // Without a sound header, nothing tells a filesystem's files from its neighbours.
                let stated = disk.stated_span(region).unwrap_or(region.span());
                taken.push(stated);
                wanted.extend((kind == Kind::Ifs).then(|| region.span()));
            }
            (None, Content::Other(_)) if !region.may_hold_more => taken.push(region.span()),
            _ => {}
        }
    }
    let whole = disk.disk_bytes.whole();
    let wanted = if is_deep { vec![whole] } else { wanted };
    let mut search = Search {
        disk,
        found,
        is_deep,
        headerless: map.headerless(),
        headers: 0,
        first_filled: None,
    };
    for gap in
        wanted.iter().flat_map(|span| span.intersection(whole).without(taken.iter().copied()))
    {
        if let Err(error) = search.run(gap) {
            let is_final = error.kind() == ErrorKind::LimitExceeded;
            search.found.warnings.push(error.within("further boot images may be missing"));
            if is_final {
                return;
            }
        }
    }
}

impl Search<'_> {
    fn run(&mut self, mut rest: Span) -> Result<()> {
        let (mut buf, mut gap_start) = (Vec::new(), rest.start());
        self.first_filled = None;
        loop {
            let reach = if self.is_deep { rest } else { rest.first(NEXT_IMAGE_BYTES) };
            let Some((offset, header)) = self.next_header(reach, &mut buf)? else {
                self.note_unexplained(reach.end());
                if reach != rest {
                    let note = error!(
                        LimitExceeded,
                        "no boot image was looked for past offset {}",
                        reach.end()
                    );
                    self.found.notes.push(note.with_remedy(Remedy::DeepSearch));
                }
                return Ok(());
            };
            self.headers = self.headers.saturating_add(1);
            if self.headers > MOST_HEADERS {
                fail!(LimitExceeded, "only the first {MOST_HEADERS} headers are considered");
            }
            let filesystem = match header {
                Header::BootImage(Sign::Sound(size)) => {
                    Some(found_region(signatures::IFS, rest.after(offset).first(size.max(1))))
                }
                Header::BootImage(Sign::Damaged) => {
                    let lost =
                        error!(Corrupt, "the boot image at offset {offset} has a damaged header");
                    self.found.warnings.push(lost);
                    None
                }
                Header::BootImage(Sign::Mib2) => {
                    let what = signatures::MIB2_STAGE_2;
                    self.found
                        .notes
                        .push(error!(Unsupported, "offset {offset} seems to hold {what}"));
                    None
                }
                Header::Qnx4Root => offset
                    .checked_sub(qnx4::ROOT_OFFSET)
                    .filter(|&start| start >= gap_start)
                    .and_then(|start| self.qnx4_volume(Span::between(start, rest.end()))),
            };
            rest = rest.after(offset).skip(1);
            if let Some(region) = filesystem {
                self.note_unexplained(region.offset);
                (rest, gap_start) = (rest.after(region.span().end()), region.span().end());
                self.found.regions.push(region);
            }
        }
    }

    /// The volume at the start of `room`, if its root has a bitmap that gives its size.
    fn qnx4_volume(&self, room: Span) -> Option<Region> {
        let region = found_region(signatures::QNX4, room);
        self.disk.files(&region).ok()?.metadata("/.bitmap").ok()?;
        Some(found_region(signatures::QNX4, self.disk.stated_span(&region)?))
    }

    /// Says that bytes before `end` were passed over. A deep map shows those itself.
    fn note_unexplained(&mut self, end: u64) {
        let first = self.first_filled.take().filter(|_| !self.is_deep);
        if let Some(first) = first.filter(|&first| end.saturating_sub(first) > USUAL_PREBOOT) {
            self.found.notes.push(error!(
                InvalidInput,
                "the bytes from offset {first} to {end} are not blank, and hold no boot image"
            ));
        }
    }

    fn next_header(&mut self, mut range: Span, buf: &mut Vec<u8>) -> Result<Option<(u64, Header)>> {
        let device = &self.disk.disk_bytes.device;
        buf.resize(to_usize(PIECE.saturating_add(OVERLAP)), 0);
        let mut piece_count = 0u64;
        while !range.is_empty() {
            let read_already = range.first(1).first_overlap(self.headerless);
            if let Some(read_already) = read_already {
                range = range.after(read_already.end());
                continue;
            }
            // A hole holds no header, but a big-endian one starts with a zero.
            range = range.after(device.next_data(range.start()).saturating_sub(1));
            if piece_count.is_multiple_of(PIECES_AHEAD) {
                device.prefetch(&[range.first(PIECE.saturating_mul(PIECES_AHEAD)).range()]);
            }
            piece_count = piece_count.saturating_add(1);
            let piece = range.take(PIECE);
            let present = device.size().saturating_sub(piece.start());
            let bytes = prefix_mut(buf, present.min(piece.len().saturating_add(OVERLAP)));
            device.read_exact_at(bytes, piece.start()).map_err(|cause| {
                Error::caused(
                    ErrorKind::Unreadable,
                    format_args!("cannot read offset {}", piece.start()),
                    cause,
                )
            })?;
            let mut own = bytes.iter().take(to_usize(piece.len()));
            let Some(filled) = own.position(|byte| !matches!(byte, 0 | 0xFF)) else { continue };
            self.first_filled.get_or_insert(piece.start().saturating_add(filled as u64));
            if let Some((position, header)) = headers::first(bytes, to_usize(piece.len())) {
                return Ok(Some((piece.skip(position as u64).start(), header)));
            }
        }
        Ok(None)
    }
}

fn found_region(name: &'static str, span: Span) -> Region {
    Region { content: Content::Other(name), is_found: true, ..Region::unprobed(span) }
}
