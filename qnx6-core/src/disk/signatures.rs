//! Recognises other filesystems and formats by their signatures.

use crate::bytes::{slice, to_usize};
use crate::device::{Device, read_array};

pub(super) const IFS: &str = "QNX IFS";
pub(super) const QNX4: &str = "QNX4";
pub(super) const MIB2_STAGE_2: &str = "a MIB2 stage 2 image (LZOZ), which is not read";
/// How much of a region's start is looked through for marks that have no fixed place.
const START_BYTES: u64 = 64 << 10;

/// An offset, the bytes there, and the name.
const SIGNATURES: &[(u64, &[u8], &str)] = &[
    (3, b"NTFS    ", "NTFS"),
    (3, b"EXFAT   ", "exFAT"),
    (54, b"FAT1", "FAT"),
    (82, b"FAT32   ", "FAT"),
    (0, b"\xeb\x7e\xff\x00", IFS),
    (0, b"\x00\xff\x7e\xeb", IFS),
    (0, b"imagefs", IFS),
    (0, b"sfegami", IFS),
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

/// What the start of a region shows.
#[derive(Clone, Copy)]
pub(super) struct Identity {
    pub name: &'static str,
    /// Whether it accounts for the whole region. If not, the region is still searched for volumes.
    pub fills_region: bool,
}

pub(super) fn identify(device: &dyn Device) -> Option<Identity> {
    // A volume's own blocks can hold anything, so only what lies before them counts against it.
    let Ok(first_sector) = read_array::<512>(device, 0) else { return in_start(device, 512) };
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
        .or_else(|| crate::qnx4::is_present(device).then_some(QNX4))
        .or_else(|| startup_header(device))
        .map(|name| Identity { name, fills_region: true })
        .or_else(|| in_start(device, limit))
}

/// A boot image whose startup header lies in the first 4 KiB. Unlike one that [`in_start`] finds,
/// it accounts for its whole region, which is then not searched for volumes.
fn startup_header(device: &dyn Device) -> Option<&'static str> {
    let start: [u8; 4096] = read_array(device, 0).ok()?;
    let is_header =
        |start: &[u8]| matches!(start, [0xEB, 0x7E, 0xFF, 0, 1, 0] | [0, 0xFF, 0x7E, 0xEB, 0, 1]);
    start.windows(6).step_by(4).any(is_header).then_some(IFS)
}

fn ext(device: &dyn Device) -> Option<&'static str> {
    let superblock: [u8; 64] = read_array(device, 1024).ok()?;
    // Two bytes of magic are too few alone, so the block size must be legal too.
    let is_ext = slice(&superblock, 56, 2)? == b"\x53\xef"
        && matches!(slice(&superblock, 24, 4)?, [0..=6, 0, 0, 0]);
    is_ext.then_some("ext")
}

/// The contents of a flash dump that the first bytes of a device show, up to `limit`. Anything may
/// follow them.
fn in_start(device: &dyn Device, limit: u64) -> Option<Identity> {
    let mut start = vec![0; to_usize(device.size().min(limit).min(START_BYTES))];
    device.read_exact_at(&mut start, 0).ok()?;
    // Each erase unit of an EFS starts so, and only one of them has the name.
    let is_efs = matches!(
        *start,
        [16, 0, b'L', 0xFF, 8..=24, 0, 0xFF, 0xFF, ..]
            | [0, 16, b'B', 0xFF, 0, 8..=24, 0xFF, 0xFF, ..]
    );
    let is_file_table =
        |names: &[u8]| names.starts_with(b".filetable") && names.ends_with(b".badblks");
    let name = if is_efs || slice(&start, 44, 8) == Some(b"QSSL_F3S") {
        "QNX EFS"
    } else if start.starts_with(b"LZOZ") {
        MIB2_STAGE_2
    } else if start.starts_with(b"hbcifs\0\0") {
        IFS
    } else if start.windows(72).step_by(16).any(is_file_table) {
        "QNX ETFS"
    } else {
        boot_image(start)?
    };
    Some(Identity { name, fills_region: false })
}

/// A boot image after up to 64 KiB of preboot code, or one that MIB2 has packed with zlib.
#[cfg(feature = "ifs")]
fn boot_image(start: Vec<u8>) -> Option<&'static str> {
    use std::io::Read;

    if crate::ifs::stored_span(&start).is_some() {
        return Some(IFS);
    }
    let packed = start.get(0x800..).filter(|packed| packed.starts_with(&[0x78]))?;
    let mut unpacked = Vec::new();
    // The stream goes on past these bytes, so its end is an error that says nothing.
    let _ = flate2::bufread::ZlibDecoder::new(packed).take(START_BYTES).read_to_end(&mut unpacked);
    crate::ifs::stored_span(&unpacked).map(|_| "a MIB2 stage 1 image (zlib), which is not read")
}

#[cfg(not(feature = "ifs"))]
fn boot_image(_: Vec<u8>) -> Option<&'static str> {
    None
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
