//! The writes to the superblocks: steps 1 and 3 of a commit, and the replacing of a single one.

use crate::device::{Device, WritableDevice, read_array};
use crate::format::{Geometry, Superblock, superblock};
use crate::read::Superblocks;
use crate::{Error, Result};

/// The addresses of a volume's superblocks.
#[derive(Clone, Debug)]
pub(crate) struct Slots {
    pub first: u64,
    /// Usually one. A volume smaller than its partition can have one for Linux and one for QNX.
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

    /// Step 1: every slot gets the active superblock. The previous snapshot is gone after this,
    /// and its blocks may be overwritten.
    pub fn level(&self, device: &dyn WritableDevice, active: &Superblock) -> Result<()> {
        for &address in self.seconds.iter().chain([&self.first]) {
            if read_array(device, address).ok() != Some(active.raw) {
                put(device, address, active)?;
            }
        }
        flush(device)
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

    /// Step 3: the new superblock goes to the first slot, the only one that Linux reads trees from.
    pub fn publish(&self, device: &dyn WritableDevice, new: &Superblock) -> Result<()> {
        put(device, self.first, new).and_then(|()| flush(device)).map_err(|error| {
            error
                .within("the volume now holds either the old state or the new")
                .with_remedy(crate::Remedy::Check)
        })
    }
}

/// Replaces a superblock whose slot must hold the old one or the new at every instant. The new one
/// waits in the place of the spare copy, where a reader finds it if the slot is torn.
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

/// Whether the place of a slot's spare copy starts like a superblock, whole or not.
pub(crate) fn has_spare(device: &dyn Device, slot: u64) -> bool {
    read_array::<4>(device, superblock::spare_of(slot))
        .is_ok_and(|start| Superblock::order_of(&start).is_some())
}

fn put(device: &dyn WritableDevice, address: u64, superblock: &Superblock) -> Result<()> {
    let has_spare = has_spare(device, address);
    write(device, &superblock.raw, address)?;
    if has_spare { write(device, &superblock.raw, superblock::spare_of(address)) } else { Ok(()) }
}

pub(crate) fn write(device: &dyn WritableDevice, bytes: &[u8], address: u64) -> Result<()> {
    device.write_all_at(bytes, address).map_err(|error| {
        let offset = crate::device::image_offset(device, address);
        Error::io(format_args!("cannot write to the image at offset {offset:#x}"), error)
    })
}

pub(crate) fn flush(device: &dyn WritableDevice) -> Result<()> {
    device.flush().map_err(|error| Error::io("cannot flush the image", error))
}
