//! VirtualBox's VDI: dynamic, fixed and differencing.
//!
//! A differencing image names its parent by a UUID alone, and the parent may be in another format.

use std::io;
use std::sync::Arc;

use zerocopy::FromBytes;
use zerocopy::little_endian::{U32, U64};

use super::blocks::{Block, BlockTable, Blocks};
use super::chain::{self, Chain};
use super::folder::Location;
use super::format::{Context, Layer, QEMU};
use super::links::{Links, ParentLink, stored_uuid};
use super::stored::{self, Tables, has};
use crate::Result;
use crate::device::{Device, past_the_end};

pub(super) const MAGIC: &[u8] = b"\x7f\x10\xda\xbe";
pub(super) const MAGIC_OFFSET: u64 = 64;

// Kinds of image.
const DYNAMIC: u32 = 1;
const FIXED: u32 = 2;
const UNDO: u32 = 3;
const DIFFERENCING: u32 = 4;

// Entries of the table that name no block.
const UNALLOCATED: u32 = u32::MAX;
const DISCARDED: u32 = u32::MAX - 1;

#[derive(FromBytes)]
#[repr(C)]
struct Header {
    _text_and_magic: [u8; 68],
    version: U32,
    _len: U32,
    kind: U32,
    _flags_and_comment: [u8; 260],
    table_offset: U32,
    data_offset: U32,
    _geometry: [u8; 20],
    size: U64,
    block_size: U32,
    /// Each stored block is preceded by so many bytes that are no part of the disk.
    block_prefix: U32,
    entries: U32,
    _allocated: U32,
    uuid: [u8; 16],
    /// Changes when the disk is written.
    state: [u8; 16],
    parent_uuid: [u8; 16],
    /// The parent's `state` when this image was made.
    parent_state: [u8; 16],
}

pub(super) fn open(file: Arc<dyn Device>, location: &Location, context: &Context) -> Result<Layer> {
    let opened = Chain::new(location.clone(), context).into_layer("vdi", file, open_in_chain);
    opened.map_err(|error| error.within("the VDI image"))
}

pub(super) fn links(file: Arc<dyn Device>) -> Result<Links> {
    let header: Header = stored::header(&file, 0)?;
    Ok(Links { uuid: stored_uuid(header.uuid), parent: header.parent(), ..Links::default() })
}

pub(super) fn open_in_chain(chain: &mut Chain, file: Arc<dyn Device>) -> Result<Arc<dyn Device>> {
    let header: Header = stored::header(&file, 0)?;
    let (major, kind) = (header.version.get() >> 16, header.kind.get());
    if major != 1 || !matches!(kind, DYNAMIC | FIXED | UNDO | DIFFERENCING) {
        fail!(
            Unsupported,
            "it is of version {major} and type {kind}, which is not read; convert it with `{QEMU}`"
        );
    }
    let (link, mut below) = (header.parent(), None);
    if matches!(kind, UNDO | DIFFERENCING) || !link.uuids.is_empty() {
        below = Some(chain.descend("parent", &link, |chain, parent| {
            if header.is_outdated_by(&parent)? {
                chain.warn(error!(
                    Corrupt,
                    "it may have changed since the snapshot was made: its modification UUID differs"
                ));
            }
            chain::open_any(chain, parent)
        })?);
    }
    let (size, block_size) = (header.size.get(), header.block_size.into());
    let entries = header.entries.into();
    Blocks::new(chain.tables(file), header, size, block_size)?.into_device(entries, chain, below)
}

impl Header {
    fn parent(&self) -> ParentLink {
        ParentLink { paths: Vec::new(), uuids: stored_uuid(self.parent_uuid).into_iter().collect() }
    }

    fn is_outdated_by(&self, parent: &dyn Device) -> Result<bool> {
        if self.parent_state == [0; 16] || !has(parent, MAGIC_OFFSET, MAGIC) {
            return Ok(false);
        }
        Ok(stored::header::<Self>(parent, 0)?.state != self.parent_state)
    }
}

impl BlockTable for Header {
    fn block(&self, tables: &Tables, index: u64) -> io::Result<Block> {
        let number = match tables.entry::<U32>(self.table_offset.into(), index)?.get() {
            UNALLOCATED => return Ok(Block::Below),
            DISCARDED => return Ok(Block::Zeros),
            number => u64::from(number),
        };
        let prefix = u64::from(self.block_prefix);
        let stride = prefix.saturating_add(self.block_size.into());
        let first = prefix.saturating_add(self.data_offset.into());
        let start = number.checked_mul(stride).and_then(|distance| distance.checked_add(first));
        start.map(Block::Whole).ok_or_else(past_the_end)
    }
}
