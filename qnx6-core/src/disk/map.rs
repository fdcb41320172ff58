//! The one map of a disk, which readers and the guards against harmful writes all use.
//!
//! Partition tables and their volumes account for some bytes. The rest is searched as far as the
//! caller allows, and the map records what was not searched.

use std::collections::{BTreeMap, BTreeSet};

use super::region::is_qnx6_type;
use super::region::{Content, DiskBytes, Found, Region};
use super::resolve::{Resolved, nested_doubt};
use super::search::{Findings, Search, Stray};
use super::stretch::{Stretch, StretchBuilder, Use};
use super::survey::Survey;
use super::sweep::{Coverage, Sweep};
use super::{inferred, nested, remains};
use crate::count::Budget;
use crate::span::Span;
use crate::{Error, Layout, Remedy, Superblock};

/// The part of the search budget that is reserved for each gap.
const MIN_SHARE: u64 = 256 << 10;

/// Inside unexplained data, a blank range is not shown if it is shorter than this or than 1/256 of
/// the disk.
const MIN_BLANK: u64 = 64 << 10;

/// How much of a disk to search.
#[derive(Clone, Copy, Debug)]
pub(super) enum SearchScope {
    /// The space that no table, volume or known filesystem accounts for, up to this many bytes.
    Budget(u64),
    /// All of this range that no volume explains.
    Gaps(Span),
    /// Every byte, inside volumes too.
    Everything,
}

/// What every byte of a disk is. See [`Disk::map`](super::Disk::map).
#[derive(Clone, Debug)]
pub struct Map {
    pub(super) resolved: Resolved,
    whole: Span,
    /// The chosen table's bytes, and those of any others.
    tables: Vec<Span>,
    coverage: Coverage,
    warnings: Vec<Error>,
    is_deep: bool,
}

impl Map {
    pub(super) fn new(
        disk_bytes: &DiskBytes,
        survey: &Survey,
        scope: SearchScope,
        progress: &mut dyn FnMut(u64),
    ) -> Self {
        let known = [&survey.regions[..], &survey.candidates].concat();
        let own_table = survey.table.iter().flat_map(|table| &table.structures);
        let mut search = Search::new(disk_bytes, &known);
        let mut sweep = Sweep::new(disk_bytes, progress);
        let gaps = gaps(disk_bytes, survey, scope);
        let is_deep = matches!(scope, SearchScope::Everything);
        for (&gap, gaps_left) in gaps.iter().zip((1..=gaps.len() as u64).rev()) {
            let found = &mut |offset, superblock| search.consider(offset, &superblock);
            match scope {
                SearchScope::Budget(budget) => {
                    let rest = budget.saturating_sub(sweep.bytes_read());
                    sweep.run(gap, share(rest, gap, gaps_left), found);
                }
                SearchScope::Gaps(_) => sweep.run(gap, u64::MAX, found),
                SearchScope::Everything => {
                    let volumes = known.iter().map(Region::footprint);
                    let around = volumes.filter(|volume| volume.contains(gap.start()));
                    sweep.run_deep(gap, around.map(Span::end).max().unwrap_or(0), found);
                }
            }
        }
        let (coverage, mut warnings) = sweep.finish();
        let Findings { mut volumes, strays, warning } = search.finish();
        warnings.extend(warning);
        volumes.retain(|volume| volume.number.is_none());
        let mut map = Self {
            resolved: Resolved::new(disk_bytes, survey.regions.clone(), volumes),
            whole: disk_bytes.whole(),
            tables: own_table.chain(&survey.other_tables).copied().collect(),
            coverage,
            warnings,
            is_deep,
        };
        if is_deep {
            map.follow_files(disk_bytes, &strays);
        }
        inferred::add_to(&mut map.resolved, disk_bytes, &map.coverage.inodes, is_deep);
        map.warnings.extend(remains::of_superblocks(&map.resolved, &strays));
        map.warnings.extend(remains::of_inode_tables(
            &map.resolved,
            &map.coverage,
            &strays,
            is_deep,
        ));
        map.report_empty_partitions();
        map
    }

    /// Replaces the volumes that were found inside other volumes by the current content of the
    /// files that hold them.
    fn follow_files(&mut self, disk_bytes: &DiskBytes, strays: &[Stray]) {
        let nested = self.resolved.nested.iter().flat_map(Region::superblock_offsets);
        let mut by_outer = BTreeMap::<u64, BTreeSet<u64>>::new();
        for offset in nested.chain(strays.iter().map(|stray| stray.offset)) {
            if let Some(outer) = self.resolved.volume_around(offset) {
                by_outer.entry(outer.offset).or_default().insert(offset);
            }
        }
        let mut in_files = Vec::new();
        for outer in self.resolved.taken() {
            let offsets = by_outer.get(&outer.offset);
            in_files.extend(offsets.map(|offsets| nested::in_files(disk_bytes, outer, offsets)));
        }
        let in_files = in_files.concat();
        let nested = &mut self.resolved.nested;
        nested.retain(|seen| !in_files.iter().any(|volume| volume.is_same_volume(seen)));
        nested.extend(in_files);
        nested.sort_by_key(Region::offset);
        nested.dedup_by_key(|volume| volume.offset);
    }

