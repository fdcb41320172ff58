//! `qnx6 sync`, and the other ways in which a volume is held against a folder.

use crate::harness::{BINARY, Finished, Scratch};
use crate::support::pattern;

#[track_caller]
fn assert_equal(scratch: &Scratch) {
    scratch.qnx6("fsck v.img");
    assert_eq!(scratch.qnx6("diff v.img tree"), "");
    assert_eq!(scratch.refuses(0, "v.img", "sync --delete v.img tree /").text(), "");
    scratch.qnx6("extract v.img out");
    scratch.assert_same_contents("tree", "out");
}

#[test]
fn an_empty_volume_becomes_equal_to_the_folder_and_a_second_run_writes_nothing() {
    let scratch = Scratch::with_tree();
    scratch.qnx6("mkfs -q --size 4M v.img");
    let planned = scratch.refuses(0, "v.img", "sync --dry-run v.img tree /").text();
    assert_eq!(scratch.qnx6("sync v.img tree /"), planned);
    assert!(planned.contains("added       /dir/small\n"));
    assert_equal(&scratch);
}

#[test]
fn a_large_file_changes_without_room_for_two_versions() {
    let scratch = Scratch::new();
    let mut content = pattern(1, 9 << 20);
    scratch.write("tree/big", &content).qnx6("mkfs -q --size 16M -d tree v.img");
    for len in [9 << 20, (9 << 20) + 70_000, 5_000_001] {
        content.resize(len, 3);
        content[4_000_000] ^= 1;
        scratch.write("tree/big", &content);
        assert_eq!(scratch.qnx6("sync v.img tree /"), "updated     /big\n");
        assert!(scratch.exits(0, "cat v.img /big").bytes() == content);
    }
    assert_equal(&scratch);
}

#[test]
fn only_delete_removes_and_it_spares_what_is_excluded() {
    let scratch = Scratch::new();
    scratch.write("tree/d/a", "a").write("tree/d/keep.log", "k").write("tree/e/b", "b");
    scratch.qnx6("mkfs -q --size 1M -d tree v.img");
    ["tree/d", "tree/e"].iter().for_each(|dir| std::fs::remove_dir_all(scratch.path(dir)).unwrap());
    scratch.write("tree/e", "a file now").write("tree/new.log", "n");
    scratch.refuses(1, "v.img", "sync v.img tree /").said("not empty");
    let done = scratch.qnx6("sync --delete --exclude *.log v.img tree /");
    assert_eq!(done, "deleted     /d/a\ndeleted     /e/b\nupdated     /e\n");
    let differences = "removed   /d\nremoved   /d/keep.log\nadded     /new.log\n";
    assert_eq!(scratch.qnx6("diff v.img tree"), differences);
    scratch.qnx6("sync --delete v.img tree /");
    assert_equal(&scratch);
}

#[test]
fn an_excluded_directory_is_not_replaced_by_a_file_of_its_name() {
    let scratch = Scratch::with_demo();
    scratch.write("tree/etc", "a file");
    scratch.qnx6("sync --delete --exclude etc/ v.img tree /");
    assert_eq!(scratch.qnx6("cat v.img /etc/version"), "demo 1.0\n");
}

#[test]
fn a_change_to_one_name_of_a_linked_file_leaves_the_other() {
    let scratch = Scratch::with_tree_volume();
    scratch.remove("tree/hard");
    scratch.write("tree/hard", "other\n");
    assert_eq!(scratch.qnx6("sync v.img tree /"), "updated     /hard\n");
    assert_equal(&scratch);
}

#[cfg(unix)]
#[test]
fn modes_and_owners_are_carried_over() {
    let scratch = Scratch::with_tree_volume();
    scratch.chmod("tree/big", 0o4711);
    scratch.exits(0, "diff v.img tree").printed("metadata  /big  (mode");
    assert_eq!(scratch.qnx6("sync v.img tree /"), "attributes  /big\n");
    scratch.qnx6("sync --owner 7:8 v.img tree /");
    let big = &scratch.exits(0, "ls --json v.img /big").json()["entries"][0];
    assert_eq!((&big["mode"], &big["uid"], &big["gid"]), (&"4711".into(), &7.into(), &8.into()));
    assert_equal(&scratch);
}

#[test]
fn put_sets_a_mode_and_an_owner_and_warns_of_windows_line_ends() {
    let scratch = Scratch::with_demo();
    scratch.write("opt/start", "#!/bin/sh\r\nls\r\n").write("opt/notes", "#!\nplain\r\n");
    let put =
        scratch.exits(0, "put --mode 750 --owner 5:6 v.img opt /").said("/opt/start: its #! line");
    assert_eq!(put.messages().lines().count(), 1);
    let listing = scratch.qnx6("ls -lR v.img /");
    assert!(
        listing.contains("-rwxr-x---   1     5     6")
            && listing.contains("drwxr-xr-x   2     5     6"),
        "{listing}"
    );
    scratch.exits(0, "sync v.img opt /sbin").said("/sbin/start: its #! line");
}

#[test]
fn two_checkouts_give_the_same_image_with_clamped_times() {
    let scratch = Scratch::new();
    for (name, seconds) in [("one", 1_800_000_000), ("two", 1_900_000_000)] {
        scratch.write(format!("{name}/dir/file"), "same");
        let file =
            std::fs::File::options().write(true).open(scratch.path(format!("{name}/dir/file")));
        file.unwrap()
            .set_modified(std::time::UNIX_EPOCH + std::time::Duration::from_secs(seconds))
            .unwrap();
        scratch
            .qnx6_at(1_000_000_000, &format!("mkfs -q -v unit --clamp-mtime -d {name} {name}.img"));
    }
    scratch.assert_same_bytes("one.img", "two.img");
    Finished::expect(2, &mut scratch.command(BINARY, "mkfs --clamp-mtime -d one three.img"));
}
