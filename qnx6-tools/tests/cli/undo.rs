//! `--undo` and `undo`.

use crate::harness::{Scratch, fixture};

#[test]
fn every_writing_command_is_undone_byte_for_byte() {
    let commands = [
        "put v.img note /etc",
        "rm -r v.img /etc",
        "mkdir v.img /new",
        "mv v.img /etc /moved",
        "ln -s v.img /etc /link",
        "chmod v.img 600 /etc/version",
        "chown v.img 7:7 /etc",
        "batch v.img script",
        "rollback v.img",
        "mkfs -F v.img",
        "mkfs -F --size 1M -d tree v.img",
        "mkfs -F --size 64K -b 512 v.img",
    ];
    for command in commands {
        let scratch = Scratch::with_demo();
        scratch.write("note", "text").write("tree/file", "text").write("script", "rm /version\n");
        scratch.qnx6(&format!("{command} --undo u"));
        assert!(scratch.read("v.img") != fixture("demo.img"), "{command}");
        scratch.exits(0, "undo v.img u").printed("undone");
        assert!(scratch.read("v.img") == fixture("demo.img"), "{command}");
    }
}

#[test]
fn a_check_suggests_an_undo_file_for_a_lossy_repair_and_that_brings_the_damage_back() {
    let scratch = Scratch::with_damaged_volume();
    let before = scratch.read("v.img");
    scratch.exits(4, "fsck -n v.img").printed("--undo");
    scratch.exits(16, "fsck -n --undo u v.img");
    scratch.exits(1, "fsck -y --undo u v.img");
    scratch.qnx6("undo v.img u");
    assert!(scratch.read("v.img") == before);
}

#[test]
fn an_image_that_mkfs_created_is_removed() {
    let scratch = Scratch::new();
    scratch.qnx6("mkfs --size 1M --undo u v.img");
    scratch.qnx6("undo v.img u");
    assert!(!scratch.exists("v.img"));
}

#[test]
fn an_image_that_has_changed_since_is_refused_and_undos_stack() {
    let scratch = Scratch::with_demo();
    scratch.qnx6("mkdir --undo first v.img /a");
    scratch.qnx6("mkdir --undo second v.img /b");
    scratch.refuses(1, "v.img", "undo v.img first").said("changed since");
    scratch.qnx6("undo v.img second");
    scratch.qnx6("undo v.img first");
    assert!(scratch.read("v.img") == fixture("demo.img"));
}

#[test]
fn an_undo_file_replaces_nothing_and_a_refused_command_leaves_none() {
    let scratch = Scratch::with_demo();
    scratch.refuses(1, "v.img", "mkdir --undo v.img v.img /a").said("exists already");
    scratch.refuses(1, "v.img", "mkdir --undo u v.img /etc");
    assert!(!scratch.exists("u"));
}
