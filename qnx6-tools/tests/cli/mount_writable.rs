//! `qnx6 mount --write` and `--scratch`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::Duration;

use qnx6_core::Volume;
use rustix::process::Signal;

use crate::harness::{PATIENCE, Scratch, has};
use crate::helpers::mounts::mounts_below;
use crate::helpers::running::wait_until;
use crate::support::lived_in::Dice;
use crate::support::{assert_clean, pattern};

#[track_caller]
fn assert_errno<T: std::fmt::Debug>(result: io::Result<T>, errno: i32) {
    assert_eq!(result.unwrap_err().raw_os_error(), Some(errno));
}

/// The image as a power cut would leave it now. It takes no lock.
fn volume_now(scratch: &Scratch) -> Volume {
    Volume::from_device(scratch.read("v.img")).unwrap()
}

#[test]
fn a_change_is_committed_by_itself_and_undo_takes_back_the_whole_mount() {
    if !has("fuse") {
        return;
    }
    let scratch = Scratch::with_demo();
    let before = scratch.read("v.img");
    scratch.while_mounted("--write v.img", || _ = scratch.walk("mnt"));
    assert!(scratch.read("v.img") == before, "an idle mount wrote");
    scratch.while_mounted("--write --undo m.undo v.img", || {
        scratch.exits(1, "ls v.img");
        scratch.write("mnt/first", "1");
        wait_until("it is committed", PATIENCE, || volume_now(&scratch).metadata("/first").is_ok());
        fs::remove_dir_all(scratch.path("mnt/etc")).unwrap();
    });
    scratch.exits(1, "ls v.img /etc");
    scratch.qnx6("undo v.img m.undo");
    assert!(scratch.read("v.img") == before);
}

#[test]
fn a_synchronous_write_to_a_new_file_is_committed_when_it_returns() {
    if !has("fuse dd") {
        return;
    }
    let scratch = Scratch::with_demo();
    scratch.while_mounted("--write v.img", || {
        for flag in ["sync", "dsync"] {
            scratch.witness_fed(&format!("dd of=mnt/{flag} oflag={flag}"), "kept");
            assert_eq!(volume_now(&scratch).read(flag).unwrap(), b"kept");
        }
    });
}

#[test]
fn scratch_works_on_a_device_that_is_read_only() {
    if !has("fuse root loop") {
        return;
    }
    let scratch = Scratch::with_demo();
    let device = scratch.attach_loop("--read-only v.img");
    scratch.while_mounted(&format!("--scratch {}", device.path), || {
        assert_eq!(scratch.write("mnt/new", "1").text("mnt/new"), "1");
    });
}

#[test]
fn a_signal_commits_though_a_file_is_open() {
    if !has("fuse") {
        return;
    }
    let scratch = Scratch::with_demo();
    let (mut server, _mounted) = scratch.serve("-o write,undo=m.undo v.img", "mnt");
    let mut file = File::create(scratch.path("mnt/open")).unwrap();
    file.write_all(b"kept").unwrap();
    server.signal(Signal::TERM);
    assert!(server.wait().success());
    assert_eq!(scratch.qnx6("cat v.img /open"), "kept");
    scratch.qnx6("undo v.img m.undo");
}

#[test]
fn a_kill_at_any_moment_leaves_a_clean_volume_with_all_that_was_synced() {
    if !has("fuse") {
        return;
    }
    let (scratch, mut dice) = (Scratch::new(), Dice::new(1));
    scratch.qnx6("mkfs -q --size 8M -b 1024 -i 4000 v.img");
    for _ in 0..15 {
        let (mut server, _mounted) = scratch.serve("--write -o auto_unmount v.img", "mnt");
        let nameless = File::create(scratch.path("mnt/nameless")).unwrap();
        fs::remove_file(scratch.path("mnt/nameless")).unwrap();
        let dir = File::open(scratch.path("mnt")).unwrap();
        let replace = |round: u32| {
            nameless.write_all_at(&pattern(round, 9000), 0)?;
            let (flags, mode) =
                (rustix::fs::OFlags::CREATE | rustix::fs::OFlags::WRONLY, 0o644.into());
            File::from(rustix::fs::openat(&dir, "new", flags, mode)?)
                .write_all(&pattern(round, 50_000))?;
            rustix::fs::renameat(&dir, "new", &dir, "file")?;
            dir.sync_all()
        };
        replace(0).unwrap();
        let (delay, server_ref) = (Duration::from_micros(dice.below(30_000) as u64), &server);
        let synced = std::thread::scope(|scope| {
            scope.spawn(move || (std::thread::sleep(delay), server_ref.signal(Signal::KILL)));
            (1..).take_while(|&round| replace(round).is_ok()).last().unwrap_or(0)
        });
        server.wait();
        let volume = volume_now(&scratch);
        assert_clean(&volume);
        let found = volume.read("/file").unwrap();
        assert!([synced, synced + 1].iter().any(|&round| found == pattern(round, 50_000)));
        let is_gone = || mounts_below(scratch.root(), "self").is_empty();
        wait_until("the dead mount is removed", PATIENCE, is_gone);
    }
}

