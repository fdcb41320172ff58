//! The first MiB of a VHDX: two copies of its header, and two of the table of its regions.

use crc::{CRC_32_ISCSI, Crc};
use zerocopy::FromBytes;
use zerocopy::little_endian::{U16, U32, U64};

use super::super::links::stored_uuid;
use super::super::stored;
use crate::device::Device;
use crate::span::Span;
use crate::{Error, Result};

const HEADER_OFFSETS: [u64; 2] = [64 << 10, 128 << 10];
const HEADER_BYTES: u64 = 4 << 10;
const REGION_TABLE_OFFSETS: [u64; 2] = [192 << 10, 256 << 10];
const REGION_TABLE_BYTES: u64 = 64 << 10;

const BLOCK_TABLE_REGION: &str = "2dc27766f62342009d64115e9bfd4a08";
const METADATA_REGION: &str = "8b7ca20647904b9ab8fe575f050f886e";

#[derive(FromBytes)]
#[repr(C)]
pub(super) struct Header {
    _signature_and_checksum: [u8; 8],
    sequence: U64,
    _file_write_guid: [u8; 16],
    /// Changes when the disk is written. A child names its parent by it.
    pub data_write_guid: [u8; 16],
    /// Zeros if the log is empty. Otherwise the log's current entries have it too.
    pub log_guid: [u8; 16],
    pub log_version: U16,
    version: U16,
    pub log_len: U32,
    pub log_offset: U64,
}

#[derive(FromBytes)]
#[repr(C)]
struct RegionTable {
    _signature_and_checksum: [u8; 8],
    count: U32,
    _reserved: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct RegionEntry {
    guid: [u8; 16],
    offset: U64,
    len: U32,
    is_required: U32,
}

pub(super) struct Regions {
    pub table: Span,
    pub metadata: Span,
}

/// Whether a record starts with this signature, and then with the CRC-32C of all its bytes.
pub(super) fn is_sound(record: &[u8], signature: &[u8; 4]) -> bool {
    static CRC_32C: Crc<u32> = Crc::<u32>::new(&CRC_32_ISCSI);
    let after_signature = record.strip_prefix(signature);
    let Some((checksum, rest)) = after_signature.and_then(<[u8]>::split_first_chunk) else {
        return false;
    };
    let mut digest = CRC_32C.digest();
    [signature, &[0; 4], rest].into_iter().for_each(|part: &[u8]| digest.update(part));
    digest.finalize() == u32::from_le_bytes(*checksum)
}

fn sound_record(file: &dyn Device, offset: u64, len: u64, signature: &[u8; 4]) -> Option<Vec<u8>> {
    stored::bytes(file, offset, len).ok().filter(|record| is_sound(record, signature))
}

impl Header {
    /// The newer of the two copies.
    pub fn current(file: &dyn Device, warnings: &mut Vec<Error>) -> Result<Self> {
        let read = |offset| stored::parse(&sound_record(file, offset, HEADER_BYTES, b"head")?).ok();
        let copies: Vec<Self> = HEADER_OFFSETS.into_iter().filter_map(read).collect();
        if copies.len() == 1 {
            warnings.push(error!(
                Corrupt,
                "one of the VHDX's two headers is damaged, and the other may be out of date"
            ));
        }
        let Some(header) = copies.into_iter().max_by_key(|header| header.sequence.get()) else {
            fail!(Corrupt, "both of its headers are damaged or missing");
        };
        if header.version.get() != 1 {
            fail!(Unsupported, "it is of version {}, which is not read", header.version);
        }
        Ok(header)
    }
}

impl Regions {
    pub fn read(file: &dyn Device) -> Result<Self> {
        let damaged = || error!(Corrupt, "its table of regions is damaged or missing");
        let read = |offset| sound_record(file, offset, REGION_TABLE_BYTES, b"regi");
        let record = REGION_TABLE_OFFSETS.into_iter().find_map(read).ok_or_else(damaged)?;
        let (head, mut rest) =
            RegionTable::read_from_prefix(&record).map_err(|_short| damaged())?;
        let (mut table, mut metadata) = (None, None);
        for _ in 0..head.count.get() {
            let entry;
            (entry, rest) = RegionEntry::read_from_prefix(rest).map_err(|_short| damaged())?;
            let span = Span::new(entry.offset.get(), entry.len.into());
            match stored_uuid(entry.guid).as_deref() {
                Some(BLOCK_TABLE_REGION) => table = span,
                Some(METADATA_REGION) => metadata = span,
                _ if entry.is_required.get() & 1 == 0 => {}
                _ => fail!(Unsupported, "it requires a region of an unknown kind"),
            }
        }
        Ok(Self { table: table.ok_or_else(damaged)?, metadata: metadata.ok_or_else(damaged)? })
    }
}
