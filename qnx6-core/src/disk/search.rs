//! Finds volumes that no table names, by their superblocks.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::{Found, Region};
use crate::bytes::split_mut;
use crate::device::{Device, Window, read_around_errors, read_array};
use crate::format::{Geometry, Layout, Superblock, boot, superblock};
use crate::limits;
use crate::read::superblocks::has_root;

const PIECE: usize = 1 << 20;
const PAGE: usize = 4096;
const MOST_SUPERBLOCKS: usize = 1 << 16;
/// After this many failed reads the device is taken for dead.
const MOST_FAILURES: u64 = 1 << 20;

/// A volume, by its offsets in the image.
struct Span {
    start: u64,
    end: u64,
    superblock: Superblock,
    geometry: Geometry,
}

pub(super) fn run(
    device: &Arc<dyn Device>,
    range: Range<u64>,
    mmi: bool,
    progress: &mut dyn FnMut(u64),
) -> Found {
    let mut found = Found::default();
    let range = range.start..range.end.min(device.size());
    let hits = sweep(device, range.clone(), mmi, &mut found, progress);
    let mut spans: Vec<Span> = Vec::new();
    let mut explained = BTreeSet::new();
    for &hit in &hits {
        let Some(superblock) = valid_at(device, hit, mmi).filter(|_| !explained.contains(&hit))
        else {
            continue;
        };
        let is_partner = |address| {
            hits.binary_search(&address).is_ok()
                && valid_at(device, address, mmi)
                    .is_some_and(|it| it.identity() == superblock.identity())
        };
        let as_first = place(
            device,
            &range,
            &superblock,
            |it| hit.checked_sub(it.layout.first_superblock()),
            is_partner,
        );
        let span = as_first.or_else(|| {
            // QNX 6.5 puts the second superblock at the end of the partition, however far that is.
            let owner =
                spans.iter_mut().rev().find(|it| it.superblock.identity() == superblock.identity());
            let start_of = |geometry: &Geometry| hit.checked_sub(geometry.data_end());
            let as_second = place(device, &range, &superblock, start_of, |_| false);
            if as_second.is_none()
                && let Some(owner) =
                    owner.filter(|it| hit >= it.start.saturating_add(it.geometry.data_end()))
            {
                owner.end = owner.end.max(hit.saturating_add(4096));
            }
            as_second
        });
        explained.insert(hit.saturating_add(superblock::SPARE_COPY));
        if let Some(span) = span {
            if spans.len() >= limits::PARTITIONS {
                found.warnings.push(error!(
                    LimitExceeded,
                    "there are more volumes than the limit of {}",
                    limits::PARTITIONS
                ));
                break;
            }
            let second = span.start.saturating_add(span.geometry.data_end());
            explained.extend([second, second.saturating_add(superblock::SPARE_COPY)]);
            spans.push(span);
        }
    }
    spans.sort_by_key(|span| span.start);
    let regions = spans
        .iter()
        .map(|it| Region::probe(device, it.start, it.end.saturating_sub(it.start), mmi));
    found.regions.extend(
        regions.filter(|it| it.superblocks.is_some()).map(|it| Region { is_found: true, ..it }),
    );
    found
}

fn valid(raw: &[u8; superblock::SIZE], mmi: bool) -> Option<Superblock> {
    let order = Superblock::order_of(raw)?;
    let layouts =
        [Layout::Standard, Layout::Mmi].into_iter().filter(|&it| !mmi || it == Layout::Mmi);
    layouts.map(|layout| Superblock::decode(raw, layout, order)).find(|it| it.verify().is_ok())
}

fn valid_at(device: &dyn Device, address: u64, mmi: bool) -> Option<Superblock> {
    valid(&read_array(device, address).ok()?, mmi)
}

