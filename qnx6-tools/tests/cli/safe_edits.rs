//! Arguments that would lose data, and volumes with no free block.

use crate::harness::Scratch;
use crate::support::raw::{Raw, SUPERBLOCK};

#[test]
fn a_link_is_not_moved_onto_its_own_target() {
    let scratch = Scratch::with_demo();
    for to in ["/etc/version", "/etc", "/etc/../etc/version"] {
        scratch.refuses(1, "v.img", &format!("mv v.img /version {to}")).said("the same file");
    }
    scratch.qnx6("mv v.img /version /etc/settings.ini");
}

#[test]
fn an_empty_path_is_not_the_root() {
    let scratch = Scratch::with_demo();
    scratch.write("note", "text");
    let commands = [
        "put v.img note ''",
        "mv v.img /etc/version ''",
        "chmod v.img 0 ''",
        "chown v.img 1:1 ''",
        "mkdir -p v.img ''",
        "ln v.img /etc/version ''",
        "rm -r v.img ''",
    ];
    for command in commands {
        scratch.refuses(1, "v.img", command).said("an empty path");
    }
    scratch.refuses(0, "v.img", "rm -rf v.img ''");
}

/// `/a` and `/dir/b` have content, `/twice` is also `/dir/again`, and no block is free.
fn with_full_volume() -> Scratch {
    let scratch = Scratch::new();
    scratch
        .write("tree/a", "a")
        .write("tree/dir/b", "b")
        .write("tree/twice", "2")
        .write("tree/empty", "");
    scratch.qnx6("mkfs -b 512 -r 0 -i 16 --size 32K -d tree v.img");
    scratch.qnx6("ln v.img /twice /dir/again");
    // Our writer keeps a few blocks free, so the last ones are given to a file by hand.
    let mut raw = Raw::new(scratch.read("v.img"));
    let is_free = |block| {
        qnx6_core::inspect::block_usage(&raw.before, qnx6_core::BlockNumber::new(block))
            .unwrap()
            .claims()
            .is_empty()
    };
    let free: Vec<u32> = (qnx6_core::inspect::system_area(&raw.before).end
        ..raw.before.superblock().blocks())
        .filter(|&block| is_free(block))
        .collect();
    for (path, blocks) in ["/a", "/dir/b"].into_iter().zip(free.chunks(free.len().div_ceil(2))) {
        for (slot, &block) in (1..).zip(blocks) {
            raw.set_pointer(path, slot, block);
            raw.flip_bitmap(block);
        }
        raw.set_inode(path, 0, &(512 * (blocks.len() as u64 + 1)).to_le_bytes());
    }
    raw.set(SUPERBLOCK + 64, 0);
    scratch.write("v.img", &raw.bytes).qnx6("fsck v.img");
    scratch
}

#[test]
fn files_can_be_removed_from_a_volume_with_no_free_block() {
    for (paths, left) in [("/a", ".boot dir empty twice"), ("-r /dir /empty", ".boot a twice")] {
        let scratch = with_full_volume();
        scratch.write("note", "text").refuses(1, "v.img", "put v.img note /").said("`qnx6 rm`");
        scratch.qnx6(&format!("rm v.img {paths}"));
        assert_eq!(scratch.qnx6("ls v.img").split_whitespace().collect::<Vec<_>>().join(" "), left);
        assert_eq!(scratch.qnx6("ls --snapshot previous v.img"), scratch.qnx6("ls v.img"));
        assert_eq!(scratch.qnx6("cat v.img /twice"), "2");
        scratch.qnx6("put v.img note /");
        scratch.qnx6("fsck v.img");
    }
}

#[test]
fn a_removal_that_frees_nothing_on_a_full_volume_says_what_would_and_empties_nothing() {
    let scratch = with_full_volume();
    for path in ["/empty", "/twice"] {
        scratch
            .refuses(1, "v.img", &format!("rm v.img {path}"))
            .said("first remove a file that has content");
    }
    scratch.refuses(1, "v.img", "rm v.img /a /missing");
}
