//! Changes the bytes of boot images and QNX4 volumes. Checksums need no correcting, since a
//! mismatch does not stop the reader.

use crate::support::neighbours::{Packing, Record, boot_image, qnx4_volume};
use crate::support::{exercise, pattern};

/// Each three bytes of the input are an offset, within `span`, and the byte to put there.
fn change(mut image: Vec<u8>, span: usize, input: &[u8]) {
    let span = span.min(image.len());
    for &[low, high, byte] in input.as_chunks().0 {
        image[usize::from(u16::from_le_bytes([low, high])) % span] = byte;
    }
    exercise::filesystems(image);
}

pub fn ifs(input: &[u8]) {
    let Some((&choice, input)) = input.split_first() else { return };
    let content = pattern(1, 300);
    let script = b"\x14\0\0\0\0\x20\0\0\0\0\x01\0sh\0sh\0\0\0\x0c\0\x01\0\x32\0/dev\0\0\0\0\0\0";
    let records: [Record<'_>; 5] = [
        (0o040_755, b"", b""),
        (0o100_644, b"a/b", &content),
        (0o120_777, b"a/c", b"b"),
        (0o010_644, b"a/c/d", b""),
        (0o100_644, b"proc/boot/.script", script),
    ];
    let packings = [
        Packing::Bare,
        Packing::Plain,
        Packing::Lzo,
        Packing::Ucl,
        Packing::Hbcifs(3),
        Packing::Hbcifs(0x88),
    ];
    let packing = packings[usize::from(choice / 2) % packings.len()];
    change(boot_image(&records, packing, choice % 2 == 1), usize::MAX, input);
}

pub fn qnx4(input: &[u8]) {
    change(qnx4_volume(), 11 * 512, input);
}
