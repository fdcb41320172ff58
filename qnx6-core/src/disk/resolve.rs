//! Decides between volumes that claim the same bytes.
//!
//! The accepted ("taken") volumes do not overlap. Each rejected volume is kept with the reason, so
//! that none is dropped silently.

use super::region::{Content, DiskBytes, Region};
use crate::span::Span;
use crate::{Error, Remedy};

/// The regions of a disk, sorted by what is to be done with their volumes.
#[derive(Clone, Debug, Default)]
pub(super) struct Resolved {
    /// The table's partitions, or the whole image.
    pub listed: Vec<Region>,
    /// Further volumes that are taken.
    pub found: Vec<Region>,
    /// Volumes that lie within the blocks of one that is taken.
    pub nested: Vec<Region>,
    /// Volumes that conflict with a taken one. Each has the reason in its `doubt`.
    pub left_out: Vec<Region>,
}

impl Resolved {
    /// In a conflict, a volume in the partition table wins, and otherwise the one that starts
    /// first.
    pub fn new(disk_bytes: &DiskBytes, listed: Vec<Region>, mut candidates: Vec<Region>) -> Self {
        let mut resolved = Self { listed, ..Self::default() };
        resolved.doubt_overlapping_partitions();
        candidates.sort_by_key(|candidate| candidate.offset);
        candidates.into_iter().for_each(|candidate| resolved.add_candidate(disk_bytes, candidate));
        resolved.keep_apart(disk_bytes);
        resolved
    }

    /// The volumes that are read unless the caller asks for others.
    pub fn taken(&self) -> impl Iterator<Item = &Region> {
        let is_taken = |region: &&Region| region.content == Content::Qnx6 && region.doubt.is_none();
        self.listed.iter().filter(is_taken).chain(&self.found)
    }

    /// The taken volume whose blocks hold an offset, other than as its start.
    pub fn volume_around(&self, offset: u64) -> Option<&Region> {
        self.taken().find(|volume| volume.offset < offset && volume.blocks().contains(offset))
    }

    fn doubt_overlapping_partitions(&mut self) {
        let mut earlier: Vec<Span> = Vec::new();
        for region in &mut self.listed {
            if earlier.iter().any(|blocks| blocks.overlaps(region.blocks())) {
                region.doubt = Some(error!(Corrupt, "it overlaps another volume"));
            } else {
                earlier.push(region.blocks());
            }
        }
    }

    fn add_candidate(&mut self, disk_bytes: &DiskBytes, mut candidate: Region) {
        if self.fill_listed(disk_bytes, &candidate) {
            return;
        }
        self.cut_short_before(disk_bytes, &candidate);
        if let Some(outer) = self.volume_around(candidate.offset)
            && candidate.footprint().end() <= outer.blocks().end()
        {
            candidate.inside = Some(outer.offset);
            candidate.doubt = Some(nested_doubt(outer));
            self.nested.push(candidate);
            return;
        }
        candidate.doubt = self.conflict(&candidate).or(candidate.doubt);
        if candidate.doubt.is_some() { &mut self.left_out } else { &mut self.found }
            .push(candidate);
    }

    /// Assigns a candidate to the listed region that it belongs to, and returns whether there is
    /// one. This matters for a volume that is smaller than its partition and has a damaged start,
    /// which only a search finds.
    fn fill_listed(&mut self, disk_bytes: &DiskBytes, candidate: &Region) -> bool {
        for region in self.listed.iter_mut().filter(|region| region.content != Content::Extended) {
            if region.active().is_some() {
                if !region.is_same_volume(candidate) {
                    continue;
                } else if region.number.is_none() && region.offset == candidate.offset {
                    // The search may have met its second superblock, far behind it.
                    *region = Region { is_found: false, ..candidate.clone() };
                }
                return true;
            }
            let is_open = matches!(region.content, Content::Unknown | Content::Qnx6);
            let may_be_own = region.number.is_some() || region.content == Content::Qnx6;
            if is_open
                && may_be_own
                && let Some(filled) = disk_bytes.filled(region, candidate)
            {
                *region = filled;
                return true;
            }
        }
        false
    }

    /// If a sound volume starts inside one whose end is missing and extends past it, the earlier
    /// volume is treated as truncated at that point.
    fn cut_short_before(&mut self, disk_bytes: &DiskBytes, next: &Region) {
        for volume in self.listed.iter_mut().chain(&mut self.found) {
            if !volume.has_its_end()
                && volume.offset < next.offset
                && volume.footprint().contains(next.offset)
                && volume.claimed().end() <= next.claimed().end()
                && volume.superblock_offsets().all(|own| own < next.offset)
                && next.doubt.is_none()
                && next.is_sound()
            {
                disk_bytes.confine(volume, volume.room().before(next.offset).len());
            }
        }
    }

    fn conflict(&self, candidate: &Region) -> Option<Error> {
        let blocks = candidate.blocks();
        let is_crossed = |partition: &&Region| {
            let is_filesystem = matches!(partition.content, Content::Other(_));
            let holds_it = partition.span().intersection(blocks) == blocks;
            partition.number.is_some()
                && partition.span().overlaps(blocks)
                && is_filesystem
                && !holds_it
        };
        let volume = self.taken().find(|volume| volume.blocks().overlaps(blocks));
        let rival = volume.or_else(|| self.listed.iter().find(is_crossed))?;
        Some(error!(Corrupt, "it overlaps the {} volume at {}", rival.content, rival.place()))
    }

    /// No volume may look for its second superblock in the next one.
    fn keep_apart(&mut self, disk_bytes: &DiskBytes) {
        let starts: Vec<u64> = self.taken().map(Region::offset).collect();
        let volumes = self.listed.iter_mut().chain(&mut self.found);
        for volume in volumes.filter(|region| region.active().is_some() && region.doubt.is_none()) {
            let beyond = volume.room().after(volume.blocks().end());
            if let Some(&next) = starts.iter().filter(|&&start| beyond.contains(start)).min() {
                disk_bytes.confine(volume, volume.room().before(next).len());
            }
        }
    }

    /// Says which volumes were left out, and how to reach them.
    pub fn warnings(&self) -> impl Iterator<Item = Error> {
        let doubted = self.listed.iter().chain(&self.left_out);
        // If the outer volume's end is missing, the inner one could be a later volume rather than a
        // file.
        let is_unsure = |nested: &&Region| {
            nested.file.is_none()
                && self.volume_around(nested.offset).is_some_and(|outer| !outer.has_its_end())
        };
        doubted.chain(self.nested.iter().filter(is_unsure)).filter_map(|region| {
            let what = match region.number {
                Some(_) => region.id(),
                None => format!("the volume at offset {}", region.offset),
            };
            let warning = region.doubt.clone()?.within(format_args!("{what} is left out"));
            Some(warning.with_remedy(Remedy::Offset(region.offset)))
        })
    }
}

pub(super) fn nested_doubt(outer: &Region) -> Error {
    error!(
        Corrupt,
        "it lies inside the volume at {}, and was not found as a file there, so its blocks may be old or another file's",
        outer.place()
    )
}