    fn report_empty_partitions(&mut self) {
        let filled = Span::merged(self.coverage.filled.iter().copied());
        for partition in &self.resolved.listed {
            let span = partition.span();
            if matches!(partition.content, Content::Unknown | Content::Table)
                && partition.partition_type().is_some_and(is_qnx6_type)
                && span.first_overlap(&filled).is_some()
                && !self.resolved.found.iter().any(|volume| span.contains(volume.offset))
            {
                let place = partition.place();
                let warning = error!(
                    Corrupt,
                    "{place} has a QNX6 type and is not blank, but no volume was found in it; it may be encrypted or overwritten"
                );
                let is_searched = !self.coverage.unsearched.iter().any(|rest| rest.overlaps(span));
                self.warnings.push(if is_searched {
                    warning
                } else {
                    warning.with_remedy(Remedy::DeepSearch)
                });
            }
        }
    }

    /// The region at the start of a span that is in no partition table.
    pub(super) fn region_at(&self, disk_bytes: &DiskBytes, span: Span) -> Region {
        let mut region = disk_bytes.probe(span);
        if let Some(outer) = self.resolved.volume_around(span.start()) {
            let places = [Layout::Mmi, Layout::Standard].map(Layout::first_superblock);
            let offsets = places.map(|place| span.skip(place).start()).into();
            let mut in_files = nested::in_files(disk_bytes, outer, &offsets).into_iter();
            let in_file = in_files.find(|volume| volume.offset == span.start());
            let (inside, doubt) = (Some(outer.offset), Some(nested_doubt(outer)));
            return in_file.unwrap_or(Region { inside, doubt, ..region });
        }
        let is_here = |known: &&Region| known.offset == span.start() && known.active().is_some();
        let Some(known) = self.regions().find(is_here) else { return region };
        // The map knows where the volume ends. What follows is still free for the caller to use.
        let size =
            span.len().max(known.footprint().len().min(self.whole.after(span.start()).len()));
        let next = self.resolved.taken().map(Region::offset).filter(|&start| start > span.start());
        disk_bytes.confine(&mut region, next.fold(span, Span::before).len());
        let serial = |volume: &Region| volume.active().map(Superblock::serial);
        if !region.is_sound() || serial(&region) < serial(known) {
            region = known.clone();
        }
        Region { size, is_found: false, doubt: known.doubt.clone(), ..region }
    }

    /// The partitions, or the whole image where there is no table, and then every further volume.
    pub fn regions(&self) -> impl Iterator<Item = &Region> {
        self.resolved.listed.iter().chain(self.further())
    }

    /// The volumes that no table names, in order.
    pub(super) fn further(&self) -> Vec<&Region> {
        let Resolved { found, nested, left_out, .. } = &self.resolved;
        let mut further: Vec<&Region> = found.iter().chain(nested).chain(left_out).collect();
        further.sort_by_key(|volume| volume.offset);
        further
    }

    /// The volumes to read, and why there may be more. Only a deep map takes volumes that overlap.
    pub(super) fn volumes(&self) -> Found {
        let mut regions: Vec<Region> = self.resolved.taken().cloned().collect();
        let mut warnings = self.warnings.clone();
        if !self.is_deep {
            warnings.extend(self.resolved.warnings());
            return Found { regions, warnings, notes: Vec::new() };
        }
        // Each volume is read in full, so limit how often overlapping volumes can repeat the same
        // bytes.
        let mut overlap = Budget::new(self.whole.len().saturating_mul(2));
        let others =
            self.regions().filter(|region| region.doubt.is_some() || region.inside.is_some());
        for volume in others {
            if regions.iter().any(|taken| taken.offset == volume.offset) {
                continue;
            } else if !overlap.spend(volume.footprint().intersection(self.whole).len()) {
                let (offset, cause) =
                    (volume.offset, "they overlap more than twice the image's size");
                warnings.push(error!(
                    LimitExceeded,
                    "volumes from offset {offset} on are left out: {cause}"
                ));
                break;
            }
            regions.push(volume.clone());
        }
        Found { regions, warnings, notes: Vec::new() }
    }

    /// Why volumes may be missing, and which were left out for another explanation of their bytes.
    pub fn warnings(&self) -> Vec<Error> {
        self.warnings.iter().cloned().chain(self.resolved.warnings()).collect()
    }

    #[cfg(feature = "ifs")]
    pub(super) fn is_deep(&self) -> bool {
        self.is_deep
    }

    /// Sorted ranges in which no boot image or QNX4 volume starts.
    #[cfg(feature = "ifs")]
    pub(super) fn headerless(&self) -> &[Span] {
        &self.coverage.headerless
    }

