//! `ls`, `cat` and `dump`, and the images that every release must read.

use serde_json::Value;

use crate::harness::{Scratch, fixture, has};
use crate::helpers::files::{names_in, numbered_lines, quoted, reference, sha256};
use crate::support::repository;

/// Runs a check with each fixture as `v.img`, and tells it the fixture's name without its ending.
fn for_each_fixture(check: impl Fn(&Scratch, &str)) {
    let names = names_in(&repository().join("fixtures"));
    let stems: Vec<&str> = names.iter().filter_map(|name| name.strip_suffix(".img")).collect();
    assert!(!stems.is_empty());
    for stem in stems {
        println!("fixture: {stem}");
        check(Scratch::new().write("v.img", &fixture(&format!("{stem}.img"))), stem);
    }
}

fn fixture_text(name: &str) -> String {
    String::from_utf8(fixture(name)).unwrap()
}

#[test]
fn released_fixtures_still_list_as_they_did() {
    for_each_fixture(|scratch, stem| {
        assert_eq!(scratch.qnx6("ls -lR v.img"), fixture_text(&format!("{stem}.txt")));
    });
}

#[test]
fn released_fixtures_still_extract_to_their_sums() {
    for_each_fixture(|scratch, stem| {
        scratch.qnx6("extract --force v.img out");
        let sums = fixture_text(&format!("{stem}.sha256"));
        assert!(!sums.is_empty());
        for line in sums.lines() {
            let (sum, path) = line.split_once("  ").unwrap();
            assert_eq!(sha256(&scratch.read(format!("out/{path}"))), sum, "{path}");
        }
    });
}

#[test]
fn released_fixtures_are_still_clean_in_both_snapshots() {
    for_each_fixture(|scratch, _| {
        scratch.qnx6("fsck v.img");
        scratch.qnx6("fsck --snapshot previous v.img");
    });
}

#[test]
fn the_reference_images_are_clean() {
    if !has("shared") {
        return;
    }
    for image in ["nfi.img", "sample-be-512.img", "sample-mmi.img", "sample-16k.img"] {
        Scratch::new().qnx6(&format!("fsck {}", quoted(&reference(image))));
    }
}

#[test]
fn cat_fills_small_holes_as_extract_does() {
    let scratch = Scratch::with_sparse_volume();
    scratch.qnx6("extract v.img out big");
    assert!(scratch.exits(0, "cat v.img big").bytes() == scratch.read("out/big"));
}

#[test]
fn cat_does_not_print_a_huge_hole_unasked() {
    Scratch::with_sparse_volume().exits(1, "cat v.img small").said("--max-zeros");
}

#[test]
fn cat_gives_what_extract_gives_of_a_damaged_file_and_exits_3() {
    let scratch = Scratch::with_damaged_volume();
    scratch.exits(3, "extract v.img out");
    assert_eq!(scratch.exits(3, "cat v.img dir/inner").bytes(), scratch.read("out/dir/inner"));
}

#[cfg(unix)]
#[test]
fn cat_ends_quietly_when_its_reader_leaves() {
    let scratch = Scratch::with_demo();
    let mut cat = scratch.start(&format!("cat v.img {}", "/version ".repeat(20_000)));
    cat.read_one_byte();
    cat.close_output();
    assert_eq!(cat.messages(), "");
    assert_eq!(cat.wait().code(), Some(0));
}

#[test]
fn a_file_that_is_no_volume_is_called_so() {
    let scratch = Scratch::new();
    scratch.write("text", &numbered_lines(1..=100_000));
    scratch.exits(1, "ls text").said("not a QNX6 volume");
}

#[test]
fn swapped_arguments_are_pointed_out() {
    let scratch = Scratch::with_demo();
    scratch.exits(1, &format!("ls {} v.img", quoted(scratch.root()))).said("first argument");
}

#[test]
fn a_missing_file_is_named() {
    Scratch::with_demo().exits(1, "cat v.img /etc/typo").said("/etc/typo: no such file");
}

#[test]
fn a_missing_argument_exits_2() {
    Scratch::new().exits(2, "ls");
}

#[test]
#[cfg(not(feature = "gzip"))]
fn a_gzipped_image_is_refused_with_the_way_to_unpack_it() {
    if has("gzip") {
        let scratch = Scratch::with_demo();
        let packed = crate::harness::Finished::expect(0, &mut scratch.command("gzip", "-nc v.img"));
        scratch.write("packed", packed.bytes()).exits(1, "ls packed").said("gzip -dc");
    }
}

/// The sectors of the superblocks in the demo volume.
const FIRST_SUPERBLOCK: usize = 16;
const SECOND_SUPERBLOCK: usize = 248;

fn first_extent_of_version(scratch: &Scratch) -> Value {
    scratch.exits(0, "dump --json --path /etc/version v.img").json()["extents"][0].take()
}

#[test]
fn dump_shows_where_the_bytes_of_a_file_are() {
    let scratch = Scratch::with_demo();
    let offset = first_extent_of_version(&scratch)["image_offset"].as_u64().unwrap() as usize;
    assert_eq!(&scratch.read("v.img")[offset..][..8], b"demo 1.0");
}

#[test]
fn dump_names_the_owner_of_a_block() {
    let scratch = Scratch::with_demo();
    let block = first_extent_of_version(&scratch)["block"].as_u64().unwrap();
    let dump = scratch.exits(0, &format!("dump --json --block {block} v.img")).json();
    assert_eq!(dump["previous"]["owners"][0]["path"], "/etc/version");
}

#[test]
fn the_map_accounts_for_every_block() {
    let map = Scratch::with_demo().exits(0, "dump --json --map v.img").json();
    let count = |value: &Value| value.as_u64().unwrap();
    let used: u64 = match &map["used"] {
        Value::Object(kinds) => kinds.values().map(count).sum(),
        counts => counts.as_array().unwrap().iter().map(count).sum(),
    };
    assert_eq!(used + count(&map["volume"]["free_blocks"]), count(&map["volume"]["blocks"]));
}

#[test]
fn dump_marks_a_bad_superblock() {
    let scratch = Scratch::with_demo();
    scratch.wipe("v.img", FIRST_SUPERBLOCK, 1);
    let dump = scratch.exits(3, "dump --json v.img").json();
    let superblocks = dump["superblocks"].as_array().unwrap().iter();
    let states: Vec<&Value> = superblocks.map(|superblock| &superblock["state"]).collect();
    assert_eq!(states, ["bad", "active"]);
}

#[test]
fn dump_still_reports_when_both_superblocks_are_bad() {
    let scratch = Scratch::with_demo();
    scratch.wipe("v.img", FIRST_SUPERBLOCK, 1);
    scratch.wipe("v.img", SECOND_SUPERBLOCK, 1);
    scratch.exits(3, "dump v.img").printed("second is bad");
}
