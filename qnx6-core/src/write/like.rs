//! Takes a new volume's choices from an existing one, for repacking it.

use crate::device::read_array;
use crate::format::{BlockSize, Geometry, Layout, Superblock};
use crate::span::Span;
use crate::{Error, Result, Volume};

const BOOT_AREA: usize = 0x2000;

/// What is kept of the volume that a new one should be like.
#[derive(Clone, Debug)]
pub(super) struct Model {
    pub superblock: Superblock,
    pub block_size: BlockSize,
    /// The size of an image of it.
    pub size: u64,
    pub boot_area: Option<Vec<u8>>,
    geometry: Geometry,
}

impl Model {
    pub fn of(volume: &Volume) -> Result<Self> {
        let (blocks, superblock) = (&volume.view().blocks, volume.superblock().clone());
        let (geometry, device) = (blocks.geometry, &*blocks.device);
        let boot_area = (geometry.layout == Layout::Standard)
            .then(|| read_array::<BOOT_AREA>(device, 0))
            .transpose();
        let boot_area = boot_area
            .map_err(|error| Error::io("cannot read the boot area", error))?
            .map(Vec::from);
        // The volume extends to the end of its partition if it fills that, or has a superblock
        // there.
        let superblocks = volume.superblocks();
        let ends_device = superblocks.slots().any(|slot| {
            slot.valid().is_some() && slot.address == Geometry::last_area(device.size())
        });
        let fills_device = superblocks.unused_blocks() == 0
            && Span::inside(device.size(), 0, geometry.size()).is_ok();
        let size = if ends_device || fills_device { device.size() } else { geometry.size() };
        Ok(Self { superblock, block_size: geometry.block_size, size, boot_area, geometry })
    }

    /// The model's block count, if the new volume has the same size, layout and block size. A
    /// volume of another size must fill that size, or QNX may refuse it.
    pub fn blocks_in(&self, size: u64, new: &Geometry) -> Option<u32> {
        let is_alike = (new.layout, new.block_size) == (self.geometry.layout, self.block_size);
        (is_alike && size == self.size).then_some(self.geometry.blocks)
    }
}