    /// Whether a region was searched to its end, and holds only zeros or erased flash.
    pub fn is_blank(&self, region: &Region) -> bool {
        let Coverage { filled, unreadable, unsearched, .. } = &self.coverage;
        let span = region.span();
        region.content == Content::Unknown
            && span.end() <= self.whole.end()
            && ![filled, unreadable, unsearched]
                .into_iter()
                .flatten()
                .any(|part| part.overlaps(span))
    }

    pub(super) fn search_warnings(&self) -> &[Error] {
        &self.warnings
    }

    pub(super) fn tables(&self) -> &[Span] {
        &self.tables
    }

    /// How many bytes of unknown content were not searched.
    pub fn unsearched(&self) -> u64 {
        if self.coverage.unsearched.is_empty() {
            return 0;
        }
        let unsearched = self.stretches().into_iter().filter(|part| part.usage == Use::Unsearched);
        unsearched.map(|stretch| stretch.size).sum()
    }

    /// Every byte of the disk, once and in order.
    pub fn stretches(&self) -> Vec<Stretch> {
        let mut builder = StretchBuilder::new(self.whole);
        for volume in self.resolved.taken() {
            let id = volume.id();
            let area = |offset| self.whole.after(offset).first(4096).intersection(volume.room());
            let own = if volume.active().is_some() { volume.footprint() } else { Span::default() };
            for span in volume.superblock_offsets().map(area).chain([own]) {
                builder.assign(span, Use::Volume, Some(&id));
            }
        }
        self.tables.iter().for_each(|&span| builder.assign(span, Use::Table, None));
        for volume in self.resolved.listed.iter().chain(&self.resolved.left_out) {
            builder.assign(volume.footprint(), Use::Volume, Some(&volume.id()));
        }
        let plain =
            self.resolved.listed.iter().filter(|region| region.content != Content::Extended);
        for region in plain {
            let id = region.number.map(|_| region.id());
            if let Content::Other(name) = region.content {
                builder.assign(region.span(), Use::Other(name), id.as_deref());
            }
            self.assign_searched(&mut builder, region.span(), id.as_deref());
        }
        self.assign_searched(&mut builder, self.whole, None);
        builder.finish(MIN_BLANK.max(self.whole.len() >> 8))
    }

    fn assign_searched(&self, builder: &mut StretchBuilder, within: Span, region: Option<&str>) {
        let Coverage { filled, unreadable, unsearched, .. } = &self.coverage;
        let layers = [
            (&unreadable[..], Use::Unreadable),
            (unsearched, Use::Unsearched),
            (filled, Use::Unexplained),
            (&[within], Use::Blank),
        ];
        for (spans, usage) in layers {
            for span in spans.iter().filter(|span| span.overlaps(within)) {
                builder.assign(span.intersection(within), usage, region);
            }
        }
    }
}

/// The ranges to search, in the order in which to search them. None crosses a partition's edge.
fn gaps(disk_bytes: &DiskBytes, survey: &Survey, scope: SearchScope) -> Vec<Span> {
    let known = || survey.regions.iter().chain(&survey.candidates);
    let mut explained: Vec<Span> = Vec::new();
    let mut range = disk_bytes.whole();
    if !matches!(scope, SearchScope::Everything) {
        explained.extend(known().filter(|region| region.has_its_end()).map(Region::footprint));
    }
    match scope {
        SearchScope::Budget(_) => {
            let is_other = |region: &&Region| {
                matches!(region.content, Content::Other(_)) && !region.may_hold_more
            };
            explained.extend(known().filter(is_other).map(Region::span));
        }
        SearchScope::Gaps(wanted) => range = range.intersection(wanted),
        SearchScope::Everything => {}
    }
    let edges = known().flat_map(|region| [region.offset, region.span().end()]);
    let edges: BTreeSet<u64> = edges.collect();
    let mut gaps = Vec::new();
    for mut rest in range.without(explained) {
        for &edge in edges.range(rest.range()) {
            gaps.push(rest.take(rest.before(edge).len()));
        }
        gaps.push(rest);
    }
    gaps.retain(|gap| !gap.is_empty());
    if let SearchScope::Budget(budget) = scope
        && Span::total_len(&gaps) > budget
    {
        gaps.sort_by_key(|gap| gap.len());
    }
    gaps
}

/// The part of the search budget that one gap gets: its whole length if that leaves the minimum for
/// each other gap, and otherwise an equal share.
fn share(budget: u64, gap: Span, gaps_left: u64) -> u64 {
    let reserved = gaps_left.checked_sub(1).and_then(|others| others.checked_mul(MIN_SHARE));
    match reserved.and_then(|reserved| budget.checked_sub(reserved)) {
        Some(free) if gap.len() <= free => gap.len(),
        _ => budget.checked_div(gaps_left).unwrap_or(budget),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_that_fits_is_searched_whole_and_larger_ones_share() {
        assert_eq!(share(128 << 20, Span::between(0, 100 << 20), 3), 100 << 20);
        assert_eq!(share(128 << 20, Span::between(0, 1 << 40), 4), 32 << 20);
    }
}
