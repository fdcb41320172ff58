//! Erased pointers look like holes. They are damage wherever `fsck` finds that blocks were lost.

use crate::harness::Scratch;
use crate::support::raw::{POINTERS, Raw};
use crate::support::{commit, formatted, options};

/// The pointer block of `/big` is erased flash.
fn with_erased_pointers() -> Scratch {
    let mut raw = Raw::sample();
    raw.put(raw.block(raw.pointer("/big", 0)), &[0xFF; 512]);
    let scratch = Scratch::with_raw(&raw);
    scratch.write("whole.img", &Raw::sample().bytes);
    scratch
}

#[test]
fn erased_pointers_are_damage_in_each_command_that_reads_the_file() {
    let scratch = with_erased_pointers();
    scratch.exits(4, "fsck -n v.img").printed("blocks-missing");
    for command in [
        "cat v.img big",
        "extract v.img out",
        "extract --tar v.img a.tar",
        "extract --zip v.img a.zip",
        "diff whole.img v.img",
    ] {
        scratch.exits(3, command).said("bytes 0-19999 are unreadable").said("erased");
    }
    scratch.exits(3, "report v.img page.html");
    assert_eq!(scratch.exits(3, "extract --json v.img again").json()["damaged"], true);
    scratch.qnx6("cat v.img small");
}

#[test]
#[cfg(all(target_os = "linux", feature = "mount"))]
fn erased_pointers_give_eio_in_a_mount() {
    if crate::harness::has("fuse") {
        let scratch = with_erased_pointers();
        let _mounted = scratch.mount("v.img", "mnt");
        assert_eq!(scratch.read_to_error("mnt/big").raw_os_error(), Some(libc::EIO));
        assert_eq!(scratch.read("mnt/small").len(), 700);
    }
}

#[test]
fn a_hole_that_cost_no_block_is_only_a_warning() {
    let device = formatted(&options(512).inodes(32), 128 << 10);
    commit(&device, |change| change.write("/file", [1; 512])).unwrap();
    let mut raw = Raw::new(device.to_vec());
    raw.set_inode("/file", 0, &1024u64.to_le_bytes());
    let scratch = Scratch::with_raw(&raw);
    scratch.qnx6("fsck -n v.img");
    let read = scratch.exits(0, "cat v.img file").said("it has holes");
    assert_eq!(read.bytes(), [[1; 512], [0; 512]].concat());
}

#[test]
fn an_erased_pointer_to_the_end_of_a_directory_is_damage() {
    let device = formatted(&options(512).inodes(64), 128 << 10);
    commit(&device, |change| {
        change.create_file("0")?;
        (1..20).try_for_each(|index| change.hard_link("0", index.to_string()))
    })
    .unwrap();
    let mut raw = Raw::new(device.to_vec());
    raw.set_inode("/", POINTERS + 4, &[0xFF; 4]);
    let scratch = Scratch::with_raw(&raw);
    scratch.exits(3, "ls v.img").said("wiped");
    scratch.exits(1, "fsck -y v.img");
    scratch.qnx6("ls v.img");
}

#[test]
fn a_deleted_file_with_an_erased_pointer_is_not_recovered_as_whole() {
    let device = formatted(&options(512).inodes(32), 128 << 10);
    commit(&device, |change| change.write("/file", [1; 20_000])).unwrap();
    let before = Raw::new(device.to_vec());
    commit(&device, |change| change.remove_file("/file")).unwrap();
    let mut raw = Raw::new(device.to_vec());
    raw.put(before.block(before.pointer("/file", 0)) + 8, &[0xFF; 4]);
    let scratch = Scratch::with_raw(&raw);
    scratch.exits(3, "recover v.img out");
    assert_eq!(scratch.names("out"), ["doubtful"]);
}
