//! `mkfs`.

use std::fs::{File, FileTimes};
use std::time::{Duration, UNIX_EPOCH};

use crate::harness::{Scratch, has};
use crate::helpers::files::MIB;

/// Fills a new image from a source that holds the sample tree, and then the same image again.
#[track_caller]
fn assert_fills_from(scratch: &Scratch, source: &str) {
    for out in ["first", "again"] {
        scratch.qnx6(&format!("mkfs -q -F -b 1k -e big -d {source} v.img"));
        scratch.qnx6("fsck v.img");
        scratch.qnx6(&format!("extract v.img {out}"));
        scratch.assert_same_tree("tree", out);
    }
}

/// The sample tree, and `t.tar` of it with a group that only a pax header can hold.
fn with_pax_tar() -> Scratch {
    let scratch = Scratch::with_tree();
    scratch.witness("tar -C tree --format=pax --owner=7 --group=3000000 -cf t.tar .");
    scratch
}

#[test]
fn a_volume_is_filled_from_a_folder() {
    assert_fills_from(&Scratch::with_tree(), "tree");
}

#[test]
fn a_volume_is_filled_from_a_gzipped_tar() {
    if has("tar") {
        let scratch = Scratch::with_tree();
        scratch.witness("tar -C tree -czf t.tgz .");
        assert_fills_from(&scratch, "t.tgz");
    }
}

#[test]
fn a_volume_is_filled_from_a_pax_tar_with_its_owners() {
    if has("tar") {
        let scratch = with_pax_tar();
        assert_fills_from(&scratch, "t.tar");
        scratch.exits(0, "ls -l v.img big").printed(" 7 3000000 ");
    }
}

#[test]
fn a_tar_that_was_cut_short_is_refused() {
    if has("tar") {
        let scratch = with_pax_tar();
        scratch.resize("t.tar", 10240);
        scratch.exits(1, "mkfs -d t.tar new.img");
        assert!(!scratch.exists("new.img"));
    }
}

#[test]
fn two_tars_in_one_file_are_refused() {
    if has("tar") {
        let scratch = with_pax_tar();
        scratch.write("two.tar", &scratch.read("t.tar").repeat(2));
        scratch.exits(1, "mkfs -d two.tar new.img");
        assert!(!scratch.exists("new.img"));
    }
}

#[test]
fn an_xz_source_is_refused_with_the_way_to_unpack_it() {
    let scratch = Scratch::new();
    scratch.write("t.xz", b"\xfd7zXZ\0").exits(1, "mkfs -d t.xz new.img").said("xz -dk");
    assert!(!scratch.exists("new.img"));
}

#[test]
fn a_tree_that_does_not_fit_leaves_no_image() {
    let scratch = Scratch::with_tree();
    scratch.exits(1, "mkfs --size 1M -d tree new.img").said("no space");
    assert!(!scratch.exists("new.img"));
}

#[test]
fn a_size_without_its_flag_is_answered_with_the_flag() {
    let scratch = Scratch::new();
    scratch.exits(2, "mkfs new.img 10M").said("--size");
    assert!(!scratch.exists("new.img"));
}

#[test]
fn a_fixed_time_and_uuid_give_the_same_bytes_whenever_the_files_were_read() {
    let scratch = Scratch::with_tree();
    let mkfs = "mkfs -u 00010203-0405-0607-0809-0a0b0c0d0e0f -d tree";
    scratch.qnx6_at(1000, &format!("{mkfs} a.img"));
    let in_2001 = FileTimes::new().set_accessed(UNIX_EPOCH + Duration::from_secs(978_307_200));
    let file = File::options().write(true).open(scratch.path("tree/hard")).unwrap();
    file.set_times(in_2001).unwrap();
    scratch.qnx6_at(1000, &format!("{mkfs} b.img"));
    scratch.assert_same_bytes("a.img", "b.img");
}

const TUNED: &str = "mkfs --size 1G -T media -r 7 -g 2 -i 100 -L name -o -lfncksum big.img";

#[cfg(unix)]
#[test]
fn a_new_image_is_sparse() {
    use std::os::unix::fs::MetadataExt;
    let scratch = Scratch::new();
    scratch.qnx6(TUNED);
    let sectors = scratch.metadata("big.img").blocks();
    assert!(sectors < 2000, "it takes {sectors} sectors");
}

#[test]
fn the_tuning_flags_reach_the_superblock() {
    let scratch = Scratch::new();
    scratch.qnx6(TUNED);
    let dump = scratch.qnx6("dump big.img");
    for (field, value) in [
        ("flags ", "0x4 "),
        ("reserved ", "7%"),
        ("groups ", "2 "),
        ("inodes ", "112 "),
        ("block size ", "2048 "),
    ] {
        let values = dump.lines().filter_map(|line| line.strip_prefix(field));
        let matches = values.filter(|shown| shown.trim_start().starts_with(value)).count();
        assert_eq!(matches, 1, "{field}{value}in:\n{dump}");
    }
}

/// `old.img` must stay as it is until a `--force` that can succeed.
#[track_caller]
fn assert_only_force_overwrites(scratch: &Scratch) {
    scratch.refuses(1, "old.img", "mkfs old.img").said("--force");
    scratch.refuses(1, "old.img", "mkfs --force -n 99999999 old.img");
    scratch.qnx6("mkfs --force --mmi old.img");
    assert_eq!(scratch.qnx6("ls old.img"), ".boot\n");
}

#[test]
fn only_force_overwrites_a_volume() {
    let scratch = Scratch::with_tree();
    scratch.qnx6("mkfs -d tree old.img");
    assert_only_force_overwrites(&scratch);
}

#[test]
fn only_force_overwrites_another_filesystem() {
    if has("mke2fs") {
        let scratch = Scratch::new();
        scratch.resize("old.img", 4 * MIB);
        scratch.witness("mke2fs -q old.img");
        assert_only_force_overwrites(&scratch);
    }
}

#[test]
fn only_force_overwrites_a_partition_table() {
    if has("sfdisk") {
        let scratch = Scratch::new();
        scratch.resize("old.img", 4 * MIB);
        scratch.witness_fed("sfdisk -q old.img", ",\n");
        assert_only_force_overwrites(&scratch);
    }
}