/// The volume that starts where `start_of` says, if its root directory or its partner bears that out.
fn place(
    device: &Arc<dyn Device>,
    range: &Range<u64>,
    superblock: &Superblock,
    start_of: impl Fn(&Geometry) -> Option<u64>,
    is_partner: impl Fn(u64) -> bool,
) -> Option<Span> {
    let layouts = match superblock.layout {
        Layout::Mmi => &[Layout::Mmi][..],
        _ => &[Layout::NoBootArea, Layout::Standard],
    };
    let spans = layouts.iter().filter_map(|&layout| {
        let superblock = Superblock { layout, ..superblock.clone() };
        let geometry = superblock.geometry().ok()?;
        let start = start_of(&geometry).filter(|start| range.contains(start))?;
        let window: Arc<dyn Device> = Arc::new(Window::new(Arc::clone(device), start, u64::MAX));
        let is_real =
            is_partner(start.saturating_add(geometry.data_end())) || has_root(&window, &superblock);
        is_real.then(|| Span {
            start,
            end: start.saturating_add(geometry.size()),
            superblock,
            geometry,
        })
    });
    // Both layouts put the blocks in the same place, so only the start's looks can decide.
    spans.max_by_key(|span| {
        let has_boot_header =
            read_array(device, span.start).is_ok_and(|it| boot::second_superblock(&it).is_some());
        (has_boot_header, span.start == range.start, span.start.is_multiple_of(1 << 16))
    })
}

/// The addresses of all valid superblocks, in order.
fn sweep(
    device: &dyn Device,
    range: Range<u64>,
    mmi: bool,
    found: &mut Found,
    progress: &mut dyn FnMut(u64),
) -> Vec<u64> {
    // The kernel copies faster to the start of a page.
    let mut storage = vec![0; PIECE + PAGE];
    let padding = storage.as_ptr().align_offset(PAGE).min(PAGE);
    let buf = split_mut(split_mut(&mut storage, padding as u64).1, PIECE as u64).0;
    let mut hits = Vec::new();
    let (mut failures, mut lost, mut gap) = (0u64, 0u64, 0u64);
    let mut first_failure = None;
    let mut at = range.start;
    let mut was_blank = true;
    while at < range.end {
        if was_blank {
            at = at.saturating_add(device.next_data(at).saturating_sub(at) & !511);
        }
        let piece = split_mut(buf, range.end.saturating_sub(at)).0;
        let (mut len, lost_before) = (piece.len() as u64, lost);
        // Inside a gap, such as a missing segment, one sector speaks for a piece, and far inside for
        // a 64th of the way so far.
        let longest = (gap >> 6).min(range.end.saturating_sub(at));
        let halves = (0..u64::BITS).map(|shift| (longest >> shift) & !511);
        let mut strides = halves.take_while(move |&stride| stride > len).chain([len]);
        let fails = |stride: &u64| {
            gap > 0
                && read_array::<1>(device, at.saturating_add(*stride).saturating_sub(1)).is_err()
        };
        if let Some(stride) = strides.find(fails) {
            len = stride;
            (failures, lost) = (failures.saturating_add(1), lost.saturating_add(len));
        } else if len > 0 {
            read_around_errors(device, piece, at, &mut |start, len, error| {
                first_failure.get_or_insert((at.saturating_add(start as u64), error));
                (failures, lost) = (failures.saturating_add(1), lost.saturating_add(len as u64));
            });
            let sectors = piece.as_chunks().0;
            let addressed = (at..u64::MAX).step_by(superblock::SIZE).zip(sectors);
            let marked = addressed.filter(|(_, raw)| Superblock::order_of(*raw).is_some());
            hits.extend(marked.filter(|(_, raw)| valid(raw, mmi).is_some()).map(|it| it.0));
            was_blank = sectors.last().is_some_and(|it| crate::bytes::is_all(it, 0));
        }
        gap = if lost.saturating_sub(lost_before) == len { gap.saturating_add(len) } else { 0 };
        at = at.saturating_add(len);
        progress(at.min(range.end).saturating_sub(range.start));
        if failures > MOST_FAILURES || hits.len() > MOST_SUPERBLOCKS {
            let cause = format!("{failures} failed reads and {} superblocks", hits.len());
            found
                .warnings
                .push(error!(LimitExceeded, "the search stopped at offset {at}, after {cause}"));
            break;
        }
    }
    if let Some((offset, error)) = first_failure {
        found.warnings.push(error!(
            Unreadable,
            "the search could not read {lost} bytes, from offset {offset}: {error}"
        ));
    }
    hits
}
