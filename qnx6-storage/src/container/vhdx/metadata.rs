//! The metadata region of a VHDX: the sizes of the disk, and the way to its parent.

use std::collections::HashMap;

use zerocopy::FromBytes;
use zerocopy::little_endian::{U16, U32, U64};

use super::super::blocks::SectorSize;
use super::super::links::{ParentLink, stored_uuid, utf16, written_uuid};
use super::super::stored::{self, cannot_read};
use crate::bytes::{slice, to_usize};
use crate::device::Device;
use crate::span::Span;
use crate::{Error, Result};

const TABLE_BYTES: u64 = 64 << 10;
const MAX_ITEM_BYTES: u64 = 1 << 20;
/// The format defines five keys of a parent locator.
const MAX_LOCATOR_KEYS: u16 = 64;

const FILE_PARAMETERS: &str = "caa16737fa364d43b3b633f0aa44e76b";
const DISK_SIZE: &str = "2fa54224cd1b4876b2115dbed83bf4b8";
const DISK_ID: &str = "beca12abb2e6452393efc309e000c746";
const LOGICAL_SECTOR_SIZE: &str = "8141bf1da96f4709ba47f233a8faab5f";
const PHYSICAL_SECTOR_SIZE: &str = "cda348c7445d44719cc9e9885251c556";
const PARENT_LOCATOR: &str = "a8d35f2db30b454dabf7d3d84834ab0c";
const KNOWN_ITEMS: [&str; 6] = [
    FILE_PARAMETERS,
    DISK_SIZE,
    DISK_ID,
    LOGICAL_SECTOR_SIZE,
    PHYSICAL_SECTOR_SIZE,
    PARENT_LOCATOR,
];

/// A flag of an item.
const IS_REQUIRED: u32 = 1 << 2;
/// A flag of the file parameters.
const HAS_PARENT: u32 = 1 << 1;

#[derive(FromBytes)]
#[repr(C)]
struct TableHeader {
    signature: [u8; 8],
    _reserved: U16,
    count: U16,
    _padding: [u8; 20],
}

#[derive(FromBytes)]
#[repr(C)]
struct Item {
    guid: [u8; 16],
    offset: U32,
    len: U32,
    flags: U32,
    _reserved: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct FileParameters {
    block_size: U32,
    flags: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct LocatorHeader {
    _kind_and_reserved: [u8; 18],
    count: U16,
}

#[derive(FromBytes)]
#[repr(C)]
struct LocatorEntry {
    key_offset: U32,
    value_offset: U32,
    key_len: U16,
    value_len: U16,
}

pub(super) struct Metadata {
    pub size: u64,
    pub block_size: u64,
    pub sectors: SectorSize,
    pub parent: Option<ParentLink>,
}

fn damaged() -> Error {
    error!(Corrupt, "its metadata is damaged")
}

/// Takes one record from the start of `bytes`.
fn take<T: FromBytes>(bytes: &mut &[u8]) -> Result<T> {
    let (record, rest) = T::read_from_prefix(bytes).map_err(|_too_short| damaged())?;
    *bytes = rest;
    Ok(record)
}

impl Metadata {
    pub fn read(file: &dyn Device, region: Span) -> Result<Self> {
        let items = items(file, region)?;
        let item = |guid: &str| {
            let span = items.get(guid).ok_or_else(damaged)?.first(MAX_ITEM_BYTES);
            stored::bytes(file, span.start(), span.len()).map_err(cannot_read("its metadata"))
        };
        let parameters: FileParameters = take(&mut &*item(FILE_PARAMETERS)?)?;
        let size: U64 = take(&mut &*item(DISK_SIZE)?)?;
        let sectors = match take::<U32>(&mut &*item(LOGICAL_SECTOR_SIZE)?)?.get() {
            512 => SectorSize::Small,
            4096 => SectorSize::Large,
            other => fail!(Corrupt, "it claims sectors of {other} bytes"),
        };
        let has_parent = parameters.flags.get() & HAS_PARENT != 0;
        let parent = if has_parent { Some(parent_link(&item(PARENT_LOCATOR)?)?) } else { None };
        Ok(Self { size: size.get(), block_size: parameters.block_size.into(), sectors, parent })
    }
}

/// Where in the file each known item lies.
fn items(file: &dyn Device, region: Span) -> Result<HashMap<String, Span>> {
    let table = stored::bytes(file, region.start(), TABLE_BYTES);
    let table = table.map_err(cannot_read("its metadata"))?;
    let mut rest = table.as_slice();
    let header: TableHeader = take(&mut rest)?;
    if &header.signature != b"metadata" {
        return Err(damaged());
    }
    let mut items = HashMap::new();
    for _ in 0..header.count.get() {
        let item: Item = take(&mut rest)?;
        let guid = stored_uuid(item.guid).unwrap_or_default();
        if KNOWN_ITEMS.contains(&guid.as_str()) {
            items.insert(guid, region.skip(item.offset.into()).first(item.len.into()));
        } else if item.flags.get() & IS_REQUIRED != 0 {
            fail!(Unsupported, "it requires metadata of an unknown kind");
        }
    }
    Ok(items)
}

fn parent_link(locator: &[u8]) -> Result<ParentLink> {
    let text = |offset: U32, len: U16| {
        let bytes = slice(locator, to_usize(offset), len.into()).ok_or_else(damaged);
        bytes.map(|bytes| utf16(bytes, u16::from_le_bytes))
    };
    let mut rest = locator;
    let header: LocatorHeader = take(&mut rest)?;
    let mut values = HashMap::new();
    for _ in 0..header.count.get().min(MAX_LOCATOR_KEYS) {
        let entry: LocatorEntry = take(&mut rest)?;
        let key = text(entry.key_offset, entry.key_len)?;
        values.insert(key, text(entry.value_offset, entry.value_len)?);
    }
    let paths =
        ["relative_path", "absolute_win32_path", "volume_path"].map(|key| values.remove(key));
    let uuids = ["parent_linkage", "parent_linkage2"].map(|key| written_uuid(values.get(key)?));
    Ok(ParentLink {
        paths: paths.into_iter().flatten().filter(|path| !path.is_empty()).collect(),
        uuids: uuids.into_iter().flatten().collect(),
    })
}
