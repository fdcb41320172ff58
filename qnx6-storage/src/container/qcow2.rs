//! QEMU's qcow2, versions 2 and 3, with backing files, subclusters, and deflate or zstd.
//!
//! It gives the bytes that QEMU gives a guest, except that a cluster past the end of the file is an
//! error. A backing file is taken to be of the format that the overlay states.

use std::io;
use std::num::NonZeroU32;
use std::sync::Arc;

use zerocopy::FromBytes;
use zerocopy::big_endian::{U32, U64};

use super::chain::{self, Chain};
use super::folder::Location;
use super::format::{Context, Format, Layer, QEMU};
use super::grid::{Grid, Unit};
use super::links::{Links, ParentLink};
use super::stored::{self, Tables, cannot_read, damaged};
use super::units::{self, Run, Source, Units};
use super::unpack::{Codec, unpack};
use crate::device::Device;
use crate::span::Span;
use crate::{Error, Escaped, Result};

// The parts of a table's entry.
const OFFSET: u64 = 0x00FF_FFFF_FFFF_FE00;
const COMPRESSED: u64 = 1 << 62;
const ZEROS: u64 = 1;

// The features that a reader must know.
const MARKED_CORRUPT: u64 = 1 << 1;
const DATA_FILE: u64 = 1 << 2;
const STATED_CODEC: u64 = 1 << 3;
const SUBCLUSTERS: u64 = 1 << 4;
const KNOWN_FEATURES: u64 = (1 << 5) - 1;

const BACKING_FORMAT_EXTENSION: u32 = 0xE279_2ACA;
const MAX_NAME_BYTES: u64 = 1023;

#[derive(FromBytes)]
#[repr(C)]
struct Header {
    _magic: U32,
    version: U32,
    backing_name: U64,
    backing_name_len: U32,
    cluster_bits: U32,
    size: U64,
    encryption: U32,
    l1_entries: U32,
    l1_offset: U64,
    _refcounts_and_snapshots: [u8; 24],
    // The rest is there from version 3.
    features: U64,
    _optional_features_and_refcount_order: [u8; 20],
    len: U32,
    codec: u8,
}

#[derive(FromBytes)]
#[repr(C)]
struct Extension {
    kind: U32,
    len: U32,
}

/// A cluster's entry where it has 32 subclusters, each with a bit in both maps.
#[derive(FromBytes)]
#[repr(C)]
struct ExtendedEntry {
    entry: U64,
    zeros: U32,
    stored: U32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Entries {
    Plain,
    Extended,
}

/// The size of clusters and of their entries.
#[derive(Clone, Copy)]
struct Shape {
    bits: u32,
    entries: Entries,
}

struct Clusters {
    tables: Tables,
    grid: Grid,
    shape: Shape,
    per_table: NonZeroU32,
    codec: Codec,
    l1_offset: u64,
}

pub(super) fn open(file: Arc<dyn Device>, location: &Location, context: &Context) -> Result<Layer> {
    let opened = Chain::new(location.clone(), context).into_layer("qcow2", file, open_in_chain);
    opened.map_err(|error| error.within("the qcow2 image"))
}

pub(super) fn links(file: Arc<dyn Device>) -> Result<Links> {
    let paths = stored::header::<Header>(&file, 0)?.backing_name(&file)?.into_iter().collect();
    Ok(Links { parent: ParentLink { paths, uuids: Vec::new() }, ..Links::default() })
}

pub(super) fn open_in_chain(chain: &mut Chain, file: Arc<dyn Device>) -> Result<Arc<dyn Device>> {
    let header: Header = stored::header(&file, 0)?;
    header.check_supported()?;
    if header.has(MARKED_CORRUPT) {
        chain.warn(error!(Corrupt, "QEMU has marked this qcow2 image as corrupt"));
    }
    let clusters = Clusters::new(&header, chain.tables(file))?;
    let file = &clusters.tables.file;
    units::check_no_repeats(&clusters, file.size(), clusters.shape.entry_size())?;
    let mut below = None;
    if let Some(name) = header.backing_name(file)? {
        let format = header.backing_format(file, clusters.shape)?;
        let read = |chain: &mut Chain, file| backing(chain, file, format.as_deref());
        let link = ParentLink { paths: vec![name], uuids: Vec::new() };
        below = Some(chain.descend("backing file", &link, read)?);
    }
    Ok(chain.device(clusters, below))
}

fn backing(
    chain: &mut Chain,
    file: Arc<dyn Device>,
    stated: Option<&[u8]>,
) -> Result<Arc<dyn Device>> {
    // As in QEMU, a fixed VHD counts as one only where that is stated.
    let recognise = if stated == Some(b"vpc") { Format::of_file } else { Format::of };
    let format = recognise(&file, chain.context.formats);
    match (stated, format.map(|format| format.name)) {
        // A guest can write any header to the start of a raw disk.
        (Some(b"raw" | b"file"), _) | (None, None) => Ok(file),
        (Some(b"qcow2") | None, Some("qcow2"))
        | (Some(b"vmdk") | None, Some("VMDK"))
        | (Some(b"vpc") | None, Some("VHD"))
        | (Some(b"vhdx") | None, Some("VHDX"))
        | (Some(b"vdi") | None, Some("VDI")) => chain::open_any(chain, file),
        _ => {
            let found = format.map_or("raw", |format| format.name);
            let stated = Escaped::new(stated.unwrap_or(b"no format"));
            Err(unsupported(&format!("is in {found} format and is stated to have {stated}")))
        }
    }
}

fn unsupported(what: &str) -> Error {
    error!(Unsupported, "it {what}, which is not read; if you trust it, convert it with `{QEMU}`")
}

impl Header {
    fn has(&self, features: u64) -> bool {
        self.version.get() >= 3 && self.features.get() & features != 0
    }

