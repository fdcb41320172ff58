//! Written sectors that are kept in memory and laid over a device. A rehearsal keeps them for good,
//! and an undo recorder until it has saved the bytes that they replace.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};

use crate::Error;
use crate::bytes::{is_all, lock, prefix_mut};
use crate::device::{Device, SECTOR, WritableDevice, read_twice};
use crate::format::ByteOrder;
use crate::format::fields::field;
use crate::span::Span;

/// A sector in compact form. Most sectors of metadata are blank, or point to consecutive blocks.
#[derive(Debug)]
enum Sector {
    /// Pointers that count up from this one.
    Counting(ByteOrder, u32),
    /// These bytes, padded with a fill byte.
    Bytes(Box<[u8]>, u8),
}

impl Sector {
    fn pack(bytes: &[u8; SECTOR]) -> Self {
        for order in [ByteOrder::Little, ByteOrder::Big] {
            let first = order.u32(field::<0, 4, _>(bytes));
            if order.pointers(bytes, 0).eq((first..=u32::MAX).take(SECTOR / 4)) {
                return Self::Counting(order, first);
            }
        }
        let [.., fill] = *bytes;
        let mut head: &[u8] = if is_all(bytes, fill) { &[] } else { bytes };
        while let Some(shorter) = head.strip_suffix(&[fill]) {
            head = shorter;
        }
        Self::Bytes(head.into(), fill)
    }

    fn unpack(&self) -> [u8; SECTOR] {
        let mut sector = [0; SECTOR];
        match self {
            Self::Counting(order, first) => order.set_pointers(&mut sector, 0, *first..=u32::MAX),
            Self::Bytes(bytes, fill) => {
                sector.fill(*fill);
                sector.iter_mut().zip(bytes).for_each(|(place, byte)| *place = *byte);
            }
        }
        sector
    }
}

/// The range of the sector that holds the byte at an offset.
fn sector_at(offset: u64) -> Span {
    let start = offset & !511;
    Span::between(start, start.saturating_add(SECTOR as u64))
}

#[derive(Debug, Default)]
pub(crate) struct Overlay {
    /// The written sectors, by address.
    sectors: BTreeMap<u64, Sector>,
}

impl Overlay {
    pub fn sector_count(&self) -> usize {
        self.sectors.len()
    }

    pub fn next_data(&self, below: &dyn Device, offset: u64) -> u64 {
        let written = self.sectors.range(sector_at(offset).start()..).next();
        written
            .map(|(&address, _)| address.max(offset))
            .into_iter()
            .fold(below.next_data(offset), u64::min)
    }

    pub fn read(&self, below: &dyn Device, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let wanted = Span::inside(below.size(), offset, buf.len() as u64)?;
        let written = self.sectors.range(sector_at(offset).start()..wanted.end());
        // A sector that was overwritten need not be readable on the device below.
        if written.clone().count() != wanted.pieces(SECTOR.ilog2()).count() {
            below.read_exact_at(buf, offset)?;
        }
        written
            .for_each(|(&address, sector)| wanted.copy(buf, sector_at(address), &sector.unpack()));
        Ok(())
    }

    /// Keeps a write in memory. The rest of a sector that it covers only in part is read first.
    pub fn write(&mut self, below: &dyn Device, buf: &[u8], offset: u64) -> io::Result<()> {
        let given = Span::inside(below.size(), offset, buf.len() as u64)?;
        for part in given.pieces(SECTOR.ilog2()) {
            let (whole, mut sector) = (sector_at(part.start()), [0; SECTOR]);
            if part != whole {
                sector = self.current_sector(below, whole)?;
            }
            whole.copy(&mut sector, given, buf);
            self.sectors.insert(whole.start(), Sector::pack(&sector));
        }
        Ok(())
    }

    /// What a sector holds now, with zeros past the end of the device.
    fn current_sector(&self, below: &dyn Device, whole: Span) -> crate::Result<[u8; SECTOR]> {
        if let Some(written) = self.sectors.get(&whole.start()) {
            return Ok(written.unpack());
        }
        let (mut sector, start) = ([0; SECTOR], whole.start());
        read_twice(below, prefix_mut(&mut sector, whole.before(below.size()).len()), start)
            .map_err(|error| {
                Error::io(format_args!("cannot read the image at offset {start:#x}"), error)
            })?;
        Ok(sector)
    }

    /// Empties the overlay, and returns each run of consecutive sectors with its content.
    pub fn take_runs(&mut self) -> Vec<(Span, Vec<u8>)> {
        let mut runs: Vec<(Span, Vec<u8>)> = Vec::new();
        for (address, sector) in std::mem::take(&mut self.sectors) {
            match runs.last_mut().filter(|(bytes, _)| bytes.end() == address) {
                Some((bytes, content)) => {
                    *bytes = Span::between(bytes.start(), sector_at(address).end());
                    content.extend(sector.unpack());
                }
                None => runs.push((sector_at(address), sector.unpack().into())),
            }
        }
        runs
    }
}

/// A device whose writes stay in memory. The device below is only read.
#[derive(Debug)]
pub(crate) struct RehearsalDevice {
    below: Arc<dyn Device>,
    overlay: Mutex<Overlay>,
}

impl RehearsalDevice {
    pub fn new(below: Arc<dyn Device>) -> Self {
        Self { below, overlay: Mutex::default() }
    }

    /// The addresses of the sectors that were written.
    pub fn written_sectors(&self) -> Vec<u64> {
        lock(&self.overlay).sectors.keys().copied().collect()
    }
}

impl Device for RehearsalDevice {
    fn size(&self) -> u64 {
        self.below.size()
    }

    fn origin(&self) -> u64 {
        self.below.origin()
    }

    fn next_data(&self, offset: u64) -> u64 {
        lock(&self.overlay).next_data(&*self.below, offset)
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        lock(&self.overlay).read(&*self.below, buf, offset)
    }
}

impl WritableDevice for RehearsalDevice {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        lock(&self.overlay).write(&*self.below, buf, offset)
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::{MemoryDevice, read_array};

    #[test]
    fn packing_loses_nothing() {
        let mut counting = [0; SECTOR];
        ByteOrder::Big.set_pointers(&mut counting, 0, 70_000..);
        let mut mixed = [0xFF; SECTOR];
        mixed[..3].copy_from_slice(&[1, 0xFF, 2]);
        for sector in [[0; SECTOR], counting, mixed] {
            assert_eq!(Sector::pack(&sector).unpack(), sector);
        }
    }

    #[test]
    fn a_read_mixes_both_layers_and_the_lower_stays() {
        let below = Arc::new(MemoryDevice::from(vec![1; 2048]));
        let overlay = RehearsalDevice::new(below.clone());
        overlay.write_all_at(&[2; 512], 512).unwrap();
        assert_eq!(read_array(&overlay, 510).unwrap(), [1, 1, 2, 2]);
        assert_eq!(read_array(&overlay, 1023).unwrap(), [2, 1]);
        assert_eq!(read_array(&below, 512).unwrap(), [1]);
    }

    #[test]
    fn a_write_to_part_of_a_sector_keeps_the_rest() {
        let (below, mut overlay) = (MemoryDevice::from(vec![1; 700]), Overlay::default());
        overlay.write(&below, &[2; 4], 510).unwrap();
        overlay.write(&below, &[3], 511).unwrap();
        let expected = [&[1; 510][..], &[2, 3, 2, 2], &[1; 186], &[0; 324]].concat();
        assert_eq!(overlay.take_runs(), [(Span::between(0, 1024), expected)]);
    }
}
