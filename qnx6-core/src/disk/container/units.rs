//! A disk that is stored in units of one size: clusters, grains or chunks.
// Each container needs its own part of this.
#![cfg_attr(not(all(feature = "ewf", feature = "qcow2", feature = "vmdk")), allow(dead_code))]

use std::collections::{HashMap, HashSet, VecDeque};
use std::io;
use std::sync::{Arc, Mutex};

use flate2::{Decompress, FlushDecompress, Status};

use crate::bytes::{lock, slice, split_mut, to_usize};
use crate::device::{Device, FileDevice, check_range};
use crate::{Error, ErrorKind, Result};

const CACHE_BYTES: u64 = 8 << 20;
/// Files up to this size have their tables read in full before they are believed.
const VETTED_SIZE: u64 = 64 << 20;
/// The largest unit.
pub(super) const MOST_BYTES: u64 = 16 << 20;

/// Where a unit is.
pub(super) enum Unit<'a> {
    /// Nowhere: it and the units up to this index are zeros.
    Zeros(u64),
    Plain(&'a FileDevice, u64),
    /// In a form that [`Units::unpack`] must decode, at this offset.
    Packed(u64),
}

pub(super) trait Units: Send + Sync {
    fn find(&self, index: u64) -> io::Result<Unit<'_>>;

    /// Decodes a unit, of which the disk uses `len` bytes.
    fn unpack(&self, index: u64, offset: u64, len: usize) -> io::Result<Vec<u8>>;

    /// Fails where the container itself says that it lacks bytes.
    fn check(&self, _offset: u64, _len: usize) -> io::Result<()> {
        Ok(())
    }
}

/// A failure is kept too, so that retrying sector by sector does not decode again.
type Unpacked = std::result::Result<Arc<Vec<u8>>, String>;

#[derive(Default)]
struct Cache {
    units: HashMap<u64, Unpacked>,
    oldest_first: VecDeque<u64>,
}

pub(super) struct UnitDevice<U> {
    units: U,
    size: u64,
    shift: u32,
    cache: Mutex<Cache>,
}

impl<U: Units> UnitDevice<U> {
    pub fn new(units: U, size: u64, unit_size: u64) -> Result<Self> {
        if !unit_size.is_power_of_two() || !(512..=MOST_BYTES).contains(&unit_size) {
            fail!(
                Corrupt,
                "its units of {unit_size} bytes are not a power of two from 512 to {MOST_BYTES}"
            );
        } else if size >> 56 != 0 {
            fail!(Corrupt, "it claims a disk of {size} bytes");
        }
        Ok(Self { units, size, shift: unit_size.trailing_zeros(), cache: Mutex::default() })
    }

    fn count(&self) -> u64 {
        self.size.div_ceil(1 << self.shift)
    }

    /// Refuses a small file that passes for a huge disk by naming its tables or units many times.
    pub fn vet(self, file_size: u64) -> Result<Self> {
        let (mut index, mut steps, mut plain) = (0, 0..file_size / 4, 0u64);
        let mut packed = HashSet::new();
        while index < self.count() && file_size <= VETTED_SIZE {
            let mut next = index.saturating_add(1);
            let is_new = match self.units.find(index) {
                Ok(Unit::Zeros(end)) => {
                    next = next.max(end);
                    true
                }
                Ok(Unit::Plain(_, offset)) if offset < file_size => {
                    plain = plain.saturating_add(1 << self.shift);
                    plain <= file_size.saturating_add(1 << self.shift)
                }
                Ok(Unit::Packed(offset)) if offset < file_size => packed.insert(offset),
                Ok(_) => true,
                // A file that was cut short: what follows fails when it is read.
                Err(_) => break,
            };
            if !is_new || steps.next().is_none() {
                fail!(Corrupt, "its tables name the same bytes more than once");
            }
            index = next;
        }
        Ok(self)
    }

