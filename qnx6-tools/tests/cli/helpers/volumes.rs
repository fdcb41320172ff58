//! Volumes that `mkfs` would not make, each as `v.img`.

use crate::harness::Scratch;
use crate::support::raw::{FLAGS, POINTERS, Raw};

/// The size of `/small` in [`Scratch::with_sparse_volume`].
pub const HUGE_HOLE: u64 = 12 << 30;
const FLAGS_WITH_HOLES: u32 = 0x2_0100;
const HOLE_POINTER: u32 = 0xFFFF_FFFE;
const BLOCK_PAST_THE_END: u32 = 999_999;
/// The offset in an inode of the byte that marks it as encrypted.
const ENCRYPTION: usize = 104;

impl Scratch {
    /// Bytes 512-1023 of the 1500 in `/dir/inner` are lost, and `/big` is encrypted.
    pub fn with_damaged_volume() -> Self {
        let mut raw = Raw::sample();
        raw.set_pointer("/dir/inner", 1, BLOCK_PAST_THE_END);
        raw.set_inode("/big", ENCRYPTION, &[1]);
        Self::with_raw(&raw)
    }

    /// `/small` is one huge hole, and every other block of `/big` is a hole.
    pub fn with_sparse_volume() -> Self {
        let mut raw = sample_with_holes_in_big((0..40).step_by(2));
        raw.set_inode("/small", 0, &HUGE_HOLE.to_le_bytes());
        raw.set_inode("/small", POINTERS, &[[0xFF; 64].as_slice(), &[3]].concat());
        Self::with_raw(&raw)
    }

    pub fn with_raw(raw: &Raw) -> Self {
        let scratch = Self::new();
        scratch.write("v.img", &raw.bytes);
        scratch
    }
}

/// The sample volume, with holes in place of these 512-byte blocks of `/big`.
pub fn sample_with_holes_in_big(blocks: impl IntoIterator<Item = usize>) -> Raw {
    let mut raw = Raw::sample();
    raw.set(FLAGS, FLAGS_WITH_HOLES);
    let pointers = raw.block(raw.pointer("/big", 0));
    for block in blocks {
        raw.set(pointers + 4 * block, HOLE_POINTER);
    }
    raw
}
