//! The two checksums of the format.

/// CRC-32 with polynomial 0x04C11DB7, most significant bit first, from 0 and with no final xor.
/// It is the mirror image of the common reflected CRC.
pub(crate) fn superblock(bytes: &[u8]) -> u32 {
    let mirrored: Vec<u8> = bytes.iter().map(|byte| byte.reverse_bits()).collect();
    let mut hasher = crc32fast::Hasher::new_with_initial(u32::MAX);
    hasher.update(&mirrored);
    (!hasher.finalize()).reverse_bits()
}

/// The checksum in the directory entry of a long name. It is never 0.
pub(crate) fn long_name(name: &[u8]) -> u32 {
    let step = |sum: u32, &byte: &u8| (sum >> 1).wrapping_add(byte.into()) ^ (sum << 31);
    match name.iter().fold(0, step) {
        0 => u32::MAX,
        sum => sum,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn checksums_match_the_values_from_qnx() {
        assert_eq!(super::superblock(b"123456789"), 0x89A1_897F);
        assert_eq!(super::long_name("é".repeat(14).as_bytes()), 0x5555_4083);
        assert_eq!(super::long_name("中".repeat(10).as_bytes()), 0xFFFF_FBAF);
        assert_eq!(super::long_name(&[0; 30]), u32::MAX);
    }
}
