//! Adds the volumes that have lost both superblocks to a map, from the inode tables that a sweep saw.

use super::region::{Content, DiskBytes, Region};
use super::resolve::Resolved;
use crate::format::Layout;
use crate::read::Superblocks;
use crate::read::inference::{self, Origin};
use crate::span::Span;

/// Each attempt may read all the metadata of a volume.
const MOST_ATTEMPTS: usize = 64;

/// A volume that starts a listed region is always taken, and any other only in a deep map.
pub(super) fn add_to(
    resolved: &mut Resolved,
    disk_bytes: &DiskBytes,
    inodes: &[Span],
    is_deep: bool,
) {
    let (mut probes, mut tried) = (Origin::probes(), Vec::new());
    for table in Span::merged(inodes.iter().copied()).into_iter().map(Span::start) {
        let is_explained = |region: &Region| match region.content {
            Content::Other(_) => region.span().contains(table) && !is_deep,
            _ => region.footprint().contains(table),
        };
        if resolved.listed.iter().chain(&resolved.found).chain(&resolved.left_out).any(is_explained)
        {
            continue;
        }
        let Some(origin) = Origin::of_table(&*disk_bytes.device, table, &mut probes) else {
            continue;
        };
        if tried.len() >= MOST_ATTEMPTS {
            return;
        } else if !tried.contains(&origin.block_0) {
            tried.push(origin.block_0);
            if !fill_listed(resolved, disk_bytes, &origin) && is_deep {
                resolved.found.extend(found_region(resolved, disk_bytes, &origin));
            }
        }
    }
}

fn superblocks_in(
    disk_bytes: &DiskBytes,
    room: Span,
    origin: &Origin,
    slots: Option<Superblocks>,
) -> Option<Superblocks> {
    let (window, mut within) = (disk_bytes.window(room), *origin);
    within.block_0 = origin.block_0.checked_sub(room.start())?;
    let inferred = inference::infer(&window, &within, disk_bytes.only_mmi)?;
    Some(Superblocks::with_inferred(&window, slots, inferred))
}

fn fill_listed(resolved: &mut Resolved, disk_bytes: &DiskBytes, origin: &Origin) -> bool {
    let next_start = next_start(resolved, origin.block_0);
    let is_open = |region: &&mut Region| {
        matches!(region.content, Content::Unknown | Content::Qnx6)
            && region.active().is_none()
            && region.span().contains(origin.block_0)
    };
    let Some(region) = resolved.listed.iter_mut().find(is_open) else { return false };
    let room = region.room().before(next_start);
    let Some(superblocks) = superblocks_in(disk_bytes, room, origin, region.superblocks.clone())
    else {
        return false;
    };
    (region.content, region.superblocks, region.window_size) =
        (Content::Qnx6, Some(superblocks), room.len());
    true
}

/// Nothing shows whether it had a boot area, so it gets one if there is room.
fn found_region(resolved: &Resolved, disk_bytes: &DiskBytes, origin: &Origin) -> Option<Region> {
    let ends = resolved.taken().map(|volume| volume.footprint().end());
    let earliest = ends.filter(|&end| end <= origin.block_0).max().unwrap_or(0);
    let layouts = [Layout::Standard, Layout::Mmi].into_iter().skip(disk_bytes.only_mmi.into());
    let mut starts = layouts
        .filter_map(|layout| origin.block_0.checked_sub(layout.data_start(origin.block_size)));
    let start = starts.find(|&start| start >= earliest).unwrap_or(earliest);
    let room = disk_bytes.whole().after(start).before(next_start(resolved, origin.block_0));
    let superblocks = superblocks_in(disk_bytes, room, origin, None)?;
    let span = room.first(superblocks.volume_size()?);
    let superblocks = Some(superblocks);
    Some(Region { content: Content::Qnx6, superblocks, is_found: true, ..Region::unprobed(span) })
}

fn next_start(resolved: &Resolved, offset: u64) -> u64 {
    resolved.taken().map(Region::offset).filter(|&start| start > offset).min().unwrap_or(u64::MAX)
}
