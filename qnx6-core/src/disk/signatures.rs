//! Recognises other filesystems and formats by their signatures.

use crate::bytes::slice;
use crate::device::{Device, read_array};

/// An offset, the bytes there, and the name.
const SIGNATURES: &[(u64, &[u8], &str)] = &[
    (3, b"NTFS    ", "NTFS"),
    (3, b"EXFAT   ", "exFAT"),
    (54, b"FAT1", "FAT"),
    (82, b"FAT32   ", "FAT"),
    (0, b"\xeb\x7e\xff\x00", "QNX IFS"),
    (0, b"\x00\xff\x7e\xeb", "QNX IFS"),
    (0, b"imagefs", "QNX IFS"),
    (0, b"sfegami", "QNX IFS"),
    (0, b"XFSB", "XFS"),
    (0, b"hsqs", "SquashFS"),
    (0, b"LUKS\xba\xbe", "LUKS"),
    (512, b"LABELONE", "LVM"),
    (1024, b"\x10\x20\xf5\xf2", "F2FS"),
    (4086, b"SWAPSPACE2", "swap"),
    (0x8001, b"CD001", "ISO 9660"),
    (0x1_0040, b"_BHRfS_M", "Btrfs"),
    (257, b"ustar", "a tar archive"),
];

pub(super) fn has(device: &dyn Device, offset: u64, signature: &[u8]) -> bool {
    let mut found = vec![0; signature.len()];
    device.read_exact_at(&mut found, offset).is_ok() && found == signature
}

pub(super) fn identify(device: &dyn Device) -> Option<&'static str> {
    // A volume's own blocks can hold anything, so only what lies before them counts against it.
    let first_sector = read_array::<512>(device, 0).ok()?;
    let has_superblock = crate::Superblock::order_of(&first_sector).is_some();
    let has_boot_header = crate::format::boot::second_superblock(&first_sector).is_some();
    let is_qnx6 = |offset| {
        read_array::<4>(device, offset)
            .is_ok_and(|start| crate::Superblock::order_of(&start).is_some())
    };
    if has_superblock {
        return None;
    }
    let limit = if has_boot_header || is_qnx6(0x2000) { 0x2000 } else { u64::MAX };
    let known =
        SIGNATURES.iter().find(|(offset, bytes, _)| *offset < limit && has(device, *offset, bytes));
    known
        .map(|(_, _, name)| *name)
        .or_else(|| ext(device))
        .or_else(|| qnx4(device))
        .or_else(|| ifs(device))
}

fn ext(device: &dyn Device) -> Option<&'static str> {
    let superblock: [u8; 64] = read_array(device, 1024).ok()?;
    // Two bytes of magic are too few alone, so the block size must be legal too.
    let is_ext = slice(&superblock, 56, 2)? == b"\x53\xef"
        && matches!(slice(&superblock, 24, 4)?, [0..=6, 0, 0, 0]);
    is_ext.then_some("ext")
}

/// The second sector starts with the directory entry of the root, which is named `/`.
fn qnx4(device: &dyn Device) -> Option<&'static str> {
    has(device, 512, b"/\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0").then_some("QNX4")
}

/// A boot image may have a loader before its startup header.
fn ifs(device: &dyn Device) -> Option<&'static str> {
    let start: [u8; 4096] = read_array(device, 0).ok()?;
    let is_header =
        |start: &[u8]| matches!(start, [0xEB, 0x7E, 0xFF, 0, 1, 0] | [0, 0xFF, 0x7E, 0xEB, 0, 1]);
    start.windows(6).step_by(4).any(is_header).then_some("QNX IFS")
}

/// A guess at what an image without volumes is, with advice. These signatures are too weak to
/// justify refusing a disk.
pub(super) fn hint(device: &dyn Device) -> Option<&'static str> {
    // The header for each level of compression.
    let zlib_headers = [b"\x78\x01", b"\x78\x5e", b"\x78\x9c", b"\x78\xda"];
    if zlib_headers.iter().any(|header| has(device, 0, *header)) {
        Some("it starts like a zlib stream; unpack it with `pigz -dz < IMAGE > disk.raw`")
    } else if has(device, 0, b"mfcq") {
        Some(
            "it is a BlackBerry .signed file, whose layout is not read; take its images out with a firmware unpacker such as Sachesi",
        )
    } else {
        None
    }
}
