//! The GUID partition table, and its backup at the end of the disk.

use zerocopy::FromBytes;
use zerocopy::little_endian::{U16, U32, U64};

use super::Region;
use super::table::{Scheme, Table};
use crate::bytes::{put, to_usize};
use crate::device::{Device, read_array};
use crate::{Error, ErrorKind, Result, limits};

const MOST_ENTRY_BYTES: u64 = 4 << 20;

#[derive(FromBytes)]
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
}

#[derive(FromBytes)]
#[repr(C)]
struct Entry {
    kind: [u8; 16],
    _id: [u8; 16],
    first: U64,
    last: U64,
    _attributes: U64,
    name: [U16; 36],
}

/// Reads whichever copy is sound. If `is_announced`, having none is damage worth a table of its own.
pub(super) fn read(device: &dyn Device, is_announced: bool) -> Option<Table> {
    let mut failure = None;
    for is_backup in [false, true] {
        for sector_size in [512, 4096] {
            let last = device.size().checked_div(sector_size.into()).unwrap_or(0).saturating_sub(1);
            let stated = header(device, sector_size, 1).map(|it| it.0.other_sector.get());
            let sectors = if is_backup { [stated, Some(last)] } else { [Some(1), None] };
            for sector in sectors.into_iter().flatten() {
                match read_copy(device, sector_size, sector) {
                    Some(Ok(table)) => return Some(Table { is_backup, ..table }),
                    Some(Err(error)) => drop(failure.get_or_insert(error)),
                    None => {}
                }
            }
        }
    }
    let failure =
        failure.or_else(|| is_announced.then(|| error!(Corrupt, "both headers are missing")))?;
    let mut table = Table::new(Scheme::Gpt, 512);
    table.warnings.push(failure.within("the GPT cannot be used"));
    Some(table)
}

fn header(device: &dyn Device, sector_size: u32, sector: u64) -> Option<(Header, [u8; 512])> {
    let raw = read_array(device, sector.checked_mul(sector_size.into())?).ok()?;
    let (header, _) = Header::read_from_prefix(&raw).ok()?;
    (&header.signature == b"EFI PART" && header.own_sector.get() == sector).then_some((header, raw))
}

fn read_copy(device: &dyn Device, sector_size: u32, sector: u64) -> Option<Result<Table>> {
    let (header, mut raw) = header(device, sector_size, sector)?;
    put(&mut raw, 16, &[0; 4]);
    let summed =
        raw.get(..to_usize(header.size.get())).filter(|it| it.len() >= size_of::<Header>());
    Some(match summed.map(crc32fast::hash) {
        Some(sum) if sum == header.checksum.get() => read_entries(device, sector_size, &header),
        _ => Err(error!(Corrupt, "its header fails its checksum")),
    })
}

fn read_entries(device: &dyn Device, sector_size: u32, header: &Header) -> Result<Table> {
    let (count, entry_size) = (header.entries.get(), header.entry_size.get());
    let len = u64::from(count).saturating_mul(entry_size.into());
    if to_usize(entry_size) < size_of::<Entry>() || len > MOST_ENTRY_BYTES {
        fail!(LimitExceeded, "it claims {count} entries of {entry_size} bytes");
    }
    let mut table = Table::new(Scheme::Gpt, sector_size);
    let mut raw = vec![0; to_usize(len)];
    let read = device.read_exact_at(&mut raw, table.bytes(header.entries_sector.get()));
    read.map_err(|error| Error::caused(ErrorKind::Unreadable, "cannot read its entries", error))?;
    if crc32fast::hash(&raw) != header.entries_checksum.get() {
        fail!(Corrupt, "its entries fail their checksum");
    }
    let sectors = len.div_ceil(sector_size.into()).saturating_add(1);
    table.reserve(1, sectors);
    table.reserve(header.last_usable.get().saturating_add(1), sectors);
    for (number, raw) in (1..).zip(raw.chunks(to_usize(entry_size))) {
        let Ok((entry, _)) = Entry::read_from_prefix(raw) else { continue };
        if entry.kind == [0; 16] {
            continue;
        } else if table.partitions.len() >= limits::PARTITIONS {
            fail!(LimitExceeded, "it has more partitions than the limit of {}", limits::PARTITIONS);
        }
        let sectors = entry.last.get().saturating_add(1).saturating_sub(entry.first.get());
        let mut region = Region::unprobed(table.bytes(entry.first.get()), table.bytes(sectors));
        let name: Vec<u16> =
            entry.name.iter().map(|it| it.get()).take_while(|&it| it != 0).collect();
        region.number = Some(number);
        region.partition_type = Some(guid(entry.kind));
        region.name = Some(String::from_utf16_lossy(&name)).filter(|name| !name.is_empty());
        table.partitions.push(region);
    }
    Ok(table)
}

/// The first three groups are little-endian.
fn guid(raw: [u8; 16]) -> String {
    let (little, big) = (u128::from_le_bytes(raw), u128::from_be_bytes(raw));
    let (a, b, c) = (little & 0xFFFF_FFFF, little >> 32 & 0xFFFF, little >> 48 & 0xFFFF);
    format!("{a:08X}-{b:04X}-{c:04X}-{:04X}-{:012X}", big >> 48 & 0xFFFF, big & 0xFFFF_FFFF_FFFF)
}
