//! A small volume for unit tests.

use std::sync::Arc;

use super::FormatOptions;
use crate::device::MemoryDevice;
use crate::{BlockSize, Volume};

/// 240 blocks of 1 KiB and 64 inodes, so R is 9.
pub(crate) fn fresh_image() -> Arc<MemoryDevice> {
    let image = Arc::new(MemoryDevice::from(vec![0; 256 << 10]));
    FormatOptions::new().block_size(BlockSize::KIB_1).inodes(64).format(image.clone()).unwrap();
    image
}

pub(crate) fn fresh_volume() -> Volume {
    Volume::from_device(fresh_image()).unwrap()
}
