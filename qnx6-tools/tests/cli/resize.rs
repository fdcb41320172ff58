//! `resize`, `trim`, `mkfs --like` and the edits that a repack needs.

use qnx6_core::resize::{ResizeOptions, Room};
use qnx6_core::write::Editor;

use crate::harness::{Scratch, fixture, has};
use crate::support::cuts::{Recorder, states};
use crate::support::resizing::assert_finished;

#[test]
fn a_bare_file_follows_the_size_and_an_undo_gives_it_back() {
    for (flags, len) in
        [("--size 4M", Some(4 << 20)), ("--minimum", None), ("--inodes 100", Some(128 << 10))]
    {
        let scratch = Scratch::with_demo();
        let listing = scratch.qnx6("ls -lR v.img");
        scratch
            .refuses(0, "v.img", &format!("resize --dry-run {flags} v.img"))
            .printed("nothing was written");
        scratch.qnx6(&format!("resize --undo u {flags} v.img"));
        let image = scratch.read("v.img");
        assert!(len.map_or(image.len() < 128 << 10, |len| image.len() == len), "{flags}");
        assert_finished(&image);
        assert_eq!(scratch.qnx6("ls -lR v.img"), listing);
        scratch.qnx6("undo v.img u");
        assert!(scratch.read("v.img") == fixture("demo.img"));
    }
}

#[test]
fn a_volume_that_is_smaller_than_its_file_is_mentioned_until_it_is_resized() {
    let scratch = Scratch::new();
    scratch.write("v.img", &[fixture("demo.img"), vec![0; 1 << 20]].concat());
    for command in ["fsck v.img", "scan v.img"] {
        scratch.exits(0, command).said("QNX may refuse it; `qnx6 resize`");
    }
    scratch.qnx6("resize v.img");
    assert_eq!(scratch.exits(0, "fsck v.img").messages(), "");
    scratch.refuses(0, "v.img", "resize v.img").printed("already");
}

#[test]
fn a_lack_of_blocks_or_inodes_names_resize() {
    let scratch = Scratch::with_demo();
    scratch
        .write("big", &vec![1; 200_000])
        .refuses(1, "v.img", "put v.img big /")
        .said("`qnx6 resize`");
    let names: Vec<String> = (0..25).map(|index| format!("/{index}")).collect();
    scratch
        .refuses(1, "v.img", &format!("mkdir v.img {}", names.join(" ")))
        .said("`qnx6 resize --inodes N`");
    scratch.refuses(1, "v.img", "resize --size 20K v.img").said("the smallest size that can is");
}

#[test]
fn a_volume_does_not_grow_over_its_neighbour_or_cut_it_off() {
    let scratch = Scratch::new();
    let both = [fixture("demo.img"), fixture("big-endian.img")].concat();
    scratch.write("v.img", &both).write(
        "data.img",
        &[vec![0; 4096], fixture("demo.img"), crate::support::pattern(1, 9000)].concat(),
    );
    scratch.refuses(2, "v.img", "resize --offset 0 v.img");
    scratch.refuses(1, "v.img", "resize --offset 0 --size 200K v.img").said("--force");
    scratch
        .refuses(1, "data.img", "resize --offset 4096 --size 136K data.img")
        .said("unknown data");
    scratch.qnx6("resize --offset 0 --minimum v.img");
    assert!(scratch.read("v.img")[128 << 10..] == both[128 << 10..]);
}

#[test]
fn what_follows_a_volume_in_its_file_is_not_destroyed_in_silence() {
    let scratch = Scratch::new();
    let followed = |tail: &[u8]| [&fixture("demo.img")[..], &[0; 8192], tail].concat();
    scratch.write("v.img", &followed(&[&b"hsqs"[..], &[0; 9000]].concat()));
    for flags in ["", "--minimum", "--size 1M", "--dry-run"] {
        scratch.refuses(1, "v.img", &format!("resize {flags} v.img")).said("SquashFS");
    }
    scratch.write("v.img", &followed(&crate::support::pattern(1, 9000)));
    scratch.refuses(1, "v.img", "resize --minimum v.img").said("unknown data");
    scratch.exits(0, "resize v.img").said("becomes free space");
}

#[test]
fn a_new_name_with_a_control_character_comes_with_a_warning() {
    let scratch = Scratch::with_demo();
    for command in ["mkdir -p v.img '/a\tb/c'", "mv v.img /etc '/e\tf'", "ln -s v.img x '/g\th'"] {
        scratch.exits(0, command).said("QNX 8 forbids");
    }
    assert_eq!(scratch.exits(0, "mkdir v.img '/a\tb/d'").messages(), "");
}

#[test]
fn a_volume_that_has_taken_its_reserve_can_be_repacked() {
    let scratch = Scratch::new();
    scratch.write("tree/file", &vec![1; 400_000]).qnx6("mkfs -r 50 --size 512K v.img");
    scratch.exits(1, "mkfs -r 50 --size 512K -d tree plain.img").said("--size");
    scratch.qnx6("mkfs --like v.img -d tree new.img");
}

#[test]
fn nothing_outside_the_partition_changes() {
    if !has("sfdisk") {
        return;
    }
    let scratch = Scratch::new();
    scratch
        .write("v.img", &vec![0xEE; 1 << 20])
        .witness_fed("sfdisk -q v.img", "63,1001,b1\n1064,,b2\n");
    scratch.qnx6("mkfs -b 1024 --size 100K -P 1 v.img");
    let outside = |image: Vec<u8>| [&image[..63 * 512], &image[1064 * 512..]].concat();
    let before = outside(scratch.read("v.img"));
    scratch.exits(0, "resize -P 1 v.img").printed("fills partition 1");
    assert_finished(&scratch.read("v.img")[63 * 512..1064 * 512]);
    scratch.exits(0, "resize -P 1 --size 64K v.img").printed("give partition 1 128 sectors");
    scratch.refuses(1, "v.img", "resize -P 1 --size 600K v.img").said("enlarge its partition");
    assert!(outside(scratch.read("v.img")) == before);
}

