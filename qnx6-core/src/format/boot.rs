//! The boot sector of the standard layout.

use byteorder::{ByteOrder, LE};

use crate::bytes::{put, slice, to_u32};

const JUMP: [u8; 3] = [0xEB, 0x10, 0x90];
/// `int 0x18` tells the BIOS that nothing boots from here; then `cli`, and `hlt` for ever.
const CODE: [u8; 6] = [0xCD, 0x18, 0xFA, 0xF4, 0xEB, 0xFD];
const FIRST_SUPERBLOCK: u64 = 8192;

/// Where a boot header says that the second superblock is, if this is a boot header.
pub(crate) fn second_superblock(sector: &[u8; 512]) -> Option<u64> {
    let field = |offset| slice(sector, offset, 4).map(|raw| u64::from(LE::read_u32(raw)));
    if !matches!(sector, [0xEB, _, 0x90, ..]) {
        return None;
    }
    let first = field(8).filter(|first| matches!(first, 2 | 4 | 8 | 16))?;
    FIRST_SUPERBLOCK.checked_div(first)?.checked_mul(field(12)?)
}

/// A boot sector for a volume at `origin`, with its second superblock at `second`.
pub(crate) fn encode(origin: u64, second: u64) -> [u8; 512] {
    // Sector numbers have 32 bits, so volumes past 2 TiB need larger sectors.
    let shift = if origin.max(second) >> 41 == 0 { 9 } else { 12 };
    let mut sector = [0; 512];
    put(&mut sector, 0, &JUMP);
    for (offset, address) in [(4, origin), (8, FIRST_SUPERBLOCK), (12, second)] {
        put(&mut sector, offset, &to_u32(address >> shift).to_le_bytes());
    }
    put(&mut sector, 0x12, &CODE);
    put(&mut sector, 510, &[0x55, 0xAA]);
    sector
}
