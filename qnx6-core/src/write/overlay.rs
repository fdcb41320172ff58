//! A device that keeps its writes in memory, for rehearsals.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};

use crate::bytes::{is_all, lock, put, to_usize};
use crate::device::{Device, SECTOR, WritableDevice, check_range};
use crate::format::ByteOrder;

/// Most sectors of metadata are blank, or are pointers to consecutive blocks.
#[derive(Debug)]
enum Sector {
    Counting(ByteOrder, u32),
    /// These bytes, and then that one to the end.
    Bytes(Box<[u8]>, u8),
}

impl Sector {
    fn pack(bytes: &[u8; SECTOR]) -> Self {
        for order in [ByteOrder::Little, ByteOrder::Big] {
            let first = order.pointer(bytes, 0);
            if order.pointers(bytes, 0).eq((first..=u32::MAX).take(SECTOR / 4)) {
                return Self::Counting(order, first);
            }
        }
        let [.., fill] = *bytes;
        let last =
            if is_all(bytes, fill) { None } else { bytes.iter().rposition(|&it| it != fill) };
        Self::Bytes(last.and_then(|last| bytes.get(..=last)).unwrap_or_default().into(), fill)
    }

    fn unpack(&self) -> [u8; SECTOR] {
        let mut sector = [0; SECTOR];
        match self {
            Self::Counting(order, first) => order.set_pointers(&mut sector, 0, *first..=u32::MAX),
            Self::Bytes(bytes, fill) => {
                sector.fill(*fill);
                put(&mut sector, 0, bytes);
            }
        }
        sector
    }
}

#[derive(Debug)]
pub(crate) struct Overlay {
    below: Arc<dyn Device>,
    /// By address.
    sectors: Mutex<BTreeMap<u64, Sector>>,
}

impl Overlay {
    pub fn new(below: Arc<dyn Device>) -> Self {
        Self { below, sectors: Mutex::default() }
    }
}

impl Device for Overlay {
    fn size(&self) -> u64 {
        self.below.size()
    }

    fn origin(&self) -> u64 {
        self.below.origin()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let sectors = lock(&self.sectors);
        let range = offset & !511..offset.saturating_add(buf.len() as u64);
        // What was written over need not be readable below.
        let whole = range.end.saturating_sub(range.start).div_ceil(512);
        if sectors.range(range.clone()).count() as u64 != whole {
            self.below.read_exact_at(buf, offset)?;
        }
        for (&address, sector) in sectors.range(range) {
            let (bytes, skip) = (sector.unpack(), to_usize(offset.saturating_sub(address)));
            put(
                buf,
                to_usize(address.saturating_sub(offset)),
                bytes.get(skip..).unwrap_or_default(),
            );
        }
        Ok(())
    }
}

impl WritableDevice for Overlay {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        check_range(self.size(), offset, buf.len())?;
        let (whole, rest) = buf.as_chunks();
        if !rest.is_empty() || !offset.is_multiple_of(512) {
            return Err(io::Error::other("a rehearsal writes only whole sectors"));
        }
        lock(&self.sectors)
            .extend((offset..u64::MAX).step_by(SECTOR).zip(whole.iter().map(Sector::pack)));
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}
