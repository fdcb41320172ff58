//! A device that keeps its writes in memory, for rehearsals. The device below is only read.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};

use crate::bytes::{is_all, lock};
use crate::device::{Device, SECTOR, WritableDevice};
use crate::format::ByteOrder;
use crate::format::fields::field;
use crate::span::Span;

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

    /// The addresses of the sectors that were written.
    pub fn written_sectors(&self) -> Vec<u64> {
        lock(&self.sectors).keys().copied().collect()
    }
}

impl Device for Overlay {
    fn size(&self) -> u64 {
        self.below.size()
    }

    fn origin(&self) -> u64 {
        self.below.origin()
    }

    fn next_data(&self, offset: u64) -> u64 {
        let written = lock(&self.sectors)
            .range(offset & !511..)
            .next()
            .map(|(&address, _)| address.max(offset));
        written.into_iter().fold(self.below.next_data(offset), u64::min)
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let sectors = lock(&self.sectors);
        let wanted = Span::inside(self.size(), offset, buf.len() as u64)?;
        let written = sectors.range(offset & !511..wanted.end());
        // What was written over need not be readable below.
        if written.clone().count() != wanted.pieces(9).count() {
            self.below.read_exact_at(buf, offset)?;
        }
        for (&address, sector) in written {
            let held = Span::between(address, u64::MAX).first(SECTOR as u64);
            wanted.copy(buf, held, &sector.unpack());
        }
        Ok(())
    }
}

impl WritableDevice for Overlay {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        Span::inside(self.size(), offset, buf.len() as u64)?;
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
        let overlay = Overlay::new(below.clone());
        overlay.write_all_at(&[2; 512], 512).unwrap();
        assert_eq!(read_array(&overlay, 510).unwrap(), [1, 1, 2, 2]);
        assert_eq!(read_array(&overlay, 1023).unwrap(), [2, 1]);
        assert_eq!(read_array(&below, 512).unwrap(), [1]);
    }
}
