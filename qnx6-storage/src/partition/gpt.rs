//! The GUID partition table, and its backup at the end of the disk.
//!
//! A copy is used only if its header and its entries both pass their checksums. The places of both
//! copies are reserved, wherever their headers put the entries.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Partition, Scheme, SectorSize, Table};
use crate::bytes::to_usize;
use crate::device::{Device, read_array};
use crate::{Error, ErrorKind, Result, limits};

const MAX_ENTRY_BYTES: u64 = 4 << 20;
const MIN_HEADER_BYTES: usize = 92;
const FIRST_HEADER: u64 = 1;

#[derive(Clone, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    signature: [u8; 8],
    _revision: U32,
    size: U32,
    checksum: U32,
    _reserved: U32,
    own_sector: U64,
    other_sector: U64,
    _first_usable: U64,
    last_usable: U64,
    _disk: [u8; 16],
    entries_sector: U64,
    entries: U32,
    entry_size: U32,
    entries_checksum: U32,
    _rest: [u8; 512 - MIN_HEADER_BYTES],
}

#[derive(FromBytes)]
#[repr(C)]
struct GptEntry {
    kind: [u8; 16],
    _id: [u8; 16],
    first: U64,
    last: U64,
    _attributes: U64,
    name: [U16; 36],
}

/// The sound copies, the first one first; or why there is none, if any header is there.
pub fn read(device: &dyn Device) -> Result<Vec<Table>> {
    let (mut tables, mut failure) = (Vec::new(), None);
    for sector_size in SectorSize::BOTH {
        let first = Header::read(device, sector_size, FIRST_HEADER);
        let stated = first.as_ref().map(|header| header.other_sector.get());
        let last = device.size().checked_div(sector_size.get().into());
        let last =
            last.and_then(|sectors| sectors.checked_sub(1)).filter(|&last| Some(last) != stated);
        let backups = stated.into_iter().chain(last).filter(|&sector| sector != FIRST_HEADER);
        let backups = backups.filter_map(|sector| Header::read(device, sector_size, sector));
        for header in first.into_iter().chain(backups) {
            match header.read_table(device, sector_size) {
                Ok(table) => tables.push(table),
                Err(error) => drop(failure.get_or_insert(error)),
            }
        }
    }
    tables.sort_by_key(|table| table.is_backup);
    match failure {
        Some(failure) if tables.is_empty() => Err(failure),
        _ => Ok(tables),
    }
}

/// Stands for a GPT that is there and cannot be read.
pub fn unusable(cause: Error) -> Table {
    let mut table = Table::new(Scheme::Gpt, SectorSize::Small);
    table.warnings.push(cause.within("the GPT cannot be used"));
    table
}

impl Header {
    /// `None` if there is none. One that cannot be read is as missing as one that was wiped.
    fn read(device: &dyn Device, sector_size: SectorSize, sector: u64) -> Option<Self> {
        let Ok(raw) = read_array::<512>(device, sector_size.span(sector, 1)?.start()) else {
            return None;
        };
        let header: Self = zerocopy::transmute!(raw);
        (&header.signature == b"EFI PART" && header.own_sector.get() == sector).then_some(header)
    }

    fn is_sound(&self) -> bool {
        let without_checksum = Self { checksum: U32::ZERO, ..self.clone() };
        let summed = without_checksum.as_bytes().get(..to_usize(self.size.get()));
        summed.is_some_and(|summed| {
            summed.len() >= MIN_HEADER_BYTES && crc32fast::hash(summed) == self.checksum.get()
        })
    }

    #[expect(clippy::arithmetic_side_effects, reason = "both factors have 32 bits")]
    fn entry_bytes(&self) -> u64 {
        u64::from(self.entries) * u64::from(self.entry_size)
    }

