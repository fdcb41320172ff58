//! The DOS partition table and its chain of extended boot records.

use std::collections::BTreeSet;

use byteorder::{ByteOrder, LE};

use super::table::{Scheme, Table};
use super::{Content, Region};
use crate::bytes::{is_all, slice};
use crate::device::{Device, read_array};
use crate::format::boot;
use crate::{Result, limits};

#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    status: u8,
    kind: u8,
    first: u64,
    sectors: u64,
}

impl Entry {
    pub fn is_used(&self) -> bool {
        self.sectors > 0 && self.first > 0
    }

    pub fn is_protective(&self) -> bool {
        self.kind == 0xEE
    }

    fn is_extended(&self) -> bool {
        matches!(self.kind, 0x05 | 0x0F | 0x85)
    }
}

fn parse(sector: &[u8; 512]) -> Option<[Entry; 4]> {
    let raw: &[[u8; 16]; 4] = slice(sector, 446, 64)?.as_chunks().0.try_into().ok()?;
    sector.ends_with(&[0x55, 0xAA]).then(|| {
        raw.map(|[status, _, _, _, kind, _, _, _, numbers @ ..]| {
            let (first, sectors) = numbers.split_at(4);
            Entry {
                status,
                kind,
                first: LE::read_u32(first).into(),
                sectors: LE::read_u32(sectors).into(),
            }
        })
    })
}

/// The primary entries, if they can be a table and not the code of a boot sector.
pub(super) fn entries(sector: &[u8; 512]) -> Option<[Entry; 4]> {
    parse(sector).filter(|entries| entries.iter().all(|entry| matches!(entry.status, 0 | 0x80)))
}

/// Whether a sector is a table without partitions, and not the boot sector of a filesystem.
pub(super) fn is_blank_table(sector: &[u8; 512]) -> bool {
    !matches!(sector, [0xEB | 0xE9, ..])
        && boot::second_superblock(sector).is_none()
        && slice(sector, 446, 64).is_some_and(|entries| is_all(entries, 0))
}

pub(super) fn read(device: &dyn Device, primaries: &[Entry; 4], sector_size: u32) -> Table {
    let mut table = Table::new(Scheme::Mbr, sector_size);
    for (number, entry) in (1..).zip(primaries).filter(|(_, entry)| entry.is_used()) {
        add(&mut table, number, entry, 0);
    }
    let (mut numbers, mut seen) = (5..=u32::MAX, BTreeSet::new());
    for extended in primaries.iter().filter(|entry| entry.is_used() && entry.is_extended()) {
        if let Err(error) = read_chain(device, &mut table, extended, &mut numbers, &mut seen) {
            let advice =
                "so logical partitions may be missing; `qnx6 scan --deep` finds their volumes";
            table.warnings.push(crate::Error::new(error.kind(), format!("{error}, {advice}")));
        }
    }
    table
}

fn add(table: &mut Table, number: u32, entry: &Entry, base: u64) {
    let mut region =
        Region::unprobed(table.bytes(base.saturating_add(entry.first)), table.bytes(entry.sectors));
    region.number = Some(number);
    region.partition_type = Some(format!("{:#04x}", entry.kind));
    if entry.is_extended() {
        region.content = Content::Extended;
    }
    table.partitions.push(region);
}

fn read_chain(
    device: &dyn Device,
    table: &mut Table,
    extended: &Entry,
    numbers: &mut impl Iterator<Item = u32>,
    seen: &mut BTreeSet<u64>,
) -> Result<()> {
    let mut next = Some(extended.first);
    while let Some(sector) = next {
        if !seen.insert(sector) {
            fail!(Corrupt, "the EBR chain loops back to sector {sector}");
        } else if seen.len().max(table.partitions.len()) >= limits::PARTITIONS {
            fail!(
                LimitExceeded,
                "the EBR chain is longer than the limit of {}",
                limits::PARTITIONS
            );
        }
        let Some(entries) = read_array(device, table.bytes(sector)).ok().and_then(|it| parse(&it))
        else {
            fail!(Corrupt, "the EBR at sector {sector} is missing");
        };
        table.reserve(sector, 1);
        for entry in entries.iter().filter(|entry| entry.is_used() && !entry.is_extended()) {
            add(table, numbers.next().unwrap_or(0), entry, sector);
        }
        let link = entries.iter().find(|entry| entry.is_extended() && entry.sectors > 0);
        next = link.map(|link| extended.first.saturating_add(link.first));
    }
    Ok(())
}
