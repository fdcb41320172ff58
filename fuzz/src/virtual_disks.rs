//! Lets a short input stand for a VHD or a VHDX, whose records lie far apart and have checksums.

use crc::{CRC_32_ISCSI, Crc};

/// Stands for zeros up to the next multiple of [`STEP`].
const PAD: &[u8] = b"<pad>";
const STEP: usize = 64 << 10;
const MAX_PADS: usize = 256;

pub fn expand(input: &[u8]) -> Vec<u8> {
    let (mut image, mut start) = (Vec::new(), 0);
    for marker in memchr::memmem::find_iter(input, PAD).take(MAX_PADS) {
        image.extend(&input[start..marker]);
        image.resize((image.len() + 1).next_multiple_of(STEP), 0);
        start = marker + PAD.len();
    }
    image.extend(&input[start..]);
    image
}

/// Corrects the checksum of each record that starts on a sector.
pub fn seal(image: &mut [u8]) {
    for offset in (0..image.len()).step_by(512) {
        let rest = &mut image[offset..];
        match rest.first_chunk() {
            Some(b"cone") => seal_vhd(rest, 512, 64),
            Some(b"cxsp") => seal_vhd(rest, 1024, 36),
            Some(b"head") => seal_vhdx(rest, 4096),
            Some(b"regi") => seal_vhdx(rest, STEP),
            Some(b"loge") => crate::number(rest, 8).and_then(|len| seal_vhdx(rest, len.min(STEP))),
            _ => None,
        };
    }
}

fn seal_vhd(rest: &mut [u8], len: usize, field: usize) -> Option<()> {
    let record = rest.get_mut(..len)?;
    record[field..][..4].fill(0);
    let sum: u32 = record.iter().map(|&byte| u32::from(byte)).sum();
    record[field..][..4].copy_from_slice(&(!sum).to_be_bytes());
    Some(())
}

fn seal_vhdx(rest: &mut [u8], len: usize) -> Option<()> {
    static CRC_32C: Crc<u32> = Crc::<u32>::new(&CRC_32_ISCSI);
    let record = rest.get_mut(..len)?;
    record.get_mut(4..8)?.fill(0);
    let sum = CRC_32C.checksum(record);
    record[4..8].copy_from_slice(&sum.to_le_bytes());
    Some(())
}
