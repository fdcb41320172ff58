//! Gathers every partition table of an image, and chooses the one that describes it now.
//!
//! Volumes that only a rejected table lists remain candidates for the map.

use std::collections::VecDeque;

use super::region::{Content, DiskBytes, Region};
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
    /// Volumes that are listed by a table inside a partition, or by a rejected table.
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
    /// Whether the start of the disk supports the chosen table, rather than only a GPT backup.
    is_announced: bool,
    /// Outdated GPT copies, and the MBR as read with a sector size other than the stated one.
    rejected: Vec<Table>,
}

impl Survey {
    /// `stated` is the size of the disk's sectors, if that is known.
    pub fn of(disk_bytes: &DiskBytes, stated: Option<SectorSize>) -> Self {
        let Tables { chosen, is_announced, rejected } = Tables::read(disk_bytes, stated);
        let mut survey = match chosen {
            Some(chosen) if is_announced => Self::with_table(disk_bytes, chosen),
            Some(backup) => Self::with_backup(disk_bytes, backup),
            None => Self::bare(disk_bytes.probe(disk_bytes.whole())),
        };
        for other in rejected {
            survey.add_other_table(disk_bytes, &other, disk_bytes.whole());
        }
        survey.read_inner_tables(disk_bytes);
        survey
    }

    fn bare(region: Region) -> Self {
        Self { regions: vec![region], ..Self::default() }
    }

    /// Boot code can look like a table, and a new table can lie over an old volume's boot sector.
    fn with_table(disk_bytes: &DiskBytes, Probed { mut table, mut regions }: Probed) -> Self {
        let mut candidates = Vec::new();
        // The loader of a QNX4 volume ends like an MBR.
        if regions.is_empty() && crate::qnx4::is_present(&*disk_bytes.device) {
            return Self::bare(disk_bytes.probe(disk_bytes.whole()));
        }
        if let Some(mut bare) = volume_at_start(disk_bytes) {
            if regions.iter().any(|region| region.content == Content::Qnx6) {
                let size = bare.claimed().len();
                disk_bytes.confine(&mut bare, size);
                candidates.push(Region { is_found: true, ..bare });
            } else if regions.is_empty() || !is_sound(&table, disk_bytes) {
                return Self::bare(bare);
            } else {
                let conflict = "the image has both a partition table and a volume at its start";
                table.warnings.push(error!(Corrupt, "{conflict}"));
                regions.insert(0, bare);
            }
        }
        Self { table: Some(table), regions, candidates, other_tables: Vec::new() }
    }

    /// Copying an image over the start of a disk leaves the old GPT's backup at the end.
    fn with_backup(disk_bytes: &DiskBytes, backup: Probed) -> Self {
        let bare = disk_bytes.probe(disk_bytes.whole());
        let is_listed = backup.regions.iter().any(|region| region.is_same_volume(&bare));
        if bare.active().is_none() || is_listed {
            return Self::with_table(disk_bytes, backup);
        }
        let mut survey = Self::bare(bare);
        survey.add_other_table(disk_bytes, &backup.table, disk_bytes.whole());
        for older in &mut survey.candidates {
            let cause = "only a left-over GPT backup names it, and a newer volume starts the image";
            older.doubt = Some(error!(Corrupt, "{cause}"));
        }
        survey
    }

    /// Records a table whose offsets count from the start of `disk`. Returns its partitions of
    /// unknown content.
    fn add_other_table(&mut self, disk_bytes: &DiskBytes, table: &Table, disk: Span) -> Vec<Span> {
        self.other_tables.extend(table.structures.iter().map(|&structure| disk.part(structure)));
        let mut unknown = Vec::new();
        let room = limits::PARTITIONS.saturating_sub(self.candidates.len());
        for partition in table.partitions.iter().filter(|own| !own.is_extended).take(room) {
            let span = disk.part(partition.span);
            if self.regions.iter().chain(&self.candidates).any(|known| known.span() == span) {
                continue;
            }
            match disk_bytes.probe(span) {
                volume if volume.active().is_some() => {
                    self.candidates.push(Region { is_found: true, ..volume });
                }
                other if other.content == Content::Unknown => unknown.push(span),
                _ => {}
            }
        }
        unknown
    }

