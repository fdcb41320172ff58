//! Gathers every partition table of an image, and chooses the one that describes it now.
//!
//! Nothing that loses is forgotten: the volumes that other tables name stay candidates for the map.

use std::collections::VecDeque;

use super::region::{Content, Medium, Region};
use crate::count::Budget;
use crate::device::read_array;
use crate::partition::{SectorSize, Table};
use crate::partition::{gpt, mbr};
use crate::span::Span;
use crate::{Superblock, limits};

/// How many tables inside partitions are read. A search finds the volumes of any others.
const INNER_TABLES: usize = 16;

#[derive(Clone, Debug, Default)]
pub(super) struct Survey {
    pub table: Option<Table>,
    /// The table's partitions, or the whole image.
    pub regions: Vec<Region>,
    /// Volumes that something else names: a table in a partition, or a table that lost.
    pub candidates: Vec<Region>,
    /// The bytes that those other tables take.
    pub other_tables: Vec<Span>,
}

/// A table, with what its partitions hold.
struct Probed {
    table: Table,
    regions: Vec<Region>,
}

/// The tables at the ends of a disk.
#[derive(Default)]
struct Tables {
    chosen: Option<Probed>,
    /// Whether anything at the start of the disk speaks for the chosen one.
    is_announced: bool,
    /// GPT copies that the chosen table has replaced, and a reading that a stated size overruled.
    losers: Vec<Table>,
}

impl Survey {
    /// `stated` is the size of the disk's sectors, if that is known.
    pub fn of(medium: &Medium, stated: Option<SectorSize>) -> Self {
        let Tables { chosen, is_announced, losers } = Tables::read(medium, stated);
        let mut survey = match chosen {
            Some(chosen) if is_announced => Self::with_table(medium, chosen),
            Some(backup) => Self::with_backup(medium, backup),
            None => Self::bare(medium.probe(medium.whole())),
        };
        for loser in losers {
            survey.add_other_table(medium, &loser, medium.whole());
        }
        survey.read_inner_tables(medium);
        survey
    }

    fn bare(region: Region) -> Self {
        Self { regions: vec![region], ..Self::default() }
    }

    /// Boot code can look like a table, and a new table can lie over an old volume's boot sector.
    fn with_table(medium: &Medium, Probed { mut table, mut regions }: Probed) -> Self {
        let mut candidates = Vec::new();
        if let Some(mut bare) = volume_at_start(medium) {
            if regions.iter().any(|region| region.content == Content::Qnx6) {
                let size = bare.claimed().len();
                medium.confine(&mut bare, size);
                candidates.push(Region { is_found: true, ..bare });
            } else if regions.is_empty() || !is_sound(&table, medium) {
                return Self::bare(bare);
            } else {
                let conflict = "the image has both a partition table and a volume at its start";
                table.warnings.push(error!(Corrupt, "{conflict}"));
                regions.insert(0, bare);
            }
        }
        Self { table: Some(table), regions, candidates, other_tables: Vec::new() }
    }

    /// What is copied over the start of a disk leaves the old table's backup behind.
    fn with_backup(medium: &Medium, backup: Probed) -> Self {
        let bare = medium.probe(medium.whole());
        let is_listed = backup.regions.iter().any(|region| region.is_same_volume(&bare));
        if bare.active().is_none() || is_listed {
            return Self::with_table(medium, backup);
        }
        let mut survey = Self::bare(bare);
        survey.add_other_table(medium, &backup.table, medium.whole());
        for older in &mut survey.candidates {
            let cause = "only a left-over GPT backup names it, and a newer volume starts the image";
            older.doubt = Some(error!(Corrupt, "{cause}"));
        }
        survey
    }

    /// Notes a table that counts from the start of `disk`. Returns its other partitions.
    fn add_other_table(&mut self, medium: &Medium, table: &Table, disk: Span) -> Vec<Span> {
        self.other_tables.extend(table.structures.iter().map(|&structure| disk.part(structure)));
        let mut unknown = Vec::new();
        let room = limits::PARTITIONS.abs_diff(self.candidates.len().min(limits::PARTITIONS));
        for partition in table.partitions.iter().filter(|own| !own.is_extended).take(room) {
            let span = disk.part(partition.span);
            if self.regions.iter().chain(&self.candidates).any(|known| known.span() == span) {
                continue;
            }
            match medium.probe(span) {
                volume if volume.active().is_some() => {
                    self.candidates.push(Region { is_found: true, ..volume });
                }
                other if other.content == Content::Unknown => unknown.push(span),
                _ => {}
            }
        }
        unknown
    }

    fn read_inner_tables(&mut self, medium: &Medium) {
        let is_unknown =
            |region: &&Region| region.number.is_some() && region.content == Content::Unknown;
        let mut waiting: VecDeque<Span> =
            self.regions.iter().filter(is_unknown).map(Region::span).collect();
        let mut tables = Budget::new(INNER_TABLES as u64);
        let mut partitions = Budget::new(limits::PARTITIONS as u64);
        while let Some(span) = waiting.pop_front() {
            let inner = Medium { device: medium.window(span), ..medium.clone() };
            if !first_record(&inner).is_some_and(|record| record.has_partitions()) {
                continue;
            }
            let Some(Probed { table, .. }) = Tables::read(&inner, None).chosen else { continue };
            if !tables.spend(1) || !partitions.spend(table.partitions.len() as u64) {
                return;
            } else if is_sound(&table, &inner) {
                let holders = self.regions.iter_mut().filter(|region| region.span() == span);
                holders.for_each(|holder| holder.content = Content::Table);
                waiting.extend(self.add_other_table(medium, &table, span));
            }
        }
    }
}

