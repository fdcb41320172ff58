//! VMware's VMDK: sparse, stream-optimised and flat, in one file or several.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;

use zerocopy::FromBytes;
use zerocopy::little_endian::{U32, U64};

use super::folder::Folder;
use super::joined::{Joined, Part};
use super::units::{self, Unit, UnitDevice, Units};
use super::{Opened, QEMU};
use crate::bytes::{to_usize, until_nul};
use crate::device::{Device, FileDevice, Window, read_array};
use crate::disk::signatures::has;
use crate::{Error, ErrorKind, Escaped, Result};

const MOST_DESCRIPTOR_BYTES: u64 = 1 << 20;
const COMPRESSED: u32 = 1 << 16;

#[derive(FromBytes)]
#[repr(C)]
struct Header {
    magic: [u8; 4],
    _version: U32,
    flags: U32,
    sectors: U64,
    grain_sectors: U64,
    descriptor_sector: U64,
    descriptor_sectors: U64,
    table_entries: U32,
    _spare_directory_sector: U64,
    directory_sector: U64,
}

struct Grains {
    file: FileDevice,
    directory: u64,
    table_shift: u32,
    grain_sectors: u64,
    is_compressed: bool,
}

fn bytes(sectors: impl Into<u64>) -> u64 {
    sectors.into().saturating_mul(512)
}

pub(super) fn open(path: &Path, file: FileDevice) -> Result<Opened> {
    let mut warnings = Vec::new();
    let device = if has(&file, 0, b"KDMV") {
        sparse(file).map(Arc::from)
    } else {
        let text = descriptor(&file, 0, file.size());
        text.and_then(|text| join(&Folder::of(path)?, &text, &mut warnings))
            .map(|it| Arc::new(it) as _)
    };
    Ok(Opened {
        device: device.map_err(|error| error.within("the VMDK image"))?,
        format: "vmdk",
        warnings,
    })
}

fn descriptor(file: &FileDevice, offset: u64, len: u64) -> Result<String> {
    if len > MOST_DESCRIPTOR_BYTES {
        fail!(LimitExceeded, "its descriptor claims {len} bytes");
    }
    let mut raw = vec![0; to_usize(len)];
    let read = file.read_exact_at(&mut raw, offset);
    read.map_err(|error| {
        Error::caused(ErrorKind::Unreadable, "cannot read its descriptor", error)
    })?;
    let text = String::from_utf8_lossy(until_nul(&raw)).into_owned();
    let mut settings = text.lines().filter_map(|line| line.split_once('='));
    if settings.any(|(key, value)| {
        key.trim() == "parentCID" && !value.trim().eq_ignore_ascii_case("ffffffff")
    }) {
        fail!(
            Unsupported,
            "it holds only the changes to a parent, which is never opened; if you trust it, convert it with `{QEMU}`"
        );
    }
    Ok(text)
}

fn sparse(file: FileDevice) -> Result<Box<dyn Device>> {
    let mut header: Header = units::header(&file, 0)?;
    descriptor(&file, bytes(header.descriptor_sector), bytes(header.descriptor_sectors))?;
    if header.directory_sector.get() == u64::MAX {
        // A stream has its real header at its end.
        header = units::header(&file, file.size().saturating_sub(1024))?;
    }
    let table_entries = header.table_entries.get();
    if &header.magic != b"KDMV"
        || !table_entries.is_power_of_two()
        || header.directory_sector.get() == 0
    {
        fail!(Corrupt, "its header is damaged, or its end is missing");
    }
    let file_size = file.size();
    let grains = Grains {
        file,
        directory: bytes(header.directory_sector),
        table_shift: table_entries.trailing_zeros(),
        grain_sectors: header.grain_sectors.get(),
        is_compressed: header.flags.get() & COMPRESSED != 0,
    };
    Ok(Box::new(
        UnitDevice::new(grains, bytes(header.sectors), bytes(header.grain_sectors))?
            .vet(file_size)?,
    ))
}

