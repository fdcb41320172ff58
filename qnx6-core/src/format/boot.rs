//! The boot sector of the standard layout. Its numbers are little-endian on every volume.

use byteorder::{ByteOrder, LE};

use super::fields::{field, set_field};

const JUMP: [u8; 3] = [0xEB, 0x10, 0x90];
/// `int 0x18` tells the BIOS that nothing boots from here; then `cli`, and `hlt` for ever.
const CODE: [u8; 6] = [0xCD, 0x18, 0xFA, 0xF4, 0xEB, 0xFD];
const FIRST_SUPERBLOCK: u64 = 8192;
const NOWHERE: u32 = u32::MAX;

/// The size of the sectors that a boot header counts in, if this is a boot header.
fn sector_size(sector: &[u8; 512]) -> Option<u64> {
    let first_superblock = LE::read_u32(&field::<8, 4, _>(sector));
    match (sector, first_superblock) {
        ([0xEB, _, 0x90, ..], 2 | 4 | 8 | 16) => {
            FIRST_SUPERBLOCK.checked_div(first_superblock.into())
        }
        _ => None,
    }
}

/// Where a boot header says that the second superblock is, if this is a boot header.
pub(crate) fn second_superblock(sector: &[u8; 512]) -> Option<u64> {
    sector_size(sector)?.checked_mul(LE::read_u32(&field::<12, 4, _>(sector)).into())
}

/// A boot sector for a volume at `origin`, with its second superblock at `second`.
pub(crate) fn encode(origin: u64, second: u64) -> [u8; 512] {
    let mut sector = [0; 512];
    set_field::<0, _, _>(&mut sector, JUMP);
    set_field::<0x12, _, _>(&mut sector, CODE);
    set_field::<510, _, _>(&mut sector, [0x55, 0xAA]);
    set_places(&mut sector, origin, second, 512);
    sector
}

/// Makes a boot header name these places, and says whether it is one. A volume at 0 is an image
/// of a partition, so the header keeps the start that it has.
pub(crate) fn relocate(sector: &mut [u8; 512], origin: u64, second: u64) -> bool {
    let Some(size) = sector_size(sector) else { return false };
    let stated = size.checked_mul(LE::read_u32(&field::<4, 4, _>(sector)).into());
    let origin = stated.filter(|_| origin == 0).unwrap_or(origin);
    set_places(sector, origin, second, if origin.is_multiple_of(size) { size } else { 512 });
    true
}

/// Sector numbers have 32 bits, so volumes past 2 TiB need sectors larger than the `usual` ones.
/// Past 16 TiB none will do, and the header then names no place rather than a wrong one.
fn set_places(sector: &mut [u8; 512], origin: u64, second: u64, usual: u64) {
    let number = |address: u64, size| u32::try_from(address.checked_div(size)?).ok();
    let fits =
        |size: &u64| number(origin.max(second), *size).is_some() && second.is_multiple_of(*size);
    let size = [usual, 512].into_iter().find(fits).unwrap_or(4096);
    let place = |address| number(address, size).unwrap_or(NOWHERE).to_le_bytes();
    set_field::<4, _, _>(sector, place(origin));
    set_field::<8, _, _>(sector, place(FIRST_SUPERBLOCK));
    set_field::<12, _, _>(sector, place(second));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_header_names_the_second_superblock_at_any_size() {
        for second in [0x1_F200, (1 << 41) - 512, 1 << 41, 15 << 40] {
            assert_eq!(second_superblock(&encode(63 * 512, second)), Some(second));
        }
    }

    #[test]
    fn other_boot_sectors_are_no_header() {
        let mut sector = encode(0, 0x1_F000);
        sector[8] = 3;
        assert_eq!(second_superblock(&sector), None);
        assert_eq!(second_superblock(&[0; 512]), None);
    }
}
