//! What only Windows makes hard.

use crate::harness::Scratch;
use crate::helpers::files::sha256;
use crate::support::{commit, formatted, options};

#[test]
fn every_file_arrives_inside_the_folder_under_a_plain_name() {
    let scratch = Scratch::with_awkward_volume();
    for (flags, manifest) in [("", "first.json"), ("--force", "again.json")] {
        scratch.qnx6(&format!("extract {flags} --manifest {manifest} v.img top/deep/out"));
        scratch.assert_awkward_files_arrived("top");
    }
    assert_eq!([scratch.names("top"), scratch.names("top/deep")], [["deep"], ["out"]]);
    let entries = scratch.manifest_entries("first.json");
    assert!(entries == scratch.manifest_entries("again.json"));
    for entry in entries.values().filter(|entry| entry["type"] == "file") {
        let path = entry["output_path"].as_str().unwrap();
        assert_eq!(entry["sha256"], sha256(&scratch.read(format!("top/deep/out/{path}"))));
    }
    for path in ["/NUL", "/aux.txt", "/a:b", "/C:x", "/dot.", "/a\\b", "/readme"] {
        assert_ne!(entries[path]["output_path"], path[1..], "{path}");
    }
    assert!(entries["/link"]["output_path"].is_null());
}

#[test]
fn a_path_may_be_longer_than_260_characters() {
    let (device, dir) = (formatted(&options(1024), 1 << 20), "folder/".repeat(100));
    commit(&device, |change| change.create_dir_all(&dir).and(change.write(format!("{dir}f"), "x")))
        .unwrap();
    let scratch = Scratch::new();
    scratch.write("v.img", &device.to_vec()).qnx6("extract v.img out");
    assert_eq!(scratch.text(&format!("out/{dir}f")), "x");
}

#[test]
fn a_file_goes_in_under_its_own_name_and_comes_out_unchanged() {
    let scratch = Scratch::with_demo();
    scratch.write("dir/März", b"a\nb\r\n\x1a\xff").qnx6(r"put v.img 'dir\März' /etc");
    assert_eq!(scratch.exits(0, "cat v.img /etc/März").bytes(), b"a\nb\r\n\x1a\xff");
    scratch.exits(0, "ls v.img /etc").printed("März\n");
}

#[test]
fn folders_and_programs_get_execute_bits_and_nothing_else_does() {
    let scratch = Scratch::new();
    scratch
        .write("t/d/x", "")
        .write("t/elf", "\x7fELF")
        .write("t/sh", "#!/bin/sh")
        .write("t/txt", "");
    scratch.qnx6("mkfs -q -d t v.img");
    let listing = scratch.qnx6("ls -l v.img");
    let modes: Vec<&str> = listing.lines().skip(1).map(|line| &line[..10]).collect();
    assert_eq!(modes, ["drwxr-xr-x", "-rwxr-xr-x", "-rwxr-xr-x", "-rw-r--r--"]);
}

/// The name is refused before anything is opened.
#[test]
fn a_drive_is_not_written() {
    let scratch = Scratch::with_demo();
    for drive in [r"'\\.\PhysicalDrive99'", r"'\??\PhysicalDrive99'"] {
        scratch.exits(1, &format!("mkdir {drive} /new")).said("only read");
        scratch.exits(1, &format!("extract --tar --force v.img {drive}")).said("never overwritten");
    }
}

#[test]
fn no_output_becomes_a_stream_of_the_image() {
    Scratch::with_demo().exits(1, "extract --tar v.img v.img:tar").said("never overwritten");
}

#[test]
fn a_windows_path_makes_no_name_in_the_volume() {
    let scratch = Scratch::with_demo();
    scratch.write("new", "2.0");
    for edit in [
        r"put v.img new '\etc\version'",
        r"put v.img new '/etc\'",
        r"mkdir -p v.img 'var\log/old'",
        r"mkdir -p v.img 'C:/Program Files/Git/var'",
        r"mv v.img /etc/version 'etc\v2'",
        r"ln -s v.img '..\etc\version' /bin/v",
    ] {
        scratch.refuses(1, "v.img", edit).said("only `/` separates");
    }
}

#[test]
fn a_source_whose_name_ends_in_a_dot_or_a_space_is_not_taken_for_its_twin() {
    let scratch = Scratch::new();
    scratch.create_dir("tree");
    let verbatim = scratch.path("tree").canonicalize().unwrap();
    for (name, content) in [("f", "A"), ("f.", "B"), ("f ", "C")] {
        std::fs::write(verbatim.join(name), content).unwrap();
    }
    scratch.qnx6("mkfs -q -d tree v.img");
    assert_eq!(scratch.qnx6("cat v.img /f /f. '/f '"), "ABC");
}

#[test]
fn put_p_leaves_a_file_the_mode_and_owner_that_windows_cannot_give() {
    let scratch = Scratch::with_demo();
    scratch.qnx6("chown v.img 12:34 /bin/start");
    let mode_and_owner = || scratch.qnx6("ls -l v.img /bin/start")[..26].to_owned();
    let before = mode_and_owner();
    scratch.write("start", "x").qnx6("put -p v.img start /bin");
    assert_eq!(mode_and_owner(), before);
}

#[test]
fn segments_are_joined_whatever_the_case_of_their_names() {
    let scratch = Scratch::with_demo();
    for (name, part) in ["d.001", "d.002", "D.003"].iter().zip(scratch.read("v.img").chunks(50_000))
    {
        scratch.write(name, part);
    }
    scratch.exits(0, "verify d.001").printed(&sha256(&scratch.read("v.img")));
}

#[test]
fn an_image_may_lie_at_a_long_path() {
    let (scratch, image) = (Scratch::with_demo(), "folder/".repeat(50) + "v.img");
    scratch.write(&image, &scratch.read("v.img"));
    assert_eq!(scratch.qnx6(&format!("ls {image}")), scratch.qnx6("ls v.img"));
}

#[test]
fn an_image_that_is_open_is_not_changed() {
    let scratch = Scratch::with_demo();
    let _reader = qnx6_core::Volume::open(scratch.path("v.img")).unwrap();
    scratch.refuses(1, "v.img", "mkdir v.img /new").said("in use");
    scratch.qnx6("ls v.img");
}

#[cfg(feature = "mount")]
#[test]
fn mount_names_what_works_here() {
    Scratch::with_demo().exits(1, "mount -o ro v.img mnt").said("needs Linux; `qnx6 extract`");
}
