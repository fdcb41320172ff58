//! `extract`, to a folder and to a tar.

use std::path::PathBuf;

use crate::harness::{Scratch, has};
use crate::helpers::files::{quoted, reference};

/// Each reference image that has a tar of its tree, with that tar.
const WITH_TARS: [(&str, &str); 4] = [
    ("nfi.img", "nfi.tar.gz"),
    ("sample-be-512.img", "sample.tar.gz"),
    ("sample-mmi.img", "sample.tar.gz"),
    ("sample-16k.img", "sample.tar.gz"),
];

/// A scratch folder with a reference image extracted to `out`.
#[track_caller]
fn extracted(flags: &str, image: &str) -> Scratch {
    println!("image: {image}");
    let scratch = Scratch::new();
    scratch.qnx6(&format!("extract {flags} {} out", quoted(&reference(image))));
    scratch
}

#[test]
fn the_reference_images_extract_as_their_tars() {
    if !has("shared root tar") {
        return;
    }
    for (image, tar) in WITH_TARS {
        let tar = quoted(&reference(tar));
        extracted("", image).witness(&format!("tar -C out --numeric-owner -dzf {tar}"));
    }
}

#[test]
fn the_tar_of_a_reference_image_agrees_with_its_folder() {
    if !has("shared root tar") {
        return;
    }
    for (image, _) in WITH_TARS {
        let scratch = extracted("", image);
        let tar = scratch.exits(0, &format!("extract --tar {} -", quoted(&reference(image))));
        scratch.witness_fed("tar -C out --numeric-owner -d", tar.bytes());
    }
}

#[test]
fn nothing_is_added_to_the_tree_that_qnx_wrote() {
    if has("shared") {
        // Windows gets neither its three symbolic links nor its FIFO.
        let entries = if cfg!(windows) { 29 } else { 33 };
        assert_eq!(extracted("", "nfi.img").walk("out").len(), entries);
    }
}

#[test]
fn the_previous_snapshot_that_qnx_wrote_is_the_empty_volume() {
    if has("shared") {
        assert_eq!(extracted("--snapshot previous", "nfi.img").names("out"), [".boot"]);
    }
}

#[test]
fn the_previous_snapshot_of_each_sample_has_the_old_settings() {
    if !has("shared") {
        return;
    }
    for image in ["sample-be-512.img", "sample-mmi.img", "sample-16k.img"] {
        assert_eq!(extracted("--snapshot previous", image).text("out/settings.ini"), "volume=3\n");
    }
}

#[test]
fn the_fox_image_extracts() {
    if has("shared") {
        // `dir` is a symbolic link.
        let path = if cfg!(windows) { "out/directory/another.txt" } else { "out/dir/another.txt" };
        assert_eq!(extracted("", "fox-le.img").read(path).len(), 14);
    }
}

#[test]
fn a_folder_with_files_in_it_needs_force() {
    let scratch = Scratch::with_tree_volume();
    scratch.qnx6("extract v.img out");
    scratch.exits(1, "extract v.img out").said("--force");
}

#[test]
fn a_tar_never_replaces_its_image() {
    Scratch::with_tree_volume().refuses(1, "v.img", "extract --tar --force v.img v.img");
}

#[test]
fn an_output_that_is_refused_leaves_the_others_as_they_were() {
    let scratch = Scratch::with_demo();
    scratch.write("old", "precious").create_dir("old.map");
    scratch.refuses(1, "old", "unallocated --force v.img old");
    scratch.refuses(1, "old", "extract --force --tar --manifest old v.img old.map");
}

#[test]
fn a_tar_and_its_manifest_cannot_be_one_file() {
    Scratch::with_tree_volume().exits(1, "extract --tar --force --manifest x v.img x");
}

#[test]
fn a_mistyped_path_leaves_no_folder() {
    let scratch = Scratch::with_tree_volume();
    scratch.exits(1, "extract v.img part typo");
    assert!(!scratch.exists("part"));
}

#[test]
fn a_path_that_is_named_twice_is_extracted_once_and_alone() {
    let scratch = Scratch::with_tree_volume();
    scratch.qnx6("extract v.img part dir/small /dir/small");
    let mut files = scratch.walk("part");
    files.retain(|_, metadata| metadata.is_file());
    assert_eq!(files.into_keys().collect::<Vec<_>>(), [PathBuf::from("dir/small")]);
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_is_said() {
    Scratch::with_tree_volume().exits(1, "extract --tar v.img /dev/full").said("make room");
}

/// Two names that no host can hold, and that differ only at their ends.
fn with_long_names() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("1", "one\n").write("2", "two\n").qnx6("mkfs -q --size 1M v.img");
    scratch.qnx6(&format!("put v.img 1 /{}", long_name(1)));
    scratch.qnx6(&format!("put v.img 2 /{}", long_name(2)));
    scratch
}