/// Joins the extents of a descriptor, from lines such as `RW 4192256 FLAT "disk-f001.vmdk" 0`.
fn join(folder: &Folder, text: &str, warnings: &mut Vec<Error>) -> Result<Joined> {
    let mut joined = Joined::default();
    // How far each file is used. Going back would let a few bytes stand for a huge disk.
    let mut used: HashMap<&str, u64> = HashMap::new();
    for line in text.lines() {
        let mut quoted = line.split('"');
        let mut words = quoted.next().unwrap_or_default().split_whitespace();
        let Some(access @ ("RW" | "RDONLY" | "NOACCESS")) = words.next() else { continue };
        let malformed =
            || error!(Corrupt, "cannot make sense of the extent `{}`", Escaped::new(line));
        let size = bytes(words.next().and_then(|it| it.parse::<u64>().ok()).ok_or_else(malformed)?);
        let kind = words.next().ok_or_else(malformed)?;
        if kind == "ZERO" || access == "NOACCESS" {
            joined.push(size, if kind == "ZERO" { Part::Zeros } else { Part::Missing });
            continue;
        }
        let name = quoted.next().ok_or_else(malformed)?;
        let start = quoted
            .next()
            .and_then(|rest| rest.split_whitespace().next())
            .map_or(Ok(0), str::parse::<u64>);
        let start = bytes(start.map_err(|_| malformed())?);
        let end = if kind == "SPARSE" { u64::MAX } else { start.saturating_add(size) };
        if used.insert(name, end).is_some_and(|before| start < before) {
            fail!(Corrupt, "it uses the same bytes of \"{}\" twice", Escaped::new(name));
        }
        let device: Option<Box<dyn Device>> = match (kind, folder.open(OsStr::new(name))?) {
            (_, None) => None,
            ("FLAT" | "VMFS", Some(file)) => Some(Box::new(Window::new(file, start, size))),
            ("SPARSE", Some(file)) => Some(sparse(file)?),
            _ => fail!(
                Unsupported,
                "it has an extent of type {}; convert it with `{QEMU}`",
                Escaped::new(kind)
            ),
        };
        if device.as_ref().is_none_or(|device| device.size() < size) {
            warnings.push(error!(
                Unreadable,
                "its extent \"{}\" is missing or cut short",
                Escaped::new(name)
            ));
        }
        joined.push(size, device.map_or(Part::Missing, Part::Stored));
    }
    match joined.size() {
        0 => fail!(Corrupt, "its descriptor names no extent"),
        size if size >> 56 != 0 => fail!(Corrupt, "it claims a disk of {size} bytes"),
        _ => Ok(joined),
    }
}

impl Units for Grains {
    fn find(&self, index: u64) -> io::Result<Unit<'_>> {
        let entry = |table: u64, slot: u64| {
            read_array(&self.file, table.saturating_add(slot << 2)).map(u32::from_le_bytes)
        };
        // 0 was never written, and 1 was zeroed.
        let table = entry(self.directory, index >> self.table_shift)?;
        if table <= 1 {
            return Ok(Unit::Zeros(
                (index >> self.table_shift).saturating_add(1) << self.table_shift,
            ));
        }
        Ok(match entry(bytes(table), index & !(u64::MAX << self.table_shift))? {
            0 | 1 => Unit::Zeros(0),
            sector if self.is_compressed => Unit::Packed(bytes(sector)),
            sector => Unit::Plain(&self.file, bytes(sector)),
        })
    }

    fn unpack(&self, index: u64, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        // A compressed grain starts with its sector on the disk, and its stored size.
        if u64::from_le_bytes(read_array(&self.file, offset)?)
            != index.saturating_mul(self.grain_sectors)
        {
            return Err(units::bad("a VMDK table names the wrong grain"));
        }
        units::inflate(
            &self.file,
            offset.saturating_add(12),
            true,
            len,
            to_usize(bytes(self.grain_sectors)),
        )
    }
}
