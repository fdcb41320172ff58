//! Works out which volume a superblock belongs to, and where that volume starts.
//!
//! A superblock may be a volume's first or second, or the spare copy of either. A position for the
//! volume is accepted only if the root directory or the other superblock confirms it. A superblock
//! with no confirmed volume is called a stray.

use std::collections::BTreeSet;

use super::region::{DiskBytes, Region};
use super::sweep::valid_at;
use crate::count::Budget;
use crate::device::read_array;
use crate::format::superblock::{SPARE_COPY, spare_of};
use crate::format::{Geometry, Layout, Start, Superblock, boot};
use crate::read::placement::{has_root, without_first_superblock};
use crate::span::Span;
use crate::{Error, limits};

/// A superblock and its spare copy share an area of this size.
const AREA: u64 = 4096;
const MAX_SUPERBLOCKS: u32 = 1 << 14;

/// A valid superblock of no volume.
pub(super) struct Stray {
    pub offset: u64,
    /// Whether a boot header precedes it, as it would a first superblock.
    pub is_first: bool,
    /// Whether it lies where a partition starts or a volume ends, as a first one often does.
    pub is_at_edge: bool,
    /// Where its volume could start if it is a second superblock, in each layout that has room.
    pub starts: Vec<u64>,
    pub superblock: Superblock,
}

pub(super) struct Search<'a> {
    disk_bytes: &'a DiskBytes,
    /// The volumes that were known before, and then those that were found.
    volumes: Vec<Region>,
    known: usize,
    /// Offsets at which a volume is likely to start.
    edges: BTreeSet<u64>,
    /// The offsets of superblocks that are accounted for.
    explained: BTreeSet<u64>,
    strays: Vec<Stray>,
    superblocks: Budget,
}

pub(super) struct Findings {
    pub volumes: Vec<Region>,
    pub strays: Vec<Stray>,
    pub warning: Option<Error>,
}

/// A possible position and layout of the volume that a superblock belongs to.
struct Placement {
    span: Span,
    superblock: Superblock,
    geometry: Geometry,
}

#[derive(Clone, Copy)]
enum Role {
    First,
    Second,
}

impl<'a> Search<'a> {
    pub fn new(disk_bytes: &'a DiskBytes, known: &[Region]) -> Self {
        let edges = known.iter().flat_map(|region| [region.offset, region.span().end()]);
        let mut search = Self {
            disk_bytes,
            volumes: Vec::new(),
            known: 0,
            edges: edges.chain([0]).collect(),
            explained: BTreeSet::new(),
            strays: Vec::new(),
            superblocks: Budget::new(MAX_SUPERBLOCKS),
        };
        let volumes = known.iter().filter(|region| region.active().is_some());
        volumes.for_each(|volume| search.add(volume.clone()));
        search.known = search.volumes.len();
        search
    }

    fn add(&mut self, volume: Region) {
        self.edges.insert(volume.footprint().end());
        self.explained.extend(volume.superblock_offsets().flat_map(|slot| [slot, spare_of(slot)]));
        self.volumes.push(volume);
    }

    fn is_full(&self) -> bool {
        self.volumes.len() >= self.known.saturating_add(limits::PARTITIONS)
    }

    /// Finds the volume of a superblock. If that volume is new and complete, returns where it ends.
    pub fn consider(&mut self, offset: u64, superblock: &Superblock) -> Option<u64> {
        if self.explained.contains(&offset) || self.is_full() || !self.superblocks.spend(1) {
            return None;
        }
        self.explained.insert(spare_of(offset));
        let Some(span) = self.place(offset, superblock) else {
            if !self.adopt(offset, superblock) {
                self.strays.push(self.stray(offset, superblock));
            }
            return None;
        };
        let volume = Region { is_found: true, ..self.disk_bytes.probe(span) };
        if volume.active().is_none() {
            self.strays.push(self.stray(offset, superblock));
            return None;
        }
        // A superblock left by an earlier format of the same space is not a separate volume.
        if self.volumes.iter().any(|known| known.is_same_volume(&volume)) {
            return None;
        }
        let end = volume.has_its_end().then(|| volume.footprint().end());
        self.add(volume);
        end
    }

    fn place(&self, offset: u64, superblock: &Superblock) -> Option<Span> {
        let if_spare = offset.checked_sub(SPARE_COPY);
        let has_its_root = |placement: &Placement| {
            has_root(&self.disk_bytes.window(placement.span), &placement.superblock)
        };
        let has_partner = |placement: &Placement| {
            let second = placement.span.skip(placement.geometry.data_end()).start();
            valid_at(self.disk_bytes, second)
                .is_some_and(|other| other.identity() == superblock.identity())
        };
        let by_root = [Some(offset), if_spare].into_iter().flatten().find_map(|slot| {
            let as_first = placements(slot, superblock, Role::First);
            self.best(as_first.filter(has_its_root)).or_else(|| {
                let cut = self.truncated_placement(slot, superblock).into_iter();
                self.best(
                    cut.chain(placements(slot, superblock, Role::Second)).filter(has_its_root),
                )
            })
        });
        // Two spare copies are as far apart as two superblocks, so the spare is tried first.
        by_root.or_else(|| {
            let mut slots = if_spare.into_iter().chain([offset]);
            slots.find_map(|slot| {
                self.best(placements(slot, superblock, Role::First).filter(has_partner))
            })
        })
    }