    fn unpacked(&self, index: u64, offset: u64) -> io::Result<Arc<Vec<u8>>> {
        let held = lock(&self.cache).units.get(&index).cloned();
        let unpacked = held.unwrap_or_else(|| {
            let len = to_usize(self.size.saturating_sub(index << self.shift).min(1 << self.shift));
            let unpacked =
                self.units.unpack(index, offset, len).map(Arc::new).map_err(|it| it.to_string());
            let mut cache = lock(&self.cache);
            if cache.oldest_first.len() as u64 >= (CACHE_BYTES >> self.shift).clamp(2, 256)
                && let Some(oldest) = cache.oldest_first.pop_front()
            {
                cache.units.remove(&oldest);
            }
            cache.oldest_first.push_back(index);
            cache.units.insert(index, unpacked.clone());
            unpacked
        });
        unpacked.map_err(|cause| bad(&cause))
    }
}

impl<U: Units> Device for UnitDevice<U> {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_exact_at(&self, mut buf: &mut [u8], mut offset: u64) -> io::Result<()> {
        check_range(self.size, offset, buf.len())?;
        self.units.check(offset, buf.len())?;
        while !buf.is_empty() {
            let (index, skip) = (offset >> self.shift, offset & !(u64::MAX << self.shift));
            let (piece, rest) = split_mut(buf, (1u64 << self.shift).saturating_sub(skip));
            match self.units.find(index)? {
                Unit::Zeros(_) => piece.fill(0),
                Unit::Plain(file, at) => file.read_exact_at(piece, at.saturating_add(skip))?,
                Unit::Packed(at) => {
                    let unit = self.unpacked(index, at)?;
                    let bytes = slice(&unit, to_usize(skip), piece.len());
                    piece.copy_from_slice(
                        bytes.ok_or_else(|| bad("the container's chunk is too short"))?,
                    );
                }
            }
            offset = offset.saturating_add(piece.len() as u64);
            buf = rest;
        }
        Ok(())
    }

    fn next_data(&self, offset: u64) -> u64 {
        let mut index = offset >> self.shift;
        while index < self.count()
            && let Ok(Unit::Zeros(end)) = self.units.find(index)
        {
            index = end.max(index.saturating_add(1));
        }
        index.saturating_mul(1 << self.shift).min(self.size).max(offset)
    }
}

pub(super) fn bad(cause: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

/// Reads a record from the start of a container.
pub(super) fn header<T: zerocopy::FromBytes>(file: &dyn Device, offset: u64) -> Result<T> {
    let mut raw = vec![0; size_of::<T>()];
    let read = file.read_exact_at(&mut raw, offset);
    read.map_err(|error| Error::caused(ErrorKind::Unreadable, "cannot read its header", error))?;
    T::read_from_bytes(&raw).map_err(|_| error!(Corrupt, "its header is too short"))
}

/// Inflates the stream at `offset` to at least `len` and at most `most` bytes. A zlib stream must
/// end there, which verifies its checksum.
pub(super) fn inflate(
    file: &dyn Device,
    offset: u64,
    is_zlib: bool,
    len: usize,
    most: usize,
) -> io::Result<Vec<u8>> {
    let mut inflater = Decompress::new(is_zlib);
    let mut out = vec![0; most.saturating_add(usize::from(is_zlib))];
    let mut buf = vec![0; most.min(64 << 10)];
    // Data that does not compress grows a little; twice the size is no honest stream.
    while inflater.total_in() <= (most as u64) << 1 {
        let (read, written) = (inflater.total_in(), inflater.total_out());
        let at = offset.saturating_add(read);
        let input = split_mut(&mut buf, file.size().saturating_sub(at)).0;
        file.read_exact_at(input, at)?;
        let status =
            inflater.decompress(input, split_mut(&mut out, written).1, FlushDecompress::None);
        let total = to_usize(inflater.total_out());
        match status {
            Ok(Status::StreamEnd) if (len..=most).contains(&total) => return Ok(out),
            Ok(_) if !is_zlib && total == most => return Ok(out),
            Ok(Status::Ok) if (inflater.total_in(), inflater.total_out()) != (read, written) => {}
            _ => break,
        }
    }
    Err(bad("the container's compressed data is damaged"))
}