    fn read_inner_tables(&mut self, disk_bytes: &DiskBytes) {
        let is_unknown =
            |region: &&Region| region.number.is_some() && region.content == Content::Unknown;
        let mut waiting: VecDeque<Span> =
            self.regions.iter().filter(is_unknown).map(Region::span).collect();
        let mut tables = Budget::new(INNER_TABLES as u64);
        let mut partitions = Budget::new(limits::PARTITIONS as u64);
        while let Some(span) = waiting.pop_front() {
            let inner = DiskBytes { device: disk_bytes.window(span), ..disk_bytes.clone() };
            if !first_record(&inner).is_some_and(|record| record.has_partitions()) {
                continue;
            }
            let Some(Probed { table, .. }) = Tables::read(&inner, None).chosen else { continue };
            if !tables.spend(1) || !partitions.spend(table.partitions.len() as u64) {
                return;
            } else if is_sound(&table, &inner) {
                let holders = self.regions.iter_mut().filter(|region| region.span() == span);
                holders.for_each(|holder| holder.content = Content::Table);
                waiting.extend(self.add_other_table(disk_bytes, &table, span));
            }
        }
    }
}

fn is_sound(table: &Table, disk_bytes: &DiskBytes) -> bool {
    let fits = |span: Span| span.end() <= disk_bytes.device.size();
    table.warnings.is_empty() && table.partitions.iter().all(|partition| fits(partition.span))
}

/// The volume at the start of an image that has a table too, if its first superblock is valid.
fn volume_at_start(disk_bytes: &DiskBytes) -> Option<Region> {
    let is_marked = |offset| {
        read_array::<4>(&disk_bytes.device, offset)
            .is_ok_and(|raw| Superblock::order_of(&raw).is_some())
    };
    let bare =
        [0, 0x2000].into_iter().any(is_marked).then(|| disk_bytes.probe(disk_bytes.whole()))?;
    bare.superblocks.as_ref()?.first.valid().is_some().then_some(bare)
}

/// If the first sector cannot be read, the search that then follows reports it.
fn first_record(disk_bytes: &DiskBytes) -> Option<mbr::Record> {
    let sector = read_array(&disk_bytes.device, 0).ok()?;
    mbr::Record::primary(&sector).filter(|_| Superblock::order_of(&sector).is_none())
}

impl Tables {
    fn read(disk_bytes: &DiskBytes, stated: Option<SectorSize>) -> Self {
        let record = first_record(disk_bytes);
        let gpt = gpt::read(&disk_bytes.device);
        let announces_gpt = record.is_some_and(|record| record.announces_gpt());
        if let Some(record) = record.filter(|record| record.has_partitions() && !announces_gpt) {
            let (chosen, overruled) = Probed::of_mbr(disk_bytes, &record, stated);
            let rejected = gpt.into_iter().flatten().chain(overruled).collect();
            return Self { chosen: Some(chosen), is_announced: true, rejected };
        }
        let mut copies =
            match gpt {
                Ok(copies) if !copies.is_empty() => copies,
                Ok(_) if announces_gpt => {
                    vec![gpt::unusable(error!(Corrupt, "both headers are missing"))]
                }
                Ok(_) => Vec::from_iter(record.map(|blank| {
                    blank.read(&disk_bytes.device, stated.unwrap_or(SectorSize::Small))
                })),
                Err(failure) => vec![gpt::unusable(failure)],
            };
        if copies.is_empty() {
            return Self::default();
        }
        let chosen = copies.remove(0);
        let is_announced = announces_gpt || !chosen.is_backup;
        Self { chosen: Some(Probed::new(disk_bytes, chosen)), is_announced, rejected: copies }
    }
}

impl Probed {
    fn new(disk_bytes: &DiskBytes, mut table: Table) -> Self {
        let regions: Vec<Region> = table
            .partitions
            .iter()
            .map(|partition| disk_bytes.probe_partition(partition))
            .collect();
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
            let is_cut_off = region.span().end() > disk_bytes.device.size();
            let cause =
                if is_cut_off { "lies past the end of the image" } else { "cannot be read" };
            table.warnings.push(error!(Unreadable, "partition {} {cause}", region.id()));
        }
        Self { table, regions }
    }

    /// An MBR does not say how large its sectors are. A stated size decides, or else the one that
    /// finds the most. A reading that finds more than the stated size does is returned too.
    fn of_mbr(
        disk_bytes: &DiskBytes,
        record: &mbr::Record,
        stated: Option<SectorSize>,
    ) -> (Self, Option<Table>) {
        let read = |size| Self::new(disk_bytes, record.read(&disk_bytes.device, size));
        let [small, large] = SectorSize::BOTH.map(read);
        let (mut best, other) = if large.rank(disk_bytes) > small.rank(disk_bytes) {
            (large, small)
        } else {
            (small, large)
        };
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
                best.table.is_ambiguous = has_support && is_sound(&other.table, disk_bytes);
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

    /// Ranks the interpretations of an MBR; greater is likelier. The usual start at 1 MiB breaks a
    /// tie.
    fn rank(&self, disk_bytes: &DiskBytes) -> impl Ord + use<> {
        let starts_at_1_mib = self.regions.iter().map(Region::offset).min() == Some(1 << 20);
        (self.evidence(), is_sound(&self.table, disk_bytes) && starts_at_1_mib)
    }
}