    /// Places a volume by its second superblock when its start is cut off: the image, a partition
    /// or the previous volume leaves no room for the first superblock before block 0.
    fn truncated_placement(&self, slot: u64, second: &Superblock) -> Option<Placement> {
        let whole = second.geometry().ok()?;
        let block_0 = slot.checked_sub(whole.block_size.bytes(whole.blocks))?;
        let &edge = self.edges.range(..=block_0).next_back()?;
        let superblock = without_first_superblock(second, slot.checked_sub(edge)?)?;
        let geometry = superblock.geometry().ok()?;
        Some(Placement { span: Span::new(edge, geometry.size())?, superblock, geometry })
    }

    /// Chooses the likeliest start. The blocks lie in the same place with or without a boot area,
    /// so only evidence at the start itself can decide.
    fn best(&self, placements: impl Iterator<Item = Placement>) -> Option<Span> {
        placements.map(|placement| placement.span).max_by_key(|span| {
            let start = span.start();
            let is_taken = self.volumes.iter().any(|volume| volume.footprint().contains(start));
            let is_round = start.is_multiple_of(1 << 16);
            (self.has_boot_header(start), self.edges.contains(&start), !is_taken, is_round)
        })
    }

    fn has_boot_header(&self, offset: u64) -> bool {
        read_array(&self.disk_bytes.device, offset)
            .is_ok_and(|sector| boot::second_superblock(&sector).is_some())
    }

    /// QNX 6.5 puts the second superblock at the end of the partition, however far that is. Extends
    /// the preceding volume to this superblock if it belongs there, and returns whether it does.
    fn adopt(&mut self, offset: u64, superblock: &Superblock) -> bool {
        let before = self.volumes.iter_mut().filter(|volume| volume.footprint().end() <= offset);
        let Some(owner) = before.max_by_key(|volume| volume.offset) else { return false };
        if owner.number.is_some()
            || owner.active().map(Superblock::identity) != Some(superblock.identity())
        {
            return false;
        }
        let Some(size) = offset.saturating_add(AREA).checked_sub(owner.offset) else {
            return false;
        };
        let mut longer = owner.clone();
        self.disk_bytes.confine(&mut longer, size);
        let is_taken = longer.superblock_offsets().any(|own| own == offset);
        if is_taken {
            *owner = longer;
        }
        is_taken
    }

    fn stray(&self, offset: u64, superblock: &Superblock) -> Stray {
        let boot_area = offset.checked_sub(Layout::Standard.first_superblock());
        Stray {
            offset,
            is_first: boot_area.is_some_and(|start| self.has_boot_header(start)),
            is_at_edge: self.edges.contains(&offset),
            starts: placements(offset, superblock, Role::Second)
                .map(|placement| placement.span.start())
                .collect(),
            superblock: superblock.clone(),
        }
    }

    /// The volumes that were known or found, each as it is best understood now.
    pub fn finish(self) -> Findings {
        let limit = if self.is_full() {
            Some(format!("more volumes than the limit of {}", limits::PARTITIONS))
        } else {
            let is_over = self.superblocks.is_overdrawn();
            is_over.then(|| format!("more superblocks than the limit of {MAX_SUPERBLOCKS}"))
        };
        let warning = limit.map(|limit| error!(LimitExceeded, "there are {limit}"));
        Findings { volumes: self.volumes, strays: self.strays, warning }
    }
}

/// The volumes that a superblock at `slot` could have this role in, one for each layout and start.
fn placements(slot: u64, superblock: &Superblock, role: Role) -> impl Iterator<Item = Placement> {
    let layouts: &[Layout] = match superblock.layout {
        Layout::Mmi => &[Layout::Mmi],
        _ => &[Layout::NoBootArea, Layout::Standard],
    };
    let shapes = layouts.iter().flat_map(|&layout| {
        Start::possible(layout, superblock.block_size).iter().map(move |&start| (layout, start))
    });
    shapes.filter_map(move |(layout, start)| {
        let superblock = Superblock { layout, start, ..superblock.clone() };
        let geometry = superblock.geometry().into_iter().next()?;
        let start = slot.checked_sub(match role {
            Role::First => layout.first_superblock(),
            Role::Second => geometry.data_end(),
        })?;
        Some(Placement { span: Span::new(start, geometry.size())?, superblock, geometry })
    })
}