    fn check_supported(&self) -> Result<()> {
        if !(2..=3).contains(&self.version.get()) {
            Err(unsupported(&format!("is of version {}", self.version)))
        } else if self.encryption.get() != 0 {
            Err(unsupported("is encrypted"))
        } else if self.has(DATA_FILE) {
            Err(unsupported("has an external data file"))
        } else if self.has(!KNOWN_FEATURES) {
            Err(unsupported("has an unknown feature"))
        } else {
            Ok(())
        }
    }

    fn codec(&self) -> Result<Codec> {
        match self.codec {
            _ if !self.has(STATED_CODEC) => Ok(Codec::Deflate),
            1 => Ok(Codec::Zstd),
            other => Err(unsupported(&format!("has compression of type {other}"))),
        }
    }

    fn backing_name(&self, file: &dyn Device) -> Result<Option<String>> {
        let (offset, len) = (self.backing_name.get(), u64::from(self.backing_name_len));
        if offset == 0 || len == 0 {
            return Ok(None);
        } else if len > MAX_NAME_BYTES {
            fail!(Corrupt, "the name of its backing file claims {len} bytes");
        }
        let name =
            stored::bytes(file, offset, len).map_err(cannot_read("its backing file's name"))?;
        let name = String::from_utf8(name);
        name.map(Some)
            .map_err(|_not_text| unsupported("has a backing file whose name is not UTF-8"))
    }

    /// Looks through the extensions, which lie between the header and the backing file's name.
    fn backing_format(&self, file: &dyn Device, shape: Shape) -> Result<Option<Vec<u8>>> {
        let header_len = if self.version.get() >= 3 { self.len.into() } else { 72 };
        let mut left =
            Span::between(header_len, shape.cluster_size()).before(self.backing_name.get());
        while !left.is_empty() {
            let extension: Extension = stored::header(file, left.start())?;
            let len = u64::from(extension.len);
            left = left.skip(size_of::<Extension>() as u64);
            match extension.kind.get() {
                0 => break,
                _ if len > left.len() => fail!(Corrupt, "an extension of its header is too long"),
                BACKING_FORMAT_EXTENSION => {
                    let name = stored::bytes(file, left.start(), len.min(MAX_NAME_BYTES));
                    return name.map(Some).map_err(cannot_read("its backing file's format"));
                }
                _ => left = left.skip(len.next_multiple_of(8)),
            }
        }
        Ok(None)
    }
}

#[expect(clippy::arithmetic_side_effects, reason = "`bits` is from 9 to 21")]
impl Shape {
    fn new(bits: u32, entries: Entries) -> Result<Self> {
        // A subcluster is at least a sector.
        let least = if entries == Entries::Extended { 14 } else { 9 };
        if !(least..=21).contains(&bits) {
            fail!(Corrupt, "its header claims clusters of 2^{bits} bytes");
        }
        Ok(Self { bits, entries })
    }

    fn cluster_size(self) -> u64 {
        1 << self.bits
    }

    fn entry_size(self) -> u64 {
        if self.entries == Entries::Extended { 16 } else { 8 }
    }

    /// A table fills a cluster.
    fn per_table(self) -> u32 {
        1 << (self.bits - self.entry_size().ilog2())
    }

    /// The offset of the cluster that an entry names, or 0 for none.
    fn cluster(self, entry: u64) -> io::Result<u64> {
        let offset = entry & OFFSET;
        if offset.trailing_zeros() < self.bits { Err(bad_table()) } else { Ok(offset) }
    }

    /// A compressed cluster's entry has its offset, and above that how many more sectors it enters.
    fn compressed(self, entry: u64) -> Span {
        let offset_bits = 70 - self.bits;
        let offset = entry % (1 << offset_bits);
        let more_sectors = (entry % COMPRESSED) >> offset_bits;
        Span::between(offset, (offset / 512 + 1 + more_sectors) * 512)
    }

