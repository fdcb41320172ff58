//! Reconstructs a damaged superblock.

use super::fields::set_field;
use super::{Superblock, superblock};

impl Superblock {
    /// The valid superblock that differs from this one only in its magic number and at most one
    /// other bit. The chance that a wrong one matches the checksum is about one in a million.
    pub(crate) fn corrected(&self) -> Option<Self> {
        let mut raw = self.raw;
        // The BlackBerry magic number forbids writing, so keep it, but only if it is nearly intact.
        let [usual, second] = superblock::MAGICS;
        let magic = if (self.magic ^ second).count_ones() <= 1 { second } else { usual };
        set_field::<0, _, _>(&mut raw, self.byte_order.bytes(magic));
        let flipped = (4..superblock::SIZE).flat_map(|index| {
            (0..8).map(move |bit| {
                let mut candidate = raw;
                candidate.iter_mut().skip(index).take(1).for_each(|byte| *byte ^= 1 << bit);
                candidate
            })
        });
        // No bit is worth trying in a record that was wiped.
        let tried = flipped.take_while(|_| self.serial != 0 || self.blocks != 0);
        let mut candidates = [raw]
            .into_iter()
            .chain(tried)
            .map(|raw| Self::decode(&raw, self.layout, self.byte_order).with_start(self.start));
        candidates.find(|candidate| candidate.verify().is_ok())
    }

    /// This superblock with another serial.
    pub(crate) fn renumbered(&self, serial: u64) -> Self {
        let mut new = Self { serial, ..self.clone() };
        new.seal();
        new
    }

    /// This superblock with all that a commit changes taken from another.
    pub(crate) fn with_state_of(&self, other: &Self) -> Self {
        let state = Self {
            inode_table: other.inode_table,
            bitmap: other.bitmap,
            long_names: other.long_names,
            iclaim: other.iclaim,
            iextra: other.iextra,
            free_blocks: other.free_blocks,
            free_inodes: other.free_inodes,
            commit_time: other.commit_time,
            ..self.clone()
        };
        state.renumbered(other.serial)
    }

    pub(crate) fn has_trees_of(&self, other: &Self) -> bool {
        (self.inode_table, self.bitmap, self.long_names)
            == (other.inode_table, other.bitmap, other.long_names)
    }
}

#[cfg(test)]
mod tests {
    use crate::Superblock;
    use crate::write::fixture::fresh_volume;

    #[test]
    fn the_magic_and_one_bit_are_corrected_and_two_bits_are_not() {
        let whole = fresh_volume().superblock().clone();
        let damaged = |flips: &[(usize, u8)]| {
            let mut raw = whole.raw;
            flips.iter().for_each(|&(index, bits)| raw[index] ^= bits);
            Superblock::decode(&raw, whole.layout, whole.byte_order).corrected()
        };
        for flips in [&[(0, 0xFF)][..], &[(4, 1)], &[(1, 7), (511, 0x80)]] {
            assert_eq!(damaged(flips).as_ref(), Some(&whole));
        }
        assert_eq!(damaged(&[(100, 3)]), None);
    }
}
