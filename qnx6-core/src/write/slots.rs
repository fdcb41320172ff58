//! Writes superblocks. Every new snapshot becomes the active one through [`Slots::publish`].

use super::device_io::{flush, write};
use crate::device::{Device, WritableDevice, read_array};
use crate::format::{Geometry, Superblock, superblock};
use crate::read::Superblocks;
use crate::{Remedy, Result};

/// How the first slot is overwritten, which decides what a reader finds if that write is torn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SlotWrite {
    /// In one write. A reader falls back on the second slot, so that must hold the active
    /// superblock, unless the volume is new.
    Direct,
    /// Through the spare copy, for when the second slot is older or is about to move.
    ViaSpare,
}

/// The addresses of a volume's superblocks.
#[derive(Clone, Debug)]
pub(crate) struct Slots {
    pub first: u64,
    /// The second slots. There is usually one, but a volume that is smaller than its partition can
    /// have one where Linux looks and another where QNX looks.
    pub seconds: Vec<u64>,
}

impl Slots {
    pub fn of(superblocks: &Superblocks) -> Self {
        let seconds = superblocks.slots().skip(1).map(|slot| slot.address).collect();
        Self { first: superblocks.first.address, seconds }
    }

    /// The slots of a new volume. Linux looks just after the last block, and QNX 6.5 at the end of
    /// the partition.
    pub fn for_geometry(geometry: &Geometry, device_size: u64) -> Self {
        let last = Geometry::last_area(device_size);
        let is_apart = geometry.block_size.get() <= 4096 && last > geometry.data_end();
        let seconds = [geometry.data_end()].into_iter().chain(is_apart.then_some(last)).collect();
        Self { first: geometry.layout.first_superblock(), seconds }
    }

    /// The slot that a boot header names.
    pub fn last(&self) -> u64 {
        self.seconds.iter().copied().fold(self.first, u64::max)
    }

    /// Copies a superblock to every slot that lacks it. That discards the previous snapshot, whose
    /// blocks may be overwritten afterwards.
    pub fn mirror(&self, device: &dyn WritableDevice, active: &Superblock) -> Result<()> {
        for &address in self.seconds.iter().chain([&self.first]) {
            if !holds(device, address, active) {
                put(device, address, active)?;
            }
        }
        flush(device)
    }

    /// Restores the active superblock to the first slot, if an interrupted write left it without.
    pub fn restore_first(&self, device: &dyn WritableDevice, active: &Superblock) -> Result<()> {
        if holds(device, self.first, active) { Ok(()) } else { replace(device, self.first, active) }
    }

    /// Puts an older superblock in the second slot, once the first holds the active one.
    pub fn keep_as_previous(
        &self,
        device: &dyn WritableDevice,
        previous: &Superblock,
    ) -> Result<()> {
        self.seconds.iter().try_for_each(|&address| put(device, address, previous))?;
        flush(device)
    }

    /// Makes a new snapshot the active one. Its blocks are flushed first, so that the superblock
    /// never names one that a power cut could lose. The superblock goes to the first slot, which is
    /// the only one that Linux reads trees from.
    pub fn publish(
        &self,
        device: &dyn WritableDevice,
        new: &Superblock,
        how: SlotWrite,
    ) -> Result<()> {
        flush(device)?;
        match how {
            SlotWrite::ViaSpare => replace(device, self.first, new),
            SlotWrite::Direct => {
                put(device, self.first, new).and_then(|()| flush(device)).map_err(|error| {
                    error
                        .within("the new superblock may or may not have been stored")
                        .with_remedy(Remedy::Check)
                })
            }
        }
    }
}

fn holds(device: &dyn Device, address: u64, superblock: &Superblock) -> bool {
    read_array(device, address).is_ok_and(|raw| raw == superblock.raw)
}

/// Replaces a superblock so that the old one or the new can be read at every instant. The new one
/// is first written in the place of the spare copy, where a reader finds it if the slot is torn.
pub(crate) fn replace(device: &dyn WritableDevice, address: u64, new: &Superblock) -> Result<()> {
    let write_and_flush =
        |bytes: &[u8], address| write(device, bytes, address).and_then(|()| flush(device));
    let spare = superblock::spare_of(address);
    let Ok(before) = read_array::<{ superblock::SIZE }>(device, spare) else {
        return write_and_flush(&new.raw, address);
    };
    if before != new.raw {
        write_and_flush(&new.raw, spare)?;
    }
    write_and_flush(&new.raw, address)?;
    if Superblock::order_of(&before).is_none() { write_and_flush(&before, spare) } else { Ok(()) }
}

/// Whether a slot has a spare copy, judged by the magic number alone.
pub(crate) fn has_spare(device: &dyn Device, slot: u64) -> bool {
    read_array::<4>(device, superblock::spare_of(slot))
        .is_ok_and(|start| Superblock::order_of(&start).is_some())
}

fn put(device: &dyn WritableDevice, address: u64, superblock: &Superblock) -> Result<()> {
    let has_spare = has_spare(device, address);
    write(device, &superblock.raw, address)?;
    if has_spare { write(device, &superblock.raw, superblock::spare_of(address)) } else { Ok(()) }
}