#[test]
fn the_same_command_finishes_a_resize_that_was_cut_at_any_write() {
    let scratch = Scratch::new();
    for (name, size) in
        [("demo.img", 1 << 20), ("demo.img", 72 << 10), ("mmi.img", 1 << 20), ("mmi.img", 64 << 10)]
    {
        let (before, listing) =
            (fixture(name), String::from_utf8(fixture(&name.replace("img", "txt"))).unwrap());
        let device = Recorder::new(&before, None);
        ResizeOptions::new()
            .room(Room::File)
            .size(size)
            .resize(&mut Editor::from_device(device.clone()))
            .unwrap();
        for (label, state) in states(&before, &device.steps(), 1) {
            println!("{name}, {size}, {label}");
            scratch.write("v.img", &state).qnx6(&format!("resize --size {size} v.img"));
            assert_finished(&scratch.read("v.img"));
            assert_eq!(scratch.qnx6("ls -lR v.img"), listing);
        }
    }
}

#[test]
fn after_a_trim_nothing_is_left_to_recover_or_carve() {
    let scratch = Scratch::with_demo();
    let listing = scratch.qnx6("ls -lR v.img");
    scratch.qnx6("trim v.img");
    assert_eq!(scratch.qnx6("ls -lR v.img"), listing);
    assert_eq!(
        scratch.exits(0, "recover --json v.img found").json()["entries"],
        serde_json::json!([])
    );
    scratch.qnx6("unallocated --slack v.img free.bin");
    assert!(scratch.read("free.bin").iter().all(|&byte| byte == 0));
}

#[test]
fn a_repack_has_the_same_geometry_boot_area_tree_and_attributes() {
    for name in ["demo.img", "big-endian.img", "mmi.img"] {
        let (scratch, mut image) = (Scratch::new(), fixture(name));
        let boot_area = if name == "mmi.img" { 0..0 } else { 0x20..0x2000 };
        boot_area
            .clone()
            .filter(|index| !(510..512).contains(index))
            .for_each(|index| image[index] = index as u8);
        scratch.write("v.img", &image).qnx6("extract --tar v.img v.tar");
        let summary = scratch.exits(0, "mkfs --json --like v.img -d v.tar new.img").json();
        let original = scratch.exits(0, "fsck --json v.img").json();
        for key in
            ["layout", "byte_order", "block_size", "blocks", "free_blocks", "inodes", "label"]
        {
            assert!(
                !original["volume"][key].is_null()
                    && summary["volume"][key] == original["volume"][key],
                "{name}: {key}"
            );
        }
        let new = scratch.read("new.img");
        assert!(new.len() == image.len() && new[..boot_area.end] == image[..boot_area.end]);
        assert_eq!(scratch.qnx6("ls -lR new.img"), scratch.qnx6("ls -lR v.img"));
    }
}

#[test]
fn other_flags_override_the_model() {
    let scratch = Scratch::with_demo();
    let summary = scratch.qnx6("mkfs --like v.img --size 1M -e big -v other new.img");
    assert_eq!(
        summary,
        "new.img: standard, big-endian, 1008 blocks of 1024 bytes (996 free), 32 inodes, \"other\"\n"
    );
    assert_finished(&scratch.read("new.img"));
}

#[test]
fn owners_and_modes_are_set_for_whole_trees() {
    let scratch = Scratch::new();
    scratch
        .write("tree/dir/sub/file", "x")
        .write("tree/other", "y")
        .qnx6("mkfs --owner 7:8 -d tree v.img");
    scratch
        .write("script", "ln -s /other /dir/link\nchown -R 9 /dir\nchmod -R go= /dir\n")
        .qnx6("batch v.img script");
    let listing = scratch.exits(0, "ls -R --json v.img").json();
    let shown = |entry: &serde_json::Value| {
        format!("{} {} {}:{}", entry["path"], entry["mode"], entry["uid"], entry["gid"])
            .replace('"', "")
    };
    let lines: Vec<String> = listing["entries"]
        .as_array()
        .unwrap()
        .iter()
        .map(shown)
        .filter(|line| !line.starts_with("/.boot"))
        .collect();
    assert_eq!(
        lines,
        [
            "/dir 0700 9:8",
            "/dir/link 0777 9:0",
            "/dir/sub 0700 9:8",
            "/dir/sub/file 0600 9:8",
            "/other 0644 7:8"
        ]
    );
}

#[test]
fn a_forced_link_replaces_a_name_but_never_its_own_target() {
    let scratch = Scratch::with_demo();
    for command in [
        "ln -f v.img /etc/version /etc/version",
        "ln -sf v.img version /etc/version",
        "ln -f v.img /version /etc/version",
    ] {
        scratch.refuses(1, "v.img", command).said("the same file");
    }
    scratch.refuses(1, "v.img", "ln -f v.img /missing /etc/version").said("no such file");
    scratch.qnx6("ln -sf v.img /bin/start /version");
    scratch.qnx6("ln -f v.img /version /etc/settings.ini");
    assert_eq!(scratch.qnx6("cat v.img /etc/settings.ini"), scratch.qnx6("cat v.img /bin/start"));
}

#[test]
fn a_volume_without_a_boot_area_comes_with_a_warning() {
    Scratch::new().exits(0, "mkfs --no-boot-area --size 1M v.img").said("no QNX driver is known");
}
