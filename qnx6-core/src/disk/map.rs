//! The one map of a disk, which readers and the guards against harmful writes all use.
//!
//! Tables and the volumes that they name explain some bytes. The rest is searched, as far as the
//! caller allows, and what was not searched is on the map as such.

use std::collections::{BTreeMap, BTreeSet};

use super::region::is_qnx6_type;
use super::region::{Content, Found, Medium, Region};
use super::search::{Findings, Search, Stray};
use super::settle::{Settled, nested_doubt};
use super::stretch::{Painter, Stretch, Use};
use super::survey::Survey;
use super::sweep::{Coverage, Sweep};
use super::{nested, remains};
use crate::count::{Budget, Tally};
use crate::span::Span;
use crate::{Error, Layout, Remedy, Superblock};

/// What each gap is searched of at least, before larger ones share the rest of a budget.
const LEAST_SHARE: u64 = 256 << 10;

/// A shorter blank within unexplained bytes is not shown, nor one below a 256th of the disk.
const LEAST_BLANK: u64 = 64 << 10;

/// How much of a disk to search.
#[derive(Clone, Copy, Debug)]
pub(super) enum Reach {
    /// What nothing explains, up to this many bytes.
    Budget(u64),
    /// All of this range that no volume explains.
    Gaps(Span),
    /// Every byte, inside volumes too.
    Everything,
}

/// What every byte of a disk is. See [`Disk::map`](super::Disk::map).
#[derive(Clone, Debug)]
pub struct Map {
    pub(super) settled: Settled,
    whole: Span,
    /// The chosen table's bytes, and those of any others.
    tables: Vec<Span>,
    coverage: Coverage,
    warnings: Vec<Error>,
    is_deep: bool,
}

impl Map {
    pub(super) fn new(
        medium: &Medium,
        survey: &Survey,
        reach: Reach,
        progress: &mut dyn FnMut(u64),
    ) -> Self {
        let known = [&survey.regions[..], &survey.candidates].concat();
        let own_table = survey.table.iter().flat_map(|table| &table.structures);
        let mut search = Search::new(medium, &known);
        let mut sweep = Sweep::new(medium, progress);
        let gaps = gaps(medium, survey, reach);
        let is_deep = matches!(reach, Reach::Everything);
        for (index, &gap) in gaps.iter().enumerate() {
            let allowance = match reach {
                Reach::Budget(budget) => {
                    let left = Span::between(sweep.bytes_read(), budget).len();
                    share(left, gap, gaps.len().abs_diff(index) as u64)
                }
                _ => u64::MAX,
            };
            sweep.run(gap, allowance, &mut |offset, superblock| {
                search.consider(offset, &superblock).filter(|_| !is_deep)
            });
        }
        let (coverage, mut warnings) = sweep.finish();
        let Findings { mut volumes, strays, warning } = search.finish();
        warnings.extend(warning);
        volumes.retain(|volume| volume.number.is_none());
        let mut map = Self {
            settled: Settled::new(medium, survey.regions.clone(), volumes),
            whole: medium.whole(),
            tables: own_table.chain(&survey.other_tables).copied().collect(),
            coverage,
            warnings,
            is_deep,
        };
        if is_deep {
            map.follow_files(medium, &strays);
        }
        map.warnings.extend(remains::of_superblocks(&map.settled, &strays));
        map.warnings.extend(remains::of_inode_tables(&map.settled, &map.coverage, &strays));
        map.report_empty_partitions();
        map
    }

    /// Replaces what was seen inside volumes by what their files hold now.
    fn follow_files(&mut self, medium: &Medium, strays: &[Stray]) {
        let nested = self.settled.nested.iter().flat_map(Region::superblock_offsets);
        let mut by_outer = BTreeMap::<u64, BTreeSet<u64>>::new();
        for offset in nested.chain(strays.iter().map(|stray| stray.offset)) {
            if let Some(outer) = self.settled.volume_around(offset) {
                by_outer.entry(outer.offset).or_default().insert(offset);
            }
        }
        let mut in_files = Vec::new();
        for outer in self.settled.taken() {
            let offsets = by_outer.get(&outer.offset);
            in_files.extend(offsets.map(|offsets| nested::in_files(medium, outer, offsets)));
        }
        let in_files = in_files.concat();
        let nested = &mut self.settled.nested;
        nested.retain(|seen| !in_files.iter().any(|volume| volume.is_same_volume(seen)));
        nested.extend(in_files);
        nested.sort_by_key(Region::offset);
        nested.dedup_by_key(|volume| volume.offset);
    }

