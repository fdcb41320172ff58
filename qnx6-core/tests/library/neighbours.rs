//! Boot images and QNX4 volumes, sound and damaged.

use qnx6_core::disk::{Depth, DiskOptions};
use qnx6_core::{Diagnostic, ErrorKind, Files, Result};

use crate::support::lived_in::Dice;
use crate::support::neighbours::*;
use crate::support::{exercise, pattern};

const FILE: u32 = 0o100_644;
const LINK: u32 = 0o120_777;
const PACKINGS: [Packing; 6] = [
    Packing::Bare,
    Packing::Plain,
    Packing::Lzo,
    Packing::Ucl,
    Packing::Hbcifs(3),
    Packing::Hbcifs(0x88),
];

fn open(image: Vec<u8>) -> Result<Files> {
    let disk = DiskOptions::new().from_device(image);
    let found = disk.filesystems_on(&disk.map(Depth::Usual, &mut |_| {}))?;
    disk.files(&found.regions()[0])
}

fn paths(files: &Files) -> Vec<String> {
    let entries = files.walk("/").unwrap().sorted().map(Result::unwrap);
    entries.map(|entry| String::from_utf8(entry.path().to_vec()).unwrap()).collect()
}

fn three_files(packing: Packing, is_big_endian: bool) -> Vec<u8> {
    let [first, middle, last] = [1, 2, 3].map(|seed| pattern(seed, 1001));
    let records: [Record<'_>; 4] = [
        (FILE, b"a/b/first", &first),
        (FILE, b"middle", &middle),
        (FILE, b"last", &last),
        (LINK, b"link", b"a/b"),
    ];
    boot_image(&records, packing, is_big_endian)
}

#[test]
fn a_boot_image_reads_the_same_in_every_packing_and_byte_order() {
    for (packing, is_big_endian) in
        PACKINGS.into_iter().flat_map(|packing| [(packing, false), (packing, true)])
    {
        let files = open(three_files(packing, is_big_endian)).unwrap();
        assert_eq!(paths(&files), ["/", "/a", "/a/b", "/a/b/first", "/last", "/link", "/middle"]);
        assert_eq!(files.read("/link/first").unwrap(), pattern(1, 1001), "{packing:?}");
        let last = files.metadata("/last").unwrap();
        assert_eq!((last.uid(), last.gid(), last.modified().get()), (10, 20, 1_500_000_000));
        assert!(files.warnings().is_empty() && files.notes().is_empty(), "{packing:?}");
    }
}

#[test]
fn no_changed_or_missing_byte_of_a_boot_image_goes_unreported() {
    for packing in PACKINGS {
        let image = three_files(packing, false);
        // Neither the preboot code nor the rest of Harman's header has a checksum.
        let first = if matches!(packing, Packing::Hbcifs(_)) { 64 } else { 8 };
        for offset in (first..image.len() - 2).step_by(7) {
            let mut changed = image.clone();
            changed[offset] ^= 0x10;
            for damaged in [changed, image[..offset].to_vec()] {
                let is_reported =
                    open(damaged).ok().is_none_or(|files| !files.warnings().is_empty());
                assert!(is_reported, "{packing:?} at {offset}");
            }
        }
    }
}

#[test]
fn a_bad_chunk_costs_only_the_file_in_it() {
    let mut image = three_files(Packing::Lzo, false);
    let inside = &pattern(2, 1001)[496..512];
    let offset = image.windows(16).position(|bytes| bytes == inside).unwrap();
    let chunk = 268 + (offset - 268) / (CHUNK + 6) * (CHUNK + 6);
    image[chunk + 2] = 0xFF;
    let files = open(image).unwrap();
    assert_eq!(files.read("/middle").unwrap_err().kind(), ErrorKind::Unreadable);
    assert_eq!(
        [files.read("/a/b/first").unwrap(), files.read("/last").unwrap()],
        [1, 3].map(|seed| pattern(seed, 1001))
    );
}

