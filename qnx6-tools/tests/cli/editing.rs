//! The commands that change files.

use crate::harness::Scratch;
use crate::helpers::files::MIB;
use crate::support::raw::Raw;

/// A volume that each editing command has changed. `/s` is a link to a file below `/a`.
fn edited() -> Scratch {
    let scratch = Scratch::with_tree();
    scratch.write("new", "new\n");
    for command in [
        "mkfs -q --size 16M v.img",
        "put v.img tree/. /",
        "put v.img tree/dir /empty",
        "ln v.img big /second",
        "chown v.img 5:6 big",
        "chmod v.img 4711 big",
        "put v.img new big",
        "mkdir -p v.img a/b",
        "mv v.img empty/dir a/b",
        "ln -s v.img a/b/dir/small s",
    ] {
        scratch.qnx6(command);
    }
    scratch
}

#[test]
fn put_over_a_file_keeps_its_mode_links_and_owner() {
    let line = edited().qnx6("ls -l v.img second");
    let fields: Vec<&str> = line.split_whitespace().take(5).collect();
    assert_eq!(fields, ["-rws--x--x", "2", "5", "6", "4"]);
    assert_eq!(line.lines().count(), 1);
}

#[test]
fn a_new_link_leads_into_a_moved_directory() {
    assert_eq!(edited().qnx6("cat v.img s"), "small\n");
}

#[test]
fn rm_needs_r_for_a_directory() {
    edited().refuses(1, "v.img", "rm v.img a").said("-r");
}

#[test]
fn rm_removes_nothing_if_the_boot_directory_is_among_its_paths() {
    edited().refuses(1, "v.img", "rm -r v.img a .boot");
}

#[cfg(unix)]
#[test]
fn put_does_not_replace_a_file_with_a_pipe() {
    use crate::harness::{BINARY, Finished};
    let scratch = edited();
    let before = scratch.read("v.img");
    Finished::expect(1, scratch.command(BINARY, "put v.img /dev/fd/0 big").write_stdin("x\n"));
    assert!(scratch.read("v.img") == before, "the image changed");
}

#[test]
fn a_put_that_does_not_fit_changes_nothing() {
    let scratch = edited();
    scratch.write("large", &vec![0; 15 * MIB as usize]);
    scratch.refuses(1, "v.img", "put v.img large tree /").said("no space");
}

#[test]
fn rollback_brings_back_a_removed_tree() {
    let scratch = edited();
    scratch.qnx6("rm -r v.img a");
    scratch.exits(1, "cat v.img s");
    scratch.qnx6("rollback v.img");
    assert_eq!(scratch.qnx6("cat v.img s"), "small\n");
    scratch.qnx6("fsck v.img");
}

#[test]
fn an_edit_does_not_spread_damage() {
    let mut raw = Raw::sample();
    raw.flip_bitmap(raw.pointer("/small", 0));
    raw.flip_bitmap(raw.spare_block(0));
    Scratch::new()
        .write("v.img", &raw.bytes)
        .refuses(1, "v.img", "mkdir v.img new")
        .said("fsck -y");
}

#[test]
fn put_refuses_two_sources_with_one_name() {
    let scratch = Scratch::with_demo();
    scratch.write("a/f", "1\n").write("b/f", "2\n");
    scratch.refuses(1, "v.img", "put v.img a/f b/f /etc").said("would both become /etc/f");
}

#[test]
fn mv_to_a_missing_directory_does_not_rename() {
    let scratch = Scratch::with_demo();
    scratch.refuses(1, "v.img", "mv v.img /etc/version /nope/").said("/nope/: no such directory");
}

#[cfg(unix)]
fn with_host_link() -> Scratch {
    let scratch = Scratch::with_demo();
    scratch.write("a/f", "1\n").symlink("a/f", "link");
    scratch
}

#[cfg(unix)]
#[test]
fn put_says_when_it_copies_a_link_as_a_link() {
    with_host_link().exits(0, "put v.img link /").said("copied as a symbolic link");
}

#[cfg(unix)]
#[test]
fn put_follows_a_link_when_asked() {
    let scratch = with_host_link();
    scratch.qnx6("put -H v.img link /etc");
    assert_eq!(scratch.qnx6("cat v.img /etc/link"), "1\n");
}
