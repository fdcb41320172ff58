//! The marker that shows that a resize is in progress. It lies in an unused part of the first
//! superblock's area.
//!
//! During a resize the superblocks disagree, which at any other time means damage. The marker lets
//! the next resize tell the two cases apart. It also keeps what a torn write could destroy: the
//! boot sector, and the addresses of the second superblocks.

use super::shape::Shape;
use crate::device::{Device, WritableDevice, read_array};
use crate::format::Superblock;
use crate::format::fields::{field, set_field};
use crate::read::{Slot, Superblocks};
use crate::write::device_io;
use crate::write::slots::{self, Slots};
use crate::{Error, Result, Snapshot};

const MAGIC: [u8; 8] = *b"QNX6SIZE";
/// The marker's offset in the area, just before the spare copy.
const PLACE: u64 = 0xA00;
const SIZE: usize = 1024;
/// One step makes fewer commits than this, so an older marker is stale and is ignored.
const MOST_COMMITS: u64 = 32;
const MOST_SLOTS: usize = 4;

#[derive(Clone, Debug)]
pub(super) struct Marker {
    format_time: u32,
    serial: u64,
    /// The shape that this step gives.
    pub shape: Shape,
    pub old: Slots,
    pub new: Slots,
    pub has_spares: bool,
    pub boot_sector: [u8; 512],
}

fn address(first: u64) -> u64 {
    first | PLACE
}

/// The first sector, or zeros in a layout that has a superblock there.
pub(super) fn boot_sector(device: &dyn Device, active: &Superblock) -> Result<[u8; 512]> {
    match active.layout {
        crate::Layout::Standard => {
            read_array(device, 0).map_err(|error| Error::io("cannot read the boot sector", error))
        }
        _ => Ok([0; 512]),
    }
}

fn encode_slots(slots: &Slots) -> [u8; 8 * MOST_SLOTS] {
    let mut raw = [0; _];
    let (places, _) = raw.as_chunks_mut();
    places.iter_mut().zip(&slots.seconds).for_each(|(place, second)| *place = second.to_le_bytes());
    raw
}

impl Marker {
    pub fn new(
        device: &dyn Device,
        active: &Superblock,
        shape: Shape,
        old: Slots,
        new: Slots,
    ) -> Result<Self> {
        let boot_sector = boot_sector(device, active)?;
        let has_spares = slots::has_spare(device, old.first);
        Ok(Self {
            format_time: active.format_time.get(),
            serial: active.serial,
            shape,
            old,
            new,
            has_spares,
            boot_sector,
        })
    }

    /// The marker of an interrupted resize of this volume, if there is one.
    pub fn find(device: &dyn Device, superblocks: &Superblocks) -> Option<Self> {
        let (first, active) =
            (superblocks.first.address, superblocks.slot(Snapshot::Active).and_then(Slot::valid)?);
        let raw: [u8; SIZE] = read_array(device, address(first)).ok()?;
        let slots = |raw: [u8; 8 * MOST_SLOTS]| {
            let (places, _) = raw.as_chunks();
            Slots {
                first,
                seconds: places
                    .iter()
                    .map(|place| u64::from_le_bytes(*place))
                    .filter(|&second| second != 0)
                    .collect(),
            }
        };
        let marker = Self {
            format_time: u32::from_le_bytes(field::<12, 4, _>(&raw)),
            serial: u64::from_le_bytes(field::<16, 8, _>(&raw)),
            shape: Shape {
                blocks: u32::from_le_bytes(field::<24, 4, _>(&raw)),
                inodes: u32::from_le_bytes(field::<28, 4, _>(&raw)),
            },
            old: slots(field::<32, _, _>(&raw)),
            new: slots(field::<64, _, _>(&raw)),
            has_spares: field::<96, 1, _>(&raw) != [0],
            boot_sector: field::<512, 512, _>(&raw),
        };
        let is_recent =
            active.serial.checked_sub(marker.serial).is_some_and(|commits| commits <= MOST_COMMITS);
        // The marker is untrusted input too. Its slots must lie after the last block.
        let end = active.geometry().ok()?.data_end();
        let (current, _) = marker.slots_of(active);
        let is_room =
            |&second: &u64| second >= end && second.is_multiple_of(512) && second < device.size();
        let has_slots = !current.seconds.is_empty() && current.seconds.iter().all(is_room);
        (marker.encode() == raw
            && marker.format_time == active.format_time.get()
            && is_recent
            && has_slots)
            .then_some(marker)
    }

    /// The slots that belong to the active superblock's geometry, and those of the other geometry.
    pub fn slots_of(&self, active: &Superblock) -> (&Slots, &Slots) {
        let is_after = Shape { blocks: active.blocks, inodes: active.inodes } == self.shape;
        if is_after { (&self.new, &self.old) } else { (&self.old, &self.new) }
    }

    fn encode(&self) -> [u8; SIZE] {
        let mut raw = [0; SIZE];
        set_field::<0, _, _>(&mut raw, MAGIC);
        set_field::<12, _, _>(&mut raw, self.format_time.to_le_bytes());
        set_field::<16, _, _>(&mut raw, self.serial.to_le_bytes());
        set_field::<24, _, _>(&mut raw, self.shape.blocks.to_le_bytes());
        set_field::<28, _, _>(&mut raw, self.shape.inodes.to_le_bytes());
        set_field::<32, _, _>(&mut raw, encode_slots(&self.old));
        set_field::<64, _, _>(&mut raw, encode_slots(&self.new));
        set_field::<96, _, _>(&mut raw, [self.has_spares.into()]);
        set_field::<512, _, _>(&mut raw, self.boot_sector);
        let checksum = crc32fast::hash(&raw);
        set_field::<8, _, _>(&mut raw, checksum.to_le_bytes());
        raw
    }

    pub fn write(&self, device: &dyn WritableDevice) -> Result<()> {
        device_io::write(device, &self.encode(), address(self.old.first))?;
        device_io::flush(device)
    }

    pub fn erase(device: &dyn WritableDevice, first: u64) -> Result<()> {
        device_io::write(device, &[0; SIZE], address(first))?;
        device_io::flush(device)
    }
}
