//! Finds the magic numbers of superblocks in a buffer, at any offset, in one pass.
//!
//! The four marks are one number in both byte orders, and its complement. Neither reversing nor
//! complementing changes the XOR of the outer two bytes, or of the inner two. So one test, which the
//! compiler turns into vector instructions, rules out all four; a substring search would need four
//! passes.

use crate::Superblock;

/// The XOR of a mark's first and last byte, and that of the two between.
const OUTER: u8 = 0x68 ^ 0x22;
const INNER: u8 = 0x19 ^ 0x11;
/// How many offsets are ruled out at once. In noise, one such group in 256 is looked at closely.
const GROUP: usize = 256;
/// A group, and the rest of a mark that starts at its last offset.
const REACH: usize = GROUP + 3;

/// The positions of all marks that lie wholly in `bytes`, in order.
pub(super) fn positions(bytes: &[u8]) -> impl Iterator<Item = usize> {
    let groups =
        (0..bytes.len()).step_by(GROUP).filter_map(|start| Some((start, bytes.get(start..)?)));
    groups.filter(|(_, rest)| rest.first_chunk().is_none_or(may_hold_one)).flat_map(
        |(start, rest)| {
            let windows = (start..).zip(rest.windows(4).take(GROUP));
            windows.filter_map(|(position, window)| Superblock::order_of(window).map(|_| position))
        },
    )
}

fn may_hold_one(group: &[u8; REACH]) -> bool {
    group.array_windows().fold(false, |may, &[first, second, third, fourth]| {
        may | ((first ^ fourth == OUTER) & (second ^ third == INNER))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_mark_is_found_at_every_offset() {
        let magics = [0x6819_1122u32, 0x97E6_EEDD];
        for mark in magics.into_iter().flat_map(|magic| [magic.to_le_bytes(), magic.to_be_bytes()])
        {
            for position in 0..3 * GROUP - 3 {
                let mut bytes = vec![0; 3 * GROUP];
                bytes[position..][..4].copy_from_slice(&mark);
                assert_eq!(positions(&bytes).collect::<Vec<_>>(), [position]);
            }
        }
    }
}
