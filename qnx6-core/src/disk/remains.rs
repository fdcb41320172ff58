//! Reports the remains of volumes that cannot be read, so that their files are not assumed to be
//! absent.
//!
//! Partition types prove nothing, so the signs are a superblock that belongs to no volume, and
//! inodes outside every volume.

use super::region::{Content, Region};
use super::resolve::Resolved;
use super::search::Stray;
use super::sweep::Coverage;
use crate::format::{ByteOrder, FileType, INODE_SIZE, Inode, UNUSED};
use crate::span::Span;
use crate::{Error, Superblock};

/// Where an inode has its last pointer.
const LAST_POINTER: usize = 96;

/// Whether a sector starts with two inodes that are in use, as the first of every table does.
pub(super) fn starts_with_inodes(sector: &[u8]) -> bool {
    let ([first, second, ..], _) = sector.as_chunks::<INODE_SIZE>() else { return false };
    // This runs for every sector of a search, and nearly all of them end here.
    if first.get(LAST_POINTER..).and_then(<[u8]>::first_chunk) != Some(&UNUSED.to_le_bytes()) {
        return false;
    }
    let is_typical = |inode: Inode| {
        matches!(inode.file_type(), FileType::Directory | FileType::File)
            && matches!(inode.status, 1 | 3)
            && inode.links > 0
            && inode.root.levels <= 3
            && inode.root.size >> 40 == 0
            && matches!(inode.root.pointers, [first, .., UNUSED] if first != UNUSED)
    };
    [ByteOrder::Little, ByteOrder::Big]
        .into_iter()
        .any(|order| [first, second].into_iter().all(|raw| is_typical(Inode::decode(raw, order))))
}

/// A warning if some superblocks were of volumes that are not read.
pub(super) fn of_superblocks(resolved: &Resolved, strays: &[Stray]) -> Option<Error> {
    let mut lost = lost_superblocks(resolved, strays);
    let offset = lost.next()?.offset;
    let more = match lost.count() {
        0 => String::new(),
        count => format!(", and {count} more,"),
    };
    Some(error!(
        Corrupt,
        "the superblock at offset {offset}{more} is of a volume that is cut short or overwritten, and is left out"
    ))
}

fn lost_superblocks<'a>(
    resolved: &'a Resolved,
    strays: &'a [Stray],
) -> impl Iterator<Item = &'a Stray> {
    strays.iter().filter(|stray| {
        !resolved.taken().any(|volume| {
            volume.footprint().contains(stray.offset) || is_left_over_from(stray, volume)
        })
    })
}

/// Whether a stray is a second superblock from an earlier format or size of this volume.
fn is_left_over_from(stray: &Stray, volume: &Region) -> bool {
    if stray.is_first || stray.offset < volume.offset {
        return false;
    }
    let footprint = volume.footprint();
    let would_overlap = stray.starts.iter().any(|&start| start < footprint.end());
    let shares_partition = volume.number.is_some() && volume.span().contains(stray.offset);
    let is_same_format =
        volume.active().map(Superblock::identity) == Some(stray.superblock.identity());
    // QNX 6.5 writes it at the end of the partition, so it need not point back to the start.
    stray.starts.contains(&volume.offset)
        || (would_overlap && !stray.is_at_edge && (shares_partition || is_same_format))
}

/// A warning if there are inodes that no volume accounts for.
pub(super) fn of_inode_tables(
    resolved: &Resolved,
    coverage: &Coverage,
    strays: &[Stray],
    is_deep: bool,
) -> Option<Error> {
    if lost_superblocks(resolved, strays).next().is_some() {
        return None;
    }
    let extent = |region: &Region| match region.content {
        // A partition can hold an earlier, larger format behind its volume.
        Content::Qnx6 if region.number.is_some() || region.active().is_none() => region.span(),
        Content::Other(_) => region.span(),
        _ => region.footprint(),
    };
    let regions = resolved.listed.iter().chain(&resolved.found).chain(&resolved.left_out);
    let explained = Span::merged(regions.map(extent));
    let sectors = coverage.inodes.iter().filter(|span| span.first_overlap(&explained).is_none());
    let offset = sectors.map(|span| span.start()).min()?;
    let is_holder = |region: &&Region| {
        region.number.is_some()
            && region.content != Content::Extended
            && region.span().contains(offset)
    };
    let holder = resolved.listed.iter().find(is_holder);
    let place = holder.map_or_else(String::new, |partition| format!(", in {},", partition.place()));
    let warning = error!(
        Corrupt,
        "the inodes at offset {offset}{place} are of a volume whose superblocks were not found, and which is left out"
    );
    Some(if is_deep { warning } else { warning.with_remedy(crate::Remedy::DeepSearch) })
}