    fn report_empty_partitions(&mut self) {
        let filled = Span::merged(self.coverage.filled.iter().copied());
        for partition in &self.settled.listed {
            let span = partition.span();
            if matches!(partition.content, Content::Unknown | Content::Table)
                && partition.partition_type().is_some_and(is_qnx6_type)
                && span.first_overlap(&filled).is_some()
                && !self.settled.found.iter().any(|volume| span.contains(volume.offset))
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

    /// What starts a span that no table names.
    pub(super) fn region_at(&self, medium: &Medium, span: Span) -> Region {
        let mut region = medium.probe(span);
        if let Some(outer) = self.settled.volume_around(span.start()) {
            let places = [Layout::Mmi, Layout::Standard].map(Layout::first_superblock);
            let offsets = places.map(|place| span.skip(place).start()).into();
            let mut in_files = nested::in_files(medium, outer, &offsets).into_iter();
            let in_file = in_files.find(|volume| volume.offset == span.start());
            let (inside, doubt) = (Some(outer.offset), Some(nested_doubt(outer)));
            return in_file.unwrap_or(Region { inside, doubt, ..region });
        }
        let is_here = |known: &&Region| known.offset == span.start() && known.active().is_some();
        let Some(known) = self.regions().find(is_here) else { return region };
        // The map knows where the volume ends. What follows is still free for the caller to use.
        let size =
            span.len().max(known.footprint().len().min(self.whole.after(span.start()).len()));
        let next = self.settled.taken().map(Region::offset).filter(|&start| start > span.start());
        medium.confine(&mut region, next.fold(span, Span::before).len());
        let serial = |volume: &Region| volume.active().map(Superblock::serial);
        if !region.is_sound() || serial(&region) < serial(known) {
            region = known.clone();
        }
        Region { size, is_found: false, doubt: known.doubt.clone(), ..region }
    }

    /// The partitions, or the whole image where there is no table, and then every further volume.
    pub fn regions(&self) -> impl Iterator<Item = &Region> {
        self.settled.listed.iter().chain(self.further())
    }

    /// The volumes that no table names, in order.
    pub(super) fn further(&self) -> Vec<&Region> {
        let Settled { found, nested, left_out, .. } = &self.settled;
        let mut further: Vec<&Region> = found.iter().chain(nested).chain(left_out).collect();
        further.sort_by_key(|volume| volume.offset);
        further
    }

    /// The volumes to read, and why there may be more. Only a deep map takes volumes that overlap.
    pub(super) fn volumes(&self) -> Found {
        let mut regions: Vec<Region> = self.settled.taken().cloned().collect();
        let mut warnings = self.warnings.clone();
        if !self.is_deep {
            warnings.extend(self.settled.warnings());
            return Found { regions, warnings };
        }
        // Each is read in full, so the same bytes must not be handed out again and again.
        let mut overlap = Budget::new(Tally::of([self.whole.len(); 2]).get());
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
        Found { regions, warnings }
    }

    /// Why volumes may be missing, and which were left out for another explanation of their bytes.
    pub fn warnings(&self) -> Vec<Error> {
        self.warnings.iter().cloned().chain(self.settled.warnings()).collect()
    }

    pub(super) fn search_warnings(&self) -> &[Error] {
        &self.warnings
    }

    pub(super) fn tables(&self) -> &[Span] {
        &self.tables
    }

    /// How many bytes nothing explains and no search has read.
    pub fn unsearched(&self) -> u64 {
        if self.coverage.unsearched.is_empty() {
            return 0;
        }
        let unsearched = self.stretches().into_iter().filter(|part| part.usage == Use::Unsearched);
        Tally::of(unsearched.map(|stretch| stretch.size)).get()
    }

    /// Every byte of the disk, once and in order.
    pub fn stretches(&self) -> Vec<Stretch> {
        let mut painter = Painter::new(self.whole);
        for volume in self.settled.taken() {
            let id = volume.id();
            let area = |offset| self.whole.after(offset).first(4096).intersection(volume.room());
            let own = if volume.active().is_some() { volume.footprint() } else { Span::default() };
            for span in volume.superblock_offsets().map(area).chain([own]) {
                painter.paint(span, Use::Volume, Some(&id));
            }
        }
        self.tables.iter().for_each(|&span| painter.paint(span, Use::Table, None));
        for volume in self.settled.listed.iter().chain(&self.settled.left_out) {
            painter.paint(volume.footprint(), Use::Volume, Some(&volume.id()));
        }
        let plain = self.settled.listed.iter().filter(|region| region.content != Content::Extended);
        for region in plain {
            let id = region.number.map(|_| region.id());
            if let Content::Other(name) = region.content {
                painter.paint(region.span(), Use::Other(name), id.as_deref());
            }
            self.paint_searched(&mut painter, region.span(), id.as_deref());
        }
        self.paint_searched(&mut painter, self.whole, None);
        painter.finish(LEAST_BLANK.max(self.whole.len() >> 8))
    }

    fn paint_searched(&self, painter: &mut Painter, within: Span, region: Option<&str>) {
        let Coverage { filled, unreadable, unsearched, .. } = &self.coverage;
        let layers = [
            (&unreadable[..], Use::Unreadable),
            (unsearched, Use::Unsearched),
            (filled, Use::Unexplained),
            (&[within], Use::Blank),
        ];
        for (spans, usage) in layers {
            for span in spans.iter().filter(|span| span.overlaps(within)) {
                painter.paint(span.intersection(within), usage, region);
            }
        }
    }
}

/// The ranges to search, in the order in which to search them. None crosses a partition's edge.
fn gaps(medium: &Medium, survey: &Survey, reach: Reach) -> Vec<Span> {
    let known = || survey.regions.iter().chain(&survey.candidates);
    let mut explained: Vec<Span> = Vec::new();
    let mut range = medium.whole();
    if !matches!(reach, Reach::Everything) {
        explained.extend(known().filter(|region| region.has_its_end()).map(Region::footprint));
    }
    match reach {
        Reach::Budget(_) => {
            let is_other = |region: &&Region| matches!(region.content, Content::Other(_));
            explained.extend(known().filter(is_other).map(Region::span));
        }
        Reach::Gaps(wanted) => range = range.intersection(wanted),
        Reach::Everything => {}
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
    if let Reach::Budget(budget) = reach
        && Tally::of(gaps.iter().map(|gap| gap.len())).get() > budget
    {
        gaps.sort_by_key(|gap| gap.len());
    }
    gaps
}

/// How much of a budget one gap gets: all it needs if the others still get something.
fn share(budget: u64, gap: Span, gaps_left: u64) -> u64 {
    let reserved = LEAST_SHARE.checked_mul(gaps_left.abs_diff(1));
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