    /// The state of the subcluster at `offset`, and where the subclusters in that state end.
    fn subclusters(self, entry: &ExtendedEntry, unit: Unit, offset: u64) -> Subclusters {
        let size = self.cluster_size() / 32;
        let first = unit.span.offset_of(offset) / size;
        let bit = |map: U32, index: u64| u64::from(map) >> index & 1 == 1;
        let state = |index| (bit(entry.stored, index), bit(entry.zeros, index));
        let after = (first..32).find(|&index| state(index) != state(first)).unwrap_or(32);
        let (is_stored, is_zeros) = state(first);
        Subclusters { is_stored, is_zeros, end: unit.span.first(after * size).end() }
    }
}

#[derive(Debug, PartialEq, Eq)]
struct Subclusters {
    is_stored: bool,
    is_zeros: bool,
    end: u64,
}

fn bad_table() -> io::Error {
    damaged("a qcow2 table is damaged")
}

impl Clusters {
    fn new(header: &Header, tables: Tables) -> Result<Self> {
        let entries = if header.has(SUBCLUSTERS) { Entries::Extended } else { Entries::Plain };
        let shape = Shape::new(header.cluster_bits.get(), entries)?;
        let grid = Grid::new(header.size.get(), shape.cluster_size())?;
        let l1_offset = header.l1_offset.get();
        let Some(per_table) = NonZeroU32::new(shape.per_table()) else {
            fail!(Corrupt, "its tables have no entries");
        };
        let tables_needed = grid.count().div_ceil(per_table.get().into());
        if tables_needed > u64::from(header.l1_entries) {
            fail!(Corrupt, "its header's table is too small for its {} bytes", grid.size());
        } else if !l1_offset.is_multiple_of(shape.cluster_size()) {
            fail!(Corrupt, "its header's table does not start on a cluster");
        }
        Ok(Self { tables, grid, shape, per_table, codec: header.codec()?, l1_offset })
    }

    fn whole_cluster(&self, entry: u64, unit: Unit) -> io::Result<Run<'_>> {
        let source = if entry & COMPRESSED != 0 {
            Source::Packed(self.shape.compressed(entry))
        } else if entry & ZEROS != 0 {
            Source::Zeros
        } else if entry & OFFSET == 0 {
            Source::Below
        } else {
            Source::Plain(&self.tables.file, self.shape.cluster(entry)?)
        };
        Ok(Run { source, end: unit.span.end() })
    }

    fn part_of_cluster(
        &self,
        entry: &ExtendedEntry,
        unit: Unit,
        offset: u64,
    ) -> io::Result<Run<'_>> {
        let cluster = self.shape.cluster(entry.entry.get())?;
        let subclusters = self.shape.subclusters(entry, unit, offset);
        let source = match subclusters {
            Subclusters { is_stored: false, is_zeros: false, .. } => Source::Below,
            Subclusters { is_stored: false, is_zeros: true, .. } => Source::Zeros,
            Subclusters { is_zeros: false, .. } if cluster != 0 => {
                Source::Plain(&self.tables.file, cluster)
            }
            _ => return Err(bad_table()),
        };
        Ok(Run { source, end: subclusters.end })
    }
}

impl Units for Clusters {
    fn grid(&self) -> Grid {
        self.grid
    }

    fn find(&self, unit: Unit, offset: u64) -> io::Result<Run<'_>> {
        let listing = self.grid.listing(unit, self.per_table);
        let l1_entry: U64 = self.tables.entry(self.l1_offset, listing.table)?;
        let table = self.shape.cluster(l1_entry.get())?;
        if table == 0 {
            return Ok(Run { source: Source::Below, end: listing.table_end });
        }
        if self.shape.entries == Entries::Plain {
            let entry: U64 = self.tables.entry(table, listing.slot)?;
            return self.whole_cluster(entry.get(), unit);
        }
        let extended: ExtendedEntry = self.tables.entry(table, listing.slot)?;
        match extended.entry.get() {
            entry if entry & COMPRESSED != 0 => self.whole_cluster(entry, unit),
            _ => self.part_of_cluster(&extended, unit, offset),
        }
    }

    fn unpack(&self, unit: Unit, stored: Span) -> io::Result<Vec<u8>> {
        unpack(&self.tables.file, stored, self.codec, self.grid, unit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_compressed_cluster_ends_with_a_sector() {
        let shape = Shape::new(16, Entries::Plain).unwrap();
        assert_eq!(shape.compressed(COMPRESSED | 2 << 54 | 1000), Span::between(1000, 2048));
    }

    #[test]
    fn the_largest_compressed_entry_fits() {
        for bits in [9, 21] {
            assert!(!Shape::new(bits, Entries::Plain).unwrap().compressed(u64::MAX).is_empty());
        }
    }

    #[test]
    fn subclusters_in_one_state_are_one_run() {
        let shape = Shape::new(14, Entries::Extended).unwrap();
        let unit = Grid::new(1 << 20, 1 << 14).unwrap().unit_at(0);
        let entry = ExtendedEntry { entry: 0.into(), zeros: 0b1000.into(), stored: 0b110.into() };
        let run = |is_stored, is_zeros, end| Subclusters { is_stored, is_zeros, end };
        assert_eq!(shape.subclusters(&entry, unit, 511), run(false, false, 512));
        assert_eq!(shape.subclusters(&entry, unit, 512), run(true, false, 1536));
        assert_eq!(shape.subclusters(&entry, unit, 1536), run(false, true, 2048));
        assert_eq!(shape.subclusters(&entry, unit, 2048), run(false, false, 1 << 14));
    }
}
