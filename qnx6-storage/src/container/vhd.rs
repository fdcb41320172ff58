//! Microsoft's VHD: fixed, dynamic and differencing.
//!
//! Every VHD ends with a footer. A fixed one is a raw disk before that, so it has no signature at
//! its start. The others start with a copy of the footer.

use std::io;
use std::sync::Arc;

use zerocopy::big_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::blocks::{Bitmap, Block, BlockTable, Blocks, SectorSize};
use super::chain::{self, Chain};
use super::folder::Location;
use super::format::{Context, Layer};
use super::links::{Links, ParentLink, stored_uuid, utf16};
use super::stored::{self, Tables};
use crate::Result;
use crate::bytes::until_nul;
use crate::device::{Device, Window, past_the_end};

/// The name of this container in `Disk::containers`.
pub const NAME: &str = "vhd";
pub(super) const MAGIC: &[u8] = b"conectix";

const SECTOR: u64 = 512;
const UNALLOCATED: u32 = u32::MAX;
/// The longest path of Windows, in UTF-16.
const MAX_PATH_BYTES: u64 = 1 << 16;

// Kinds of image.
const FIXED: u32 = 2;
const DYNAMIC: u32 = 3;
const DIFFERENCING: u32 = 4;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Footer {
    magic: [u8; 8],
    _features_and_version: [u8; 8],
    header_offset: U64,
    _creator_and_original_size: [u8; 24],
    size: U64,
    _geometry: U32,
    kind: U32,
    checksum: U32,
    uuid: [u8; 16],
    _reserved: [u8; 428],
}

/// The header of a dynamic or differencing image.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    _next_offset: U64,
    table_offset: U64,
    _version: U32,
    entries: U32,
    block_size: U32,
    checksum: U32,
    parent_uuid: [u8; 16],
    _parent_time: [u8; 8],
    parent_name: [u8; 512],
    locators: [Locator; 8],
    _reserved: [u8; 256],
}

/// Says where in the file one form of the parent's path is stored.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Locator {
    platform: [u8; 4],
    _room: U32,
    len: U32,
    _reserved: U32,
    offset: U64,
}

struct Table {
    offset: u64,
    /// The size of the sector bitmap that precedes each block.
    bitmap_size: u64,
    has_parent: bool,
}

/// The checksum is the complement of the sum of all the record's other bytes.
fn has_checksum(record: &[u8], checksum: U32) -> bool {
    let sum = |bytes: &[u8]| bytes.iter().fold(0u32, |sum, &byte| sum.wrapping_add(byte.into()));
    !sum(record).wrapping_sub(sum(checksum.as_bytes())) == checksum.get()
}

impl Footer {
    /// `None` unless a sound footer can be read there.
    fn at(file: &dyn Device, offset: u64) -> Option<Self> {
        let footer: Self = stored::record(file, offset).ok()?;
        (footer.magic == MAGIC && has_checksum(footer.as_bytes(), footer.checksum))
            .then_some(footer)
    }

    fn at_end(file: &dyn Device) -> Option<Self> {
        Self::at(file, file.size().checked_sub(SECTOR)?)
    }

    fn read(file: &dyn Device) -> Result<Self> {
        let footer = Self::at_end(file).or_else(|| Self::at(file, 0));
        footer.ok_or_else(|| error!(Corrupt, "both copies of its footer are damaged or missing"))
    }

    fn header(&self, file: &dyn Device) -> Result<Header> {
        let header: Header = stored::header(file, self.header_offset.get())?;
        if &header.magic != b"cxsparse" || !has_checksum(header.as_bytes(), header.checksum) {
            fail!(Corrupt, "its header is damaged");
        }
        Ok(header)
    }
}

/// The size of the disk, if the file is a fixed VHD: exactly that many bytes, and then the footer.
pub fn fixed_size(file: &dyn Device) -> Option<u64> {
    let footer = Footer::at_end(file).filter(|footer| footer.kind.get() == FIXED)?;
    Some(footer.size.get()).filter(|size| size.checked_add(SECTOR) == Some(file.size()))
}

