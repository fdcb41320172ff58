//! The superblock's feature flags.

use crate::Result;

pub(crate) const LABEL: u32 = 0x4;
pub(crate) const NAME_CHECKSUMS: u32 = 0x100;
pub(super) const IEXTRA: u32 = 0x200;
pub(crate) const LARGE_BITMAP: u32 = 0x800;
pub(super) const SPARSE_FILES: u32 = 0x2_0000;
const QUOTAS: u32 = 0x1000;
const BTREE: u32 = 0x1_0000;

const KNOWN: [(u32, &str); 11] = [
    (0x1, "unstable"),
    (0x2, "reserved"),
    (LABEL, "label"),
    (NAME_CHECKSUMS, "long-name-checksums"),
    (IEXTRA, "iextra"),
    (0x400, "encrypted-names"),
    (LARGE_BITMAP, "large-bitmap"),
    (QUOTAS, "quotas"),
    (BTREE, "btree-directories"),
    (SPARSE_FILES, "sparse-files"),
    (0x4_0000, "sockets"),
];

fn unknown(flags: u32) -> u32 {
    KNOWN.iter().fold(flags, |rest, (bit, _)| rest & !bit)
}

pub(crate) fn names(flags: u32) -> Vec<String> {
    let known = KNOWN.iter().filter(|(bit, _)| flags & bit != 0).map(|(_, name)| (*name).into());
    let rest = Some(unknown(flags)).filter(|&rest| rest != 0);
    known.chain(rest.map(|rest| format!("unknown-{rest:#x}"))).collect()
}

pub(crate) fn check_readable(flags: u32) -> Result<()> {
    if flags & BTREE != 0 {
        fail!(Unsupported, "B-tree directories (feature flag {BTREE:#x}) are not supported");
    }
    match unknown(flags) & 0xFF_0000 {
        0 => Ok(()),
        bits => fail!(Unsupported, "unsupported feature flag {bits:#x} forbids reading the volume"),
    }
}

pub(crate) fn check_writable(flags: u32) -> Result<()> {
    check_readable(flags)?;
    if flags & QUOTAS != 0 {
        fail!(
            Unsupported,
            "the volume has quotas (flag {QUOTAS:#x}), which a change would make inaccurate"
        );
    }
    match unknown(flags) & !0xFF {
        0 => Ok(()),
        bits => fail!(Unsupported, "unknown feature flag {bits:#x} forbids writing to the volume"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_flag_forbids_what_its_place_says() {
        let allowed = |flags| (check_readable(flags).is_ok(), check_writable(flags).is_ok());
        assert_eq!([0x80, 0x6_0F07].map(allowed), [(true, true); 2]);
        assert_eq!([0x2000, QUOTAS, 0x100_0000].map(allowed), [(true, false); 3]);
        assert_eq!([0x8_0000, BTREE].map(allowed), [(false, false); 2]);
        assert_eq!(names(0x2104), ["label", "long-name-checksums", "unknown-0x2000"]);
    }
}
