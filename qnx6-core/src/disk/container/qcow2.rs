//! QEMU's qcow2, versions 2 and 3.

use std::io;
use std::sync::Arc;

use zerocopy::FromBytes;
use zerocopy::big_endian::{U32, U64};

use super::units::{self, Unit, UnitDevice, Units};
use super::{Opened, QEMU};
use crate::Result;
use crate::device::{Device, FileDevice, read_array};

const OFFSET: u64 = 0x00FF_FFFF_FFFF_FE00;
const COMPRESSED: u64 = 1 << 62;
const ZEROS: u64 = 1;

#[derive(FromBytes)]
#[repr(C)]
struct Header {
    _magic: U32,
    version: U32,
    backing_file: U64,
    _backing_len: U32,
    cluster_bits: U32,
    size: U64,
    encryption: U32,
    l1_entries: U32,
    l1_offset: U64,
    _refcounts_and_snapshots: [u8; 24],
    /// From version 3.
    incompatible: U64,
}

struct Clusters {
    file: FileDevice,
    bits: u32,
    l1_offset: u64,
}

pub(super) fn open(file: FileDevice) -> Result<Opened> {
    let header: Header = units::header(&file, 0)?;
    let version = header.version.get();
    let features = if version >= 3 { header.incompatible.get() } else { 0 };
    let unsupported = [
        (!(2..=3).contains(&version), "is of an unknown version"),
        (header.backing_file.get() != 0, "has a backing file, which is never opened"),
        (header.encryption.get() != 0, "is encrypted"),
        (features & 4 != 0, "has an external data file, which is never opened"),
        (features & 8 != 0, "is compressed with zstd"),
        (features >> 4 != 0, "has subclusters or an unknown feature"),
    ];
    if let Some((_, what)) = unsupported.iter().find(|it| it.0) {
        fail!(Unsupported, "this qcow2 image {what}; if you trust it, convert it with `{QEMU}`");
    }
    let (bits, size, file_size) = (header.cluster_bits.get(), header.size.get(), file.size());
    if !(9..=21).contains(&bits) {
        fail!(Corrupt, "the qcow2 header claims clusters of 2^{bits} bytes");
    } else if size.div_ceil(1 << (bits << 1).saturating_sub(3)) > header.l1_entries.get().into() {
        fail!(Corrupt, "the qcow2 header's table is too small for its {size} bytes");
    }
    let clusters = Clusters { file, bits, l1_offset: header.l1_offset.get() };
    let device = UnitDevice::new(clusters, size, 1 << bits).and_then(|it| it.vet(file_size));
    let marked =
        (features & 2 != 0).then(|| error!(Corrupt, "QEMU has marked this qcow2 image as corrupt"));
    let device = Arc::new(device.map_err(|error| error.within("the qcow2 image"))?);
    Ok(Opened { device, format: "qcow2", warnings: marked.into_iter().collect() })
}

impl Clusters {
    fn entry(&self, table: u64, slot: u64) -> io::Result<u64> {
        read_array(&self.file, table.saturating_add(slot << 3)).map(u64::from_be_bytes)
    }

    fn aligned(&self, entry: u64) -> io::Result<u64> {
        let offset = Some(entry & OFFSET).filter(|offset| offset.trailing_zeros() >= self.bits);
        offset.ok_or_else(|| units::bad("a qcow2 table is damaged"))
    }
}

impl Units for Clusters {
    fn find(&self, index: u64) -> io::Result<Unit<'_>> {
        let per_table = self.bits.saturating_sub(3);
        let table = self.aligned(self.entry(self.l1_offset, index >> per_table)?)?;
        if table == 0 {
            return Ok(Unit::Zeros((index >> per_table).saturating_add(1) << per_table));
        }
        let entry = self.entry(table, index & !(u64::MAX << per_table))?;
        Ok(if entry & COMPRESSED != 0 {
            Unit::Packed(entry & !(u64::MAX << 70u32.saturating_sub(self.bits)))
        } else if entry & ZEROS != 0 || entry & OFFSET == 0 {
            Unit::Zeros(0)
        } else {
            Unit::Plain(&self.file, self.aligned(entry)?)
        })
    }

    fn unpack(&self, _index: u64, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        units::inflate(&self.file, offset, false, len, 1 << self.bits)
    }
}