    fn read_entries(&self, device: &dyn Device, sector_size: SectorSize) -> Result<Vec<u8>> {
        let Self { entries, entry_size, .. } = self;
        if !self.is_sound() {
            fail!(Corrupt, "its header fails its checksum");
        } else if to_usize(entry_size.get()) < size_of::<GptEntry>()
            || self.entry_bytes() > MAX_ENTRY_BYTES
        {
            fail!(LimitExceeded, "it claims {entries} entries of {entry_size} bytes");
        }
        let Some(place) = sector_size.span(self.entries_sector.get(), 0) else {
            fail!(Corrupt, "its entries lie past the end of any disk");
        };
        let mut raw = vec![0; to_usize(self.entry_bytes())];
        let read = device.read_exact_at(&mut raw, place.start());
        read.map_err(|error| {
            Error::caused(ErrorKind::Unreadable, "cannot read its entries", error)
        })?;
        if crc32fast::hash(&raw) != self.entries_checksum.get() {
            fail!(Corrupt, "its entries fail their checksum");
        }
        Ok(raw)
    }

    fn read_table(&self, device: &dyn Device, sector_size: SectorSize) -> Result<Table> {
        let raw = self.read_entries(device, sector_size)?;
        let mut table = Table::new(Scheme::Gpt, sector_size);
        table.is_backup = self.own_sector.get() != FIRST_HEADER;
        self.reserve_both_copies(device, &mut table);
        let entries =
            raw.chunks(to_usize(self.entry_size.get())).flat_map(GptEntry::read_from_prefix);
        for (number, (entry, _rest)) in (1..).zip(entries) {
            if entry.kind == [0; 16] {
                continue;
            } else if table.partitions.len() >= limits::PARTITIONS {
                let limit = limits::PARTITIONS;
                fail!(LimitExceeded, "it has more partitions than the limit of {limit}");
            }
            match entry.partition(number, sector_size) {
                Some(partition) => table.partitions.push(partition),
                None => table
                    .warnings
                    .push(error!(Corrupt, "partition p{number} has no possible place")),
            }
        }
        Ok(table)
    }

    fn reserve_both_copies(&self, device: &dyn Device, table: &mut Table) {
        let sectors = table.sector_size.sectors_for(self.entry_bytes());
        let other = Self::read(device, table.sector_size, self.other_sector.get());
        let other_entries = match other.filter(Self::is_sound) {
            Some(other) => Some(other.entries_sector.get()),
            // Where a repair of the lost copy would put them.
            None if table.is_backup => FIRST_HEADER.checked_add(1),
            None => self.last_usable.get().checked_add(1),
        };
        for header in [self.own_sector, self.other_sector] {
            table.reserve(header.get(), 1);
        }
        for first in other_entries.into_iter().chain([self.entries_sector.get()]) {
            table.reserve(first, sectors);
        }
    }
}

impl GptEntry {
    fn partition(&self, number: u32, sector_size: SectorSize) -> Option<Partition> {
        let sectors = self.last.get().checked_add(1)?.checked_sub(self.first.get())?;
        let units = self.name.iter().map(|unit| unit.get()).take_while(|&unit| unit != 0);
        let name = String::from_utf16_lossy(&units.collect::<Vec<u16>>());
        Some(Partition {
            number,
            span: sector_size.span(self.first.get(), sectors)?,
            kind: guid(self.kind),
            name: Some(name).filter(|name| !name.is_empty()),
            is_extended: false,
        })
    }
}

/// The first three groups are little-endian.
fn guid(raw: [u8; 16]) -> String {
    let (little, big) = (u128::from_le_bytes(raw), u128::from_be_bytes(raw));
    let [first, second, third] =
        [little & 0xFFFF_FFFF, little >> 32 & 0xFFFF, little >> 48 & 0xFFFF];
    let [fourth, fifth] = [big >> 48 & 0xFFFF, big & 0xFFFF_FFFF_FFFF];
    format!("{first:08X}-{second:04X}-{third:04X}-{fourth:04X}-{fifth:012X}")
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_guid_is_written_in_mixed_order() {
        let raw = std::array::from_fn(|index| index as u8);
        assert_eq!(super::guid(raw), "03020100-0504-0706-0809-0A0B0C0D0E0F");
    }
}