pub(super) fn open(file: Arc<dyn Device>, location: &Location, context: &Context) -> Result<Layer> {
    let opened = Chain::new(location.clone(), context).into_layer(NAME, file, open_in_chain);
    opened.map_err(|error| error.within("the VHD image"))
}

pub(super) fn links(file: Arc<dyn Device>) -> Result<Links> {
    let footer = Footer::read(&file)?;
    let parent = match footer.kind.get() {
        DIFFERENCING => footer.header(&file)?.parent(&file),
        _ => ParentLink::default(),
    };
    Ok(Links { uuid: stored_uuid(footer.uuid), parent, ..Links::default() })
}

pub(super) fn open_in_chain(chain: &mut Chain, file: Arc<dyn Device>) -> Result<Arc<dyn Device>> {
    if let Some(size) = fixed_size(&file) {
        return Ok(Arc::new(Window::new(file, 0, size)));
    }
    let footer = Footer::read(&file)?;
    let has_parent = match footer.kind.get() {
        DYNAMIC => false,
        DIFFERENCING => true,
        FIXED => fail!(Corrupt, "its footer does not fit the size of the file"),
        other => fail!(Unsupported, "it is of type {other}, which is not read"),
    };
    if Footer::at_end(&file).is_none() {
        chain.warn(error!(
            Unreadable,
            "the VHD's footer is missing or damaged; it may be cut short"
        ));
    }
    let header = footer.header(&file)?;
    let mut below = None;
    if has_parent {
        below = Some(chain.descend("parent", &header.parent(&file), chain::open_any)?);
    }
    let block_size = u64::from(header.block_size);
    let bitmap_size = block_size.div_ceil(8 * SECTOR).next_multiple_of(SECTOR);
    let table = Table { offset: header.table_offset.get(), bitmap_size, has_parent };
    let blocks = Blocks::new(chain.tables(file), table, footer.size.get(), block_size)?;
    blocks.into_device(header.entries.into(), chain, below)
}

impl Header {
    fn parent(&self, file: &dyn Device) -> ParentLink {
        // A path that cannot be read does no harm, because the UUID decides.
        let paths = self.locators.iter().filter_map(|locator| locator.path(file));
        let paths = paths.chain([utf16(&self.parent_name, u16::from_be_bytes)]);
        ParentLink {
            paths: paths.filter(|path| !path.is_empty()).collect(),
            uuids: stored_uuid(self.parent_uuid).into_iter().collect(),
        }
    }
}

impl Locator {
    fn path(&self, file: &dyn Device) -> Option<String> {
        let len = u64::from(self.len).min(MAX_PATH_BYTES);
        let read = || stored::bytes(file, self.offset.get(), len).ok();
        match &self.platform {
            b"W2ru" | b"W2ku" => Some(utf16(&read()?, u16::from_le_bytes)),
            b"MacX" => {
                let url = read()?;
                Some(str::from_utf8(until_nul(&url)).ok()?.trim_start_matches("file://").to_owned())
            }
            _ => None,
        }
    }
}

impl BlockTable for Table {
    fn block(&self, tables: &Tables, index: u64) -> io::Result<Block> {
        let sector = tables.entry::<U32>(self.offset, index)?.get();
        if sector == UNALLOCATED {
            return Ok(Block::Below);
        }
        let offset = u64::from(sector).checked_mul(SECTOR).ok_or_else(past_the_end)?;
        let data = offset.checked_add(self.bitmap_size).ok_or_else(past_the_end)?;
        // Without a parent, a sector whose bit is clear must be stored as zeros.
        if !self.has_parent {
            return Ok(Block::Whole(data));
        }
        let bitmap = Bitmap { offset, sectors: SectorSize::Small, is_high_bit_first: true };
        Ok(Block::Partial(data, bitmap))
    }
}