fn long_name(number: u8) -> String {
    format!("{}{number}.txt", "é".repeat(250))
}

#[test]
fn long_names_are_shortened_in_a_folder_and_stay_apart() {
    let scratch = with_long_names();
    scratch.exits(0, "extract v.img out").said("shortened");
    let names = scratch.names("out").into_iter().filter(|name| name.ends_with(".txt"));
    let mut texts: Vec<String> = names.map(|name| scratch.text(&format!("out/{name}"))).collect();
    texts.sort();
    assert_eq!(texts, ["one\n", "two\n"]);
}

#[test]
fn long_names_are_kept_in_a_tar() {
    if has("tar") {
        let scratch = with_long_names();
        scratch.qnx6("extract --tar v.img out.tar");
        assert_eq!(scratch.witness(&format!("tar -xOf out.tar {}", long_name(2))), "two\n");
    }
}

#[test]
fn a_lost_block_is_named_and_its_file_keeps_its_size() {
    let scratch = Scratch::with_damaged_volume();
    scratch.exits(3, "extract v.img out").said("bytes 512-1023");
    assert_eq!(scratch.metadata("out/dir/inner").len(), 1500);
}

#[test]
fn an_encrypted_file_is_named_and_left_out() {
    let scratch = Scratch::with_damaged_volume();
    scratch.exits(3, "extract v.img out").said("encrypted");
    assert!(!scratch.exists("out/big"));
}

#[cfg(unix)]
mod unix {
    use std::os::unix::fs::MetadataExt;

    use crate::harness::{Scratch, has};
    use crate::helpers::volumes::HUGE_HOLE;

    /// `/big` is setuid and setgid, and the volume is extracted to `out`.
    fn extracted_with_setid() -> Scratch {
        let scratch = Scratch::with_tree();
        scratch.chmod("tree/big", 0o6755);
        scratch.qnx6("mkfs -q -d tree v.img");
        scratch.qnx6("extract v.img out");
        scratch
    }

    #[test]
    fn setuid_and_setgid_are_dropped() {
        assert_eq!(extracted_with_setid().metadata("out/big").mode() & 0o7777, 0o755);
    }

    #[test]
    fn force_replaces_links_and_does_not_write_through_them() {
        let scratch = extracted_with_setid();
        scratch.write("outside/big", "mine\n");
        std::fs::remove_dir_all(scratch.path("out/dir")).unwrap();
        scratch.remove("out/big");
        scratch.symlink("../outside", "out/dir");
        scratch.symlink("../outside/big", "out/big");
        scratch.qnx6("extract --force --keep-setid v.img out");
        scratch.assert_same_tree("tree", "out");
        assert_eq!(scratch.names("outside"), ["big"]);
        assert_eq!(scratch.text("outside/big"), "mine\n");
    }

    #[test]
    fn a_hole_takes_no_room_in_a_folder() {
        let scratch = Scratch::with_sparse_volume();
        scratch.qnx6("extract v.img out");
        assert_eq!(scratch.metadata("out/small").len(), HUGE_HOLE);
        assert_eq!(scratch.metadata("out/small").blocks(), 0);
    }

    #[test]
    fn tar_unpacks_the_holes_of_our_tar() {
        if !has("tar") {
            return;
        }
        let scratch = Scratch::with_sparse_volume();
        scratch.qnx6("extract v.img out");
        scratch.create_dir("untarred");
        scratch
            .witness_fed("tar -C untarred -x", scratch.exits(0, "extract --tar v.img -").bytes());
        scratch.assert_same_bytes("out/big", "untarred/big");
        assert_eq!(scratch.metadata("untarred/small").len(), HUGE_HOLE);
    }
}

#[test]
fn a_folder_name_cannot_lead_out_of_the_destination() {
    let scratch = Scratch::new();
    let volume = crate::support::raw::Raw::sample().volume();
    let mut extractor =
        qnx6_core::host::ExtractOptions::new().to_folder(scratch.path("out"), |_| {}).unwrap();
    for folder in ["../x", "..", "a/b", "/", ""] {
        let refusals = [
            extractor.add_recovered_in(folder, &[]).unwrap_err(),
            extractor.add(&volume, Some(folder), &["/"]).unwrap_err(),
        ];
        assert_eq!(refusals.map(|error| error.kind()), [qnx6_core::ErrorKind::InvalidInput; 2]);
    }
    extractor.finish().unwrap();
    assert_eq!(scratch.names("."), ["out"]);
}
