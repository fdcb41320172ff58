//! What mount(8), access(2) and the neighbours of a mount may rely on.

use std::fs::File;
use std::time::Duration;

use rustix::fs::{Access, access};
use rustix::io::Errno;
use rustix::process::Signal;

use crate::harness::{Scratch, has};
use crate::helpers::running::{Running, wait_until};

fn foreground_mount(scratch: &Scratch, dir: &str) -> Running {
    let server = scratch.start(&format!("mount -f v.img {dir}"));
    wait_until("it is mounted", Duration::from_secs(20), || scratch.exists(format!("{dir}/etc")));
    server
}

#[test]
fn a_signal_after_a_lazy_unmount_leaves_the_next_mount_alone() {
    if has("fuse") {
        let scratch = Scratch::with_demo();
        let mut server = foreground_mount(&scratch, "mnt");
        let _keeps_it_alive = File::open(scratch.path("mnt/etc/version")).unwrap();
        scratch.witness("fusermount3 -uz mnt");
        let _next = scratch.mount("--snapshot previous v.img", "mnt");
        server.signal(Signal::TERM);
        assert!(server.wait().success());
        assert_eq!(scratch.text("mnt/etc/settings.ini"), "volume=3\n");
    }
}

#[test]
fn a_signal_leaves_a_mount_alone_that_covers_ours() {
    if has("fuse root") {
        let scratch = Scratch::with_demo();
        let mut server = foreground_mount(&scratch, "mnt");
        let _cover = scratch.mount("--snapshot previous v.img", "mnt");
        server.signal(Signal::TERM);
        assert_eq!(server.wait().code(), Some(1));
        assert!(server.messages().contains("another mount covers it"));
        assert_eq!(scratch.text("mnt/etc/settings.ini"), "volume=3\n");
    }
}

#[test]
fn a_signal_finds_a_mount_whose_folder_was_renamed() {
    if has("fuse") {
        let scratch = Scratch::with_demo();
        let mut server = foreground_mount(&scratch, "old/mnt");
        std::fs::rename(scratch.path("old"), scratch.path("a new name")).unwrap();
        server.signal(Signal::TERM);
        assert!(server.wait().success());
        assert!(scratch.names("a new name/mnt").is_empty());
    }
}

#[test]
fn only_a_file_with_an_execute_bit_is_executable() {
    if has("fuse") {
        let scratch = Scratch::with_demo();
        scratch.qnx6("chmod v.img 001 /etc/version");
        let _mounted = scratch.mount("v.img", "mnt");
        let may = |path: &str, wanted| access(scratch.path("mnt").join(path), wanted);
        assert_eq!(may("etc/settings.ini", Access::EXEC_OK), Err(Errno::ACCESS));
        assert_eq!(may("etc/version", Access::EXEC_OK | Access::READ_OK), Ok(()));
        assert_eq!(may("etc", Access::EXEC_OK), Ok(()));
        assert_eq!(may("etc/version", Access::WRITE_OK), Err(Errno::ROFS));
        assert_eq!(may(&"n".repeat(511), Access::EXISTS), Err(Errno::NAMETOOLONG));
    }
}

#[test]
fn options_that_contradict_each_other_are_wrong_usage() {
    for options in [
        "--snapshot active -o snapshot=previous",
        "-o snapshot=previous,snapshot=active",
        "-o partition=1 -o partition=2",
        "--offset 0 -o offset=512",
        "-o uid=1,uid=2",
        "--bad-map a -o bad_map=b",
        "-o exec,noexec",
    ] {
        Scratch::with_demo().exits(2, &format!("mount {options} v.img mnt")).said("differently");
    }
}

#[test]
fn nosymfollow_keeps_links_from_leading_to_the_host() {
    if has("fuse root") {
        let scratch = Scratch::with_demo();
        scratch.qnx6("ln -s v.img ../v.img /out");
        let _mounted = scratch.mount("-o nosymfollow v.img", "mnt");
        assert_eq!(Errno::from_io_error(&scratch.read_to_error("mnt/out")), Some(Errno::LOOP));
    }
}

#[test]
fn the_helper_makes_no_mount_point() {
    let scratch = Scratch::with_demo();
    scratch.symlink(crate::harness::BINARY, "mount.qnx6");
    let mut helper = scratch.command(scratch.path("mount.qnx6").to_str().unwrap(), "v.img typo");
    crate::harness::Finished::expect(32, &mut helper).said("mount point");
    assert!(!scratch.exists("typo"));
}