#[test]
fn what_the_volume_cannot_hold_gets_the_usual_errno_and_harms_nothing() {
    if !has("fuse") {
        return;
    }
    let scratch = Scratch::with_demo();
    scratch.while_mounted("--write v.img", || {
        let in_mount = |name: &[u8]| scratch.path("mnt").join(std::ffi::OsStr::from_bytes(name));
        assert_errno(File::create(in_mount(b"\xff")), libc::EILSEQ);
        assert_errno(File::create(in_mount(&[b'n'; 511])), libc::ENAMETOOLONG);
        assert_errno(
            std::os::unix::fs::symlink("t".repeat(513), in_mount(b"l")),
            libc::ENAMETOOLONG,
        );
        assert_errno(std::os::unix::net::UnixListener::bind(in_mount(b"s")), libc::EPERM);
        assert_errno(fs::remove_dir(in_mount(b".boot")), libc::EPERM);
        let mut file = File::create(in_mount(b"full")).unwrap();
        assert_errno(file.set_len(1 << 40), libc::EFBIG);
        assert_errno(io::copy(&mut io::repeat(7), &mut file), libc::ENOSPC);
        fs::remove_dir_all(in_mount(b"etc")).unwrap();
    });
    scratch.qnx6("fsck v.img");
    let kept = scratch.exits(0, "cat v.img /full");
    assert!(kept.bytes().len() > 40_000 && kept.bytes().iter().all(|&byte| byte == 7));
}

#[test]
fn a_failed_write_makes_the_mount_read_only_and_is_explained() {
    if !has("fuse prlimit") {
        return;
    }
    let scratch = Scratch::with_demo();
    let (mut server, mounted) = scratch.serve("--write v.img", "mnt");
    scratch.witness(&format!("prlimit --pid {} --fsize=4096", server.child.id()));
    let file = File::create(scratch.path("mnt/lost")).unwrap();
    assert_errno(file.sync_all(), libc::EIO);
    drop(file);
    assert_errno(fs::create_dir(scratch.path("mnt/dir")), libc::EROFS);
    assert_eq!(scratch.text("mnt/etc/version"), "demo 1.0\n");
    mounted.unmount();
    assert_eq!(server.wait().code(), Some(1));
    assert!(server.messages().contains("read-only from now on"));
    scratch.qnx6("fsck v.img");
}

#[test]
fn scratch_takes_changes_to_a_container_and_keeps_none() {
    if !has("fuse gzip") {
        return;
    }
    let scratch = Scratch::with_demo();
    scratch.witness("gzip v.img");
    let before = scratch.read("v.img.gz");
    scratch.while_mounted("--scratch v.img.gz", || {
        scratch.write("mnt/etc/version", &pattern(1, 30_000));
        File::open(scratch.path("mnt")).unwrap().sync_all().unwrap();
        assert!(scratch.read("mnt/etc/version") == pattern(1, 30_000));
        assert_eq!(scratch.qnx6("cat v.img.gz /etc/version"), "demo 1.0\n");
    });
    assert!(scratch.read("v.img.gz") == before);
    scratch.refuses(1, "v.img.gz", "mount --write v.img.gz mnt");
}

#[test]
fn a_partition_of_a_block_device_is_written_and_nothing_around_it() {
    if !has("fuse root loop sfdisk") {
        return;
    }
    let scratch = Scratch::new();
    scratch.resize("d.img", 4 << 20);
    scratch.witness_fed("sfdisk -q d.img", "2048,2048,b1\n4096,2048,b1\n");
    ["1", "2"].iter().for_each(|number| _ = scratch.qnx6(&format!("mkfs -q -P {number} d.img")));
    let (before, device) = (scratch.read("d.img"), scratch.attach_loop("d.img"));
    scratch.exits(2, &format!("mount --write {} mnt", device.path)).said("choose one");
    scratch.while_mounted(&format!("--write -P 2 {}", device.path), || {
        _ = scratch.write("mnt/f", "2")
    });
    assert_eq!(scratch.qnx6("cat d.img p2/f"), "2");
    let after = scratch.read("d.img");
    assert!(after[..2 << 20] == before[..2 << 20] && after[3 << 20..] == before[3 << 20..]);
}

#[test]
fn options_that_contradict_the_kind_of_mount_are_wrong_usage() {
    let scratch = Scratch::with_demo();
    for flags in [
        "-o write,ro",
        "-o write,scratch",
        "--write -o uid=5",
        "--write -o umask=22",
        "--scratch --snapshot previous",
        "--undo u",
        "--scratch -o undo=u",
        "-o rw",
        "-o umask=8",
    ] {
        scratch.refuses(2, "v.img", &format!("mount {flags} v.img mnt"));
    }
}

#[test]
fn masks_replace_the_modes_that_are_shown() {
    if !has("fuse") {
        return;
    }
    let scratch = Scratch::with_demo();
    scratch.while_mounted("-o fmask=137,umask=027 v.img", || {
        let modes =
            ["mnt/etc", "mnt/etc/version"].map(|path| scratch.metadata(path).mode() & 0o7777);
        assert_eq!(modes, [0o750, 0o640]);
    });
}