#[test]
fn odd_paths_stay_inside_the_root_and_are_no_damage() {
    let records: [Record<'_>; 7] = [
        (FILE, b"../../up", b"1"),
        (FILE, b"a//b/./c/", b"2"),
        (FILE, b"twice", b"old"),
        (FILE, b"twice", b"new"),
        (FILE, b"etc/below", b"3"),
        (LINK, b"etc", b"/elsewhere"),
        (FILE, b"", b"4"),
    ];
    let files = open(boot_image(&records, Packing::Plain, false)).unwrap();
    let expected = [
        "/",
        "/a",
        "/a/b",
        "/a/b/c",
        "/etc",
        "/etc.hidden",
        "/etc.hidden/below",
        "/twice",
        "/unnamed",
        "/up",
    ];
    assert_eq!(paths(&files), expected);
    assert_eq!((files.read("/twice").unwrap(), files.warnings().len()), (b"new".to_vec(), 0));
    let hidden = Diagnostic::Renamed(b"etc.hidden".to_vec());
    assert!(files.notes().iter().any(|note| note.diagnostic() == Some(&hidden)));
}

#[test]
fn a_method_that_is_not_known_and_a_size_past_the_limit_are_refused() {
    let refusal = |offset: usize, byte: u8| {
        let mut image = three_files(Packing::Ucl, false);
        image[8 + offset] = byte;
        open(image).unwrap_err()
    };
    assert!(refusal(6, 5 << 2).to_string().contains("method 5"));
    assert_eq!(refusal(47, 0x40).kind(), ErrorKind::LimitExceeded);
}

#[test]
fn a_qnx4_volume_has_extent_chains_hard_links_and_long_names() {
    let files = open(qnx4_volume()).unwrap();
    let long = format!("/dir/{}", "x".repeat(QNX4_LONG_NAME));
    assert_eq!(
        paths(&files),
        ["/", "/.bitmap", "/dir", "/dir/one", &long, "/id", "/link", "/scattered"]
    );
    assert_eq!(files.read("/scattered").unwrap(), pattern(4, QNX4_EXTENTS * 512 - 5));
    assert_eq!(files.read("/link").unwrap(), b"qnx4");
    assert_eq!(files.metadata("/dir/one").unwrap(), files.metadata(&long).unwrap());
    assert_eq!(
        (files.usage().blocks(), files.usage().free_blocks(), files.warnings().len()),
        (256, 80, 0)
    );
}

#[test]
fn damage_to_a_qnx4_volume_is_an_error_where_it_lies() {
    let wiped = |block: usize| {
        let mut image = qnx4_volume();
        image[(block - 1) * 512..][..512].fill(0);
        open(image).unwrap()
    };
    let scattered = wiped(QNX4_EXTENT_BLOCK + 1).open_file("/scattered").unwrap();
    let losses = scattered.copy_to(&mut std::io::sink()).unwrap();
    assert_eq!(losses.ranges().first(), Some(&(61 * 512..QNX4_EXTENTS as u64 * 512 - 5)));
    // The directory, the inode of its hard links, and a long name.
    for block in [5, 7, 8] {
        assert!(wiped(block).read_dir("/dir").unwrap().any(|entry| entry.is_err()), "{block}");
    }
    let cut = open(qnx4_volume()[..100 * 512].to_vec()).unwrap();
    assert_eq!(cut.warnings()[0].diagnostic(), Some(&Diagnostic::Truncated));
    assert!(cut.read("/scattered").is_err());
}

#[test]
fn random_damage_never_panics() {
    let images =
        PACKINGS.map(|packing| three_files(packing, false)).into_iter().chain([qnx4_volume()]);
    for (seed, image) in (0..).zip(images) {
        let mut dice = Dice::new(seed);
        for _ in 0..150 {
            let mut damaged = image.clone();
            for _ in 0..1 + dice.below(4) {
                damaged[dice.below(image.len().min(5632))] =
                    [0, 1, 0xFF, dice.below(256) as u8][dice.below(4)];
            }
            exercise::filesystems(damaged);
        }
    }
}