fn is_sound(table: &Table, medium: &Medium) -> bool {
    let fits = |span: Span| span.end() <= medium.device.size();
    table.warnings.is_empty() && table.partitions.iter().all(|partition| fits(partition.span))
}

/// The volume at the start of an image that has a table too, if its first superblock is valid.
fn volume_at_start(medium: &Medium) -> Option<Region> {
    let is_marked = |offset| {
        read_array::<4>(&medium.device, offset)
            .is_ok_and(|raw| Superblock::order_of(&raw).is_some())
    };
    let bare = [0, 0x2000].into_iter().any(is_marked).then(|| medium.probe(medium.whole()))?;
    bare.superblocks.as_ref()?.first.valid().is_some().then_some(bare)
}

/// If the first sector cannot be read, the search that then follows reports it.
fn first_record(medium: &Medium) -> Option<mbr::Record> {
    let sector = read_array(&medium.device, 0).ok()?;
    mbr::Record::primary(&sector).filter(|_| Superblock::order_of(&sector).is_none())
}

impl Tables {
    fn read(medium: &Medium, stated: Option<SectorSize>) -> Self {
        let record = first_record(medium);
        let gpt = gpt::read(&medium.device);
        let announces_gpt = record.is_some_and(|record| record.announces_gpt());
        if let Some(record) = record.filter(|record| record.has_partitions() && !announces_gpt) {
            let (chosen, overruled) = Probed::of_mbr(medium, &record, stated);
            let losers = gpt.into_iter().flatten().chain(overruled).collect();
            return Self { chosen: Some(chosen), is_announced: true, losers };
        }
        let mut copies = match gpt {
            Ok(copies) if !copies.is_empty() => copies,
            Ok(_) if announces_gpt => {
                vec![gpt::unusable(error!(Corrupt, "both headers are missing"))]
            }
            Ok(_) => Vec::from_iter(
                record.map(|blank| blank.read(&medium.device, stated.unwrap_or(SectorSize::Small))),
            ),
            Err(failure) => vec![gpt::unusable(failure)],
        };
        if copies.is_empty() {
            return Self::default();
        }
        let chosen = copies.remove(0);
        let is_announced = announces_gpt || !chosen.is_backup;
        Self { chosen: Some(Probed::new(medium, chosen)), is_announced, losers: copies }
    }
}

impl Probed {
    fn new(medium: &Medium, mut table: Table) -> Self {
        let regions: Vec<Region> =
            table.partitions.iter().map(|partition| medium.probe_partition(partition)).collect();
        let mut plain: Vec<&Region> =
            regions.iter().filter(|region| region.content != Content::Extended).collect();
        plain.sort_by_key(|region| region.offset);
        for (before, after) in plain.iter().zip(plain.iter().skip(1)) {
            if before.span().overlaps(after.span()) {
                let (before, after) = (before.id(), after.id());
                table.warnings.push(error!(Corrupt, "partitions {before} and {after} overlap"));
            }
        }
        for region in plain.iter().filter(|region| region.content == Content::Unreadable) {
            let is_cut_off = region.span().end() > medium.device.size();
            let cause =
                if is_cut_off { "lies past the end of the image" } else { "cannot be read" };
            table.warnings.push(error!(Unreadable, "partition {} {cause}", region.id()));
        }
        Self { table, regions }
    }

    /// An MBR does not say how large its sectors are. A stated size decides, or else the one that
    /// finds the most. A reading that finds more than the stated size does is returned too.
    fn of_mbr(
        medium: &Medium,
        record: &mbr::Record,
        stated: Option<SectorSize>,
    ) -> (Self, Option<Table>) {
        let read = |size| Self::new(medium, record.read(&medium.device, size));
        let [small, large] = SectorSize::BOTH.map(read);
        let (mut best, other) =
            if large.rank(medium) > small.rank(medium) { (large, small) } else { (small, large) };
        match stated {
            Some(size) if size == best.table.sector_size => (best, None),
            Some(size) => {
                let chosen = read(size);
                let finds_more = best.evidence() > chosen.evidence();
                (chosen, finds_more.then_some(best.table))
            }
            None => {
                let is_unexplained = |start| best.known_starts().all(|known| known != start);
                let has_support =
                    other.evidence() == best.evidence() || other.known_starts().any(is_unexplained);
                best.table.is_ambiguous = has_support && is_sound(&other.table, medium);
                (best, None)
            }
        }
    }

    /// The offsets of the partitions whose content was recognised.
    fn known_starts(&self) -> impl Iterator<Item = u64> {
        let is_known =
            |region: &&Region| matches!(region.content, Content::Qnx6 | Content::Other(_));
        self.regions.iter().filter(is_known).map(Region::offset)
    }

    /// How many filesystems, and then how many records of the table, are where this reading says.
    fn evidence(&self) -> (usize, usize) {
        (self.known_starts().count(), self.table.structures.len())
    }

    /// The greater is the likelier reading of an MBR. Custom breaks a tie in the evidence.
    fn rank(&self, medium: &Medium) -> impl Ord + use<> {
        let starts_at_1_mib = self.regions.iter().map(Region::offset).min() == Some(1 << 20);
        (self.evidence(), is_sound(&self.table, medium) && starts_at_1_mib)
    }
}
