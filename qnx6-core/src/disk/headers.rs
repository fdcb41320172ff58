//! Finds the header of a boot image, or the root of a QNX4 volume, at any offset of a buffer.

use crate::ifs::{self, Sign};
use crate::qnx4;

/// How many offsets are ruled out at once.
const GROUP: usize = 64;

pub(super) enum Header {
    BootImage(Sign),
    Qnx4Root,
}

/// The first header that starts within `len` bytes, and its position. It may reach past them.
pub(super) fn first(bytes: &[u8], len: usize) -> Option<(usize, Header)> {
    let groups = (0..len).step_by(GROUP).filter(|&start| may_hold_header(bytes, start));
    groups.flat_map(|start| (start..len).take(GROUP)).find_map(|position| {
        let rest = bytes.get(position..)?;
        let root = || starts_qnx4_root(rest).then_some(Header::Qnx4Root);
        Some((position, ifs::sign(rest).map(Header::BootImage).or_else(root)?))
    })
}

/// The name alone is common in tables of paths, so the mode must be a directory's too.
fn starts_qnx4_root(bytes: &[u8]) -> bool {
    bytes.starts_with(qnx4::ROOT_NAME) && qnx4::is_directory(bytes)
}

/// Whether a header may start in the group at `start`. A magic number may have one wrong
/// byte. The compiler turns the test into vector instructions.
fn may_hold_header(bytes: &[u8], start: usize) -> bool {
    let Some(group) = bytes.get(start..).and_then(<[u8]>::first_chunk::<{ GROUP + 3 }>) else {
        return true;
    };
    group.array_windows().fold(false, |may, &[first, second, third, fourth]| {
        let matches = |expected: [u8; 4]| {
            let [a, b, c, d] = expected;
            [first == a, second == b, third == c, fourth == d]
        };
        let three_of = |[a, b, c, d]: [bool; 4]| (a & b & (c | d)) | ((a | b) & c & d);
        let all_of = |[a, b, c, d]: [bool; 4]| a & b & c & d;
        may | three_of(matches([0xEB, 0x7E, 0xFF, 0]))
            | three_of(matches([0, 0xFF, 0x7E, 0xEB]))
            | all_of(matches(*b"imag"))
            | all_of(matches(*b"sfeg"))
            | all_of(matches(*b"hbci"))
            | all_of(matches(*b"LZOZ"))
            | all_of(matches(*b"/\0\0\0"))
    })
}
