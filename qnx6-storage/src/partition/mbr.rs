//! The DOS partition table and its chain of extended boot records.
//!
//! Partitions get the numbers that Linux gives them, so that `-P 6` and `/dev/sdb6` are the same.

use std::collections::BTreeSet;

use zerocopy::FromBytes;
use zerocopy::little_endian::U32;

use super::{Partition, Scheme, SectorSize, Table};
use crate::device::{Device, read_array};
use crate::span::Span;
use crate::{Remedy, Result, limits};

const FIRST_LOGICAL: u32 = 5;
/// Tools fill only the first two slots of an EBR, and some leave rubbish in the others.
const TRUSTED_SLOTS: usize = 2;

#[derive(Clone, Copy, Debug, FromBytes)]
#[repr(C)]
struct MbrEntry {
    status: u8,
    _first_by_geometry: [u8; 3],
    kind: u8,
    _last_by_geometry: [u8; 3],
    first: U32,
    sectors: U32,
}

/// The first sector of a disk, or an EBR.
#[derive(Clone, Copy, Debug, FromBytes)]
#[repr(C)]
pub struct Record {
    code: [u8; 446],
    entries: [MbrEntry; 4],
    signature: [u8; 2],
}

impl MbrEntry {
    fn has_size(&self) -> bool {
        self.sectors.get() > 0
    }

    fn is_primary(&self) -> bool {
        self.has_size() && self.first.get() > 0
    }

    fn is_extended(&self) -> bool {
        matches!(self.kind, 0x05 | 0x0F | 0x85)
    }

    /// Its sectors, where it counts from the sector `base`.
    fn sectors_from(&self, base: u64) -> Span {
        Span::between(base, u64::MAX).skip(self.first.into()).first(self.sectors.into())
    }
}

impl Record {
    fn parse(sector: &[u8; 512]) -> Option<Self> {
        let record: Self = zerocopy::transmute!(*sector);
        (record.signature == [0x55, 0xAA]).then_some(record)
    }

    /// The table in a first sector, unless that is the boot code of a filesystem.
    pub fn primary(sector: &[u8; 512]) -> Option<Self> {
        let record = Self::parse(sector)?;
        // Boot code starts with a jump instruction.
        let is_boot_sector = matches!(record.code, [0xEB | 0xE9, ..]);
        let is_blank = sector.get(446..510).is_some_and(|slots| crate::bytes::is_all(slots, 0));
        let is_table = record.entries.iter().all(|entry| matches!(entry.status, 0 | 0x80))
            && (record.has_partitions() || record.announces_gpt() || (is_blank && !is_boot_sector));
        is_table.then_some(record)
    }

    pub fn has_partitions(&self) -> bool {
        self.entries.iter().any(MbrEntry::is_primary)
    }

    pub fn announces_gpt(&self) -> bool {
        self.entries.iter().any(|entry| entry.kind == 0xEE)
    }

    pub fn read(&self, device: &dyn Device, sector_size: SectorSize) -> Table {
        let mut reader = Reader {
            device,
            table: Table::new(Scheme::Mbr, sector_size),
            numbers: FIRST_LOGICAL..=u32::MAX,
            visited: BTreeSet::new(),
        };
        for (number, entry) in (1..).zip(&self.entries).filter(|(_, entry)| entry.is_primary()) {
            reader.add(number, entry, entry.sectors_from(0));
        }
        for entry in self.entries.iter().filter(|entry| entry.is_primary() && entry.is_extended()) {
            if let Err(error) = reader.read_chain(entry.sectors_from(0)) {
                let message = format!("{error}, so logical partitions may be missing");
                let warning = crate::Error::new(error.kind(), message);
                reader.table.warnings.push(warning.with_remedy(Remedy::DeepSearch));
            }
        }
        reader.table
    }
}

struct Reader<'a> {
    device: &'a dyn Device,
    table: Table,
    numbers: std::ops::RangeInclusive<u32>,
    visited: BTreeSet<u64>,
}

impl Reader<'_> {
    fn bytes(&self, sectors: Span) -> Option<Span> {
        self.table.sector_size.span(sectors.start(), sectors.len())
    }

    fn add(&mut self, number: u32, entry: &MbrEntry, sectors: Span) {
        let (kind, is_extended) = (format!("{:#04x}", entry.kind), entry.is_extended());
        let partition = |span| Partition { number, span, kind, name: None, is_extended };
        self.table.partitions.extend(self.bytes(sectors).map(partition));
    }

    fn read_record(&mut self, sector: u64) -> Result<Record> {
        if !self.visited.insert(sector) {
            fail!(Corrupt, "the EBR chain loops back to sector {sector}");
        } else if self.visited.len().max(self.table.partitions.len()) >= limits::PARTITIONS {
            fail!(
                LimitExceeded,
                "the EBR chain is longer than the limit of {}",
                limits::PARTITIONS
            );
        }
        let missing = || error!(Corrupt, "the EBR at sector {sector} is missing");
        let place = self.table.sector_size.span(sector, 1).ok_or_else(missing)?;
        let raw = read_array(self.device, place.start()).map_err(|_unreadable| missing())?;
        let record = Record::parse(&raw).ok_or_else(missing)?;
        self.table.structures.push(place);
        Ok(record)
    }

    fn read_chain(&mut self, extended: Span) -> Result<()> {
        let mut next = Some(extended);
        while let Some(link) = next {
            let entries = self.read_record(link.start())?.entries;
            for (slot, entry) in entries.iter().enumerate() {
                let sectors = entry.sectors_from(link.start());
                let fits = sectors.end() <= link.end().min(extended.end());
                let start = self.bytes(sectors).map(Span::start);
                let is_known = |known: &Partition| Some(known.span.start()) == start;
                if entry.has_size()
                    && !entry.is_extended()
                    && (slot < TRUSTED_SLOTS || fits)
                    && !self.table.partitions.iter().any(is_known)
                    && let Some(number) = self.numbers.next()
                {
                    self.add(number, entry, sectors);
                }
            }
            // A link to the start of the chain is passed over if there is another.
            let links = entries.iter().filter(|entry| entry.is_extended() && entry.has_size());
            let link = links.min_by_key(|entry| entry.first.get() == 0);
            next = link.map(|entry| entry.sectors_from(extended.start()));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each entry is a type, a first sector and a count.
    fn record(entries: &[[u32; 3]]) -> [u8; 512] {
        let mut sector = [0; 512];
        for (slot, [kind, first, count]) in sector[446..].chunks_mut(16).zip(entries) {
            slot.copy_from_slice([0, *kind, *first, *count].map(u32::to_le_bytes).as_flattened());
        }
        sector[510..].copy_from_slice(&[0x55, 0xAA]);
        sector
    }

    #[test]
    fn a_late_slot_of_an_ebr_counts_only_if_it_fits() {
        let first = record(&[[5, 1, 100]]);
        let ebr = record(&[[0xBB, 1, 10], [0; 3], [0x20, 0x2020_2020, 99], [0x83, 20, 10]]);
        let table =
            Record::primary(&first).unwrap().read(&[first, ebr].concat(), SectorSize::Small);
        let listed = table.partitions.iter().map(|part| (part.number, part.span.start() / 512));
        assert_eq!(listed.collect::<Vec<_>>(), [(1, 1), (5, 2), (6, 21)]);
    }

    #[test]
    fn a_boot_sector_without_entries_is_no_table() {
        let mut sector = record(&[]);
        assert!(Record::primary(&sector).is_some());
        sector[0] = 0xEB;
        assert!(Record::primary(&sector).is_none());
    }
}
