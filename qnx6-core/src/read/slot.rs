//! The place of one superblock, and its spare copy.

use crate::device::{Device, image_offset, read_array};
use crate::format::{ByteOrder, Layout, Start, Superblock, superblock};
use crate::{Error, ErrorKind};

record! {
    /// The place of a superblock, and what is there.
    #[derive(Clone, Debug)]
    pub struct Slot {
        /// Its offset in the image.
        offset: u64,
        /// The bytes there, decoded, if they could be read.
        superblock: Option<Superblock> => as_ref -> Option<&Superblock>,
        /// Why it is not a valid superblock of this volume.
        fault: Option<Error> => as_ref -> Option<&Error>,
        /// The copy 0xE00 bytes further on, if it is used because this one is bad or older.
        spare: Option<Superblock> => as_ref -> Option<&Superblock>,
    }
    hidden {
        address: u64,
    }
}

impl Slot {
    pub(super) fn read(
        device: &dyn Device,
        address: u64,
        layout: Layout,
        order: Option<ByteOrder>,
    ) -> Self {
        let offset = image_offset(device, address);
        let unread = Self { offset, address, superblock: None, fault: None, spare: None };
        match read_array(device, address) {
            Ok(raw) => {
                let order = order.or(Superblock::order_of(&raw)).unwrap_or(ByteOrder::Little);
                let superblock = Superblock::decode(&raw, layout, order);
                Self { fault: superblock.verify().err(), superblock: Some(superblock), ..unread }
            }
            Err(error) => Self {
                fault: Some(Error::caused(ErrorKind::Unreadable, "cannot read it", error)),
                ..unread
            },
        }
    }

    /// Reads a slot of the volume that `known` describes.
    pub(super) fn read_like(device: &dyn Device, address: u64, known: &Superblock) -> Self {
        let slot = Self::read(device, address, known.layout, Some(known.byte_order));
        Self { superblock: slot.superblock.map(|held| held.with_start(known.start)), ..slot }
    }

    /// The first slot of the volume that `known` describes, with its spare copy consulted.
    pub(super) fn first(device: &dyn Device, known: &Superblock) -> Self {
        let Start::SuperblockCut { block_0 } = known.start else {
            let mut first = Self::read_like(device, known.layout.first_superblock(), known);
            first.consult_spare(device, known);
            return first;
        };
        let fault = error!(Unreadable, "the start of the volume is missing");
        let mut first = Self::unplaced(device.origin(), fault);
        // The spare copy is the last sector of the area, so it can outlast the cut.
        if let Some(spare) = u64::from(block_0).checked_sub(superblock::SIZE as u64) {
            first.consult_spare_at(device, spare, known);
        }
        first
    }

    /// A slot that has no place on the device. Its address is one that no write can reach.
    pub(super) fn unplaced(offset: u64, fault: Error) -> Self {
        Self { offset, address: u64::MAX, superblock: None, fault: Some(fault), spare: None }
    }

    /// Lets the spare copy stand in, if it is whole, is of the volume that `known` describes, and
    /// is better than what the slot holds.
    pub(super) fn consult_spare(&mut self, device: &dyn Device, known: &Superblock) {
        self.consult_spare_at(device, superblock::spare_of(self.address), known);
    }

    fn consult_spare_at(&mut self, device: &dyn Device, address: u64, known: &Superblock) {
        let copy = Self::read_like(device, address, known);
        let is_ours =
            |spare: &&Superblock| spare.identity() == known.identity() && spare.id == known.id;
        let Some(spare) = copy.valid().filter(is_ours) else { return };
        if self.valid().is_none_or(|main| main.serial < spare.serial) {
            self.fault.get_or_insert_with(|| error!(Corrupt, "it is older than its spare copy"));
            self.spare = Some(spare.clone());
        }
    }

    pub(super) fn layout(&self) -> Layout {
        self.superblock.as_ref().map_or(Layout::NoBootArea, |superblock| superblock.layout)
    }

    /// The superblock that it stands for.
    pub(crate) fn valid(&self) -> Option<&Superblock> {
        self.spare.as_ref().or(self.superblock.as_ref().filter(|_| self.fault.is_none()))
    }

    pub(super) fn serial(&self) -> Option<u64> {
        self.valid().map(|superblock| superblock.serial)
    }

    /// What is there, if it at least starts with the magic number.
    pub(crate) fn marked(&self) -> Option<&Superblock> {
        self.superblock
            .as_ref()
            .filter(|superblock| Superblock::order_of(&superblock.raw).is_some())
    }
}
