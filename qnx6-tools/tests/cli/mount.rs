//! Real mounts.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::SeekFrom;
use rustix::process::Signal;

use crate::harness::{BINARY, Scratch, has};
use crate::helpers::files::{MIB, quoted, reference, reference_images};
use crate::helpers::mounts::MountEntry;
use crate::helpers::namespace::{self, Namespace};
use crate::helpers::running::wait_until;
use crate::helpers::volumes::sample_with_holes_in_big;

#[track_caller]
fn assert_eio(error: io::Error) {
    assert_eq!(error.raw_os_error(), Some(libc::EIO), "{error}");
}

#[track_caller]
fn assert_harmless(entry: &MountEntry) {
    assert!(entry.options.starts_with("ro,nosuid,nodev"), "{entry:?}");
}

#[test]
fn the_reference_images_mount_as_they_extract_in_both_snapshots() {
    if !has("fuse shared root") {
        return;
    }
    for name in reference_images("") {
        for snapshot in ["active", "previous"] {
            println!("image: {name}, {snapshot}");
            let (scratch, image) = (Scratch::new(), quoted(&reference(&name)));
            let mounted =
                scratch.mount(&format!("-o ro,noatime,snapshot={snapshot} {image}"), "mnt");
            scratch.qnx6(&format!("extract --keep-setid --snapshot {snapshot} {image} out"));
            scratch.assert_same_tree("mnt", "out");
            mounted.unmount();
        }
    }
}

#[test]
fn the_reference_images_mount_as_their_tars() {
    if !has("fuse shared root tar") {
        return;
    }
    let scratch = Scratch::new();
    for family in ["nfi", "sample"] {
        let tar = quoted(&reference(&format!("{family}.tar.gz")));
        for name in reference_images(family) {
            println!("image: {name}");
            let image = quoted(&reference(&name));
            let mounted = scratch.mount(&format!("-o ro,noatime,snapshot=active {image}"), "mnt");
            scratch.witness(&format!("tar -C mnt --numeric-owner -dzf {tar}"));
            mounted.unmount();
        }
    }
}

#[test]
fn an_mmi_disk_mounts_whole() {
    if !has("fuse sfdisk") {
        return;
    }
    let scratch = Scratch::with_mmi_disk();
    let mounted = scratch.mount("disk.img", "mnt");
    scratch.assert_same_contents("all", "mnt");
    mounted.unmount();
}

/// Runs a check while the sample tree's `v.img` is mounted on `mnt`.
fn while_mounted(check: impl FnOnce(&Scratch, MountEntry)) {
    if has("fuse") {
        let scratch = Scratch::with_tree_volume();
        let mounted = scratch.mount("v.img", "mnt");
        check(&scratch, mounted.entry());
        mounted.fusermount();
    }
}

#[test]
fn a_mount_is_listed_as_read_only_without_setuid_or_devices() {
    while_mounted(|_, entry| {
        assert_eq!(entry.kind, "fuse.qnx6");
        assert_harmless(&entry);
    });
}

#[test]
fn a_mount_takes_no_new_file() {
    while_mounted(|scratch, _| {
        let error = File::create(scratch.path("mnt/new")).unwrap_err();
        assert_eq!(error.raw_os_error(), Some(libc::EROFS), "{error}");
    });
}

#[test]
fn statfs_gives_the_block_size_and_the_longest_name() {
    while_mounted(|scratch, _| {
        let filesystem = rustix::fs::statvfs(scratch.path("mnt")).unwrap();
        assert_eq!(filesystem.f_frsize, 4096);
        assert_eq!(filesystem.f_namemax, 510);
    });
}

#[test]
fn parallel_unaligned_reads_past_the_cache_are_right() {
    while_mounted(|scratch, _| {
        let wanted = scratch.read("tree/big");
        let read_in_pieces = |piece_size: usize| {
            let mut options = File::options();
            options.read(true).custom_flags(libc::O_DIRECT);
            let mut file = options.open(scratch.path("mnt/big")).unwrap();
            let (mut bytes, mut piece) = (Vec::new(), vec![0; piece_size]);
            while let count @ 1.. = file.read(&mut piece).unwrap() {
                bytes.extend_from_slice(&piece[..count]);
            }
            assert!(bytes == wanted, "wrong bytes in pieces of {piece_size}");
        };
        std::thread::scope(|scope| {
            for thousands in 1..=8 {
                scope.spawn(move || read_in_pieces(thousands * 1000));
            }
        });
    });
}

#[test]
fn stat_gives_the_inode_its_links_its_birth_and_the_chosen_owner() {
    const BIRTH: u64 = 4_000_000_000;
    if !has("fuse") {
        return;
    }
    let scratch = Scratch::with_tree();
    scratch.qnx6_at(BIRTH, "mkfs -q -d tree v.img");
    let mounted = scratch.mount("-o uid=12,gid=34 v.img", "mnt");
    let listed = scratch.qnx6("ls -i v.img hard");
    let metadata = scratch.metadata("mnt/hard");
    assert_eq!(metadata.ino().to_string(), listed.split_whitespace().next().unwrap());
    assert_eq!(metadata.nlink(), 2);
    assert_eq!((metadata.uid(), metadata.gid()), (12, 34));
    assert_eq!(metadata.created().unwrap(), UNIX_EPOCH + Duration::from_secs(BIRTH));
    mounted.fusermount();
}

#[test]
fn an_image_cannot_be_edited_until_it_is_unmounted() {
    if !has("fuse") {
        return;
    }
    let scratch = Scratch::with_tree_volume();
    let mounted = scratch.mount("v.img", "mnt");
    scratch.refuses(1, "v.img", "rm v.img big").said("mounted");
    mounted.fusermount();
    scratch.qnx6("rm v.img big");
}

#[test]
fn ctrl_c_ends_a_foreground_mount_cleanly() {
    if !has("fuse") {
        return;
    }
    let scratch = Scratch::with_tree_volume();
    let mut mount = scratch.start("mount -f v.img mnt");
    wait_until("it is mounted", Duration::from_secs(20), || scratch.exists("mnt/hard"));
    mount.signal(Signal::INT);
    assert_eq!(mount.wait().code(), Some(0));
    assert!(!scratch.exists("mnt/hard"));
    std::fs::remove_dir(scratch.path("mnt")).unwrap();
}

#[test]
fn a_writable_mount_is_refused() {
    Scratch::with_demo().exits(2, "mount -o rw v.img mnt");
}

#[test]
fn an_unknown_option_is_refused() {
    Scratch::with_demo().exits(2, "mount -o typo v.img mnt");
}

#[test]
fn a_flag_and_an_option_that_disagree_are_refused() {
    Scratch::with_demo().exits(2, "mount --offset 512 -o offset=0 v.img mnt");
}

/// Runs a check with a loop device over `v.img`. It holds the sample tree, and its last commit
/// removed `/link`.
fn on_a_loop_device(check: impl FnOnce(&Scratch, &str)) {
    if has("fuse loop root") {
        let scratch = Scratch::with_tree();
        scratch.resize("v.img", 8 * MIB);
        let device = scratch.attach_loop("v.img");
        scratch.qnx6(&format!("mkfs -q -d tree {}", device.path));
        scratch.qnx6(&format!("rm {} link", device.path));
        check(&scratch, &device.path);
    }
}

#[test]
fn a_loop_device_mounts_as_fuseblk() {
    on_a_loop_device(|scratch, device| {
        let mounted = scratch.mount(device, "mnt");
        let entry = mounted.entry();
        assert_eq!(entry.source, device);
        assert_eq!(entry.kind, "fuseblk.qnx6");
        assert_harmless(&entry);
        scratch.assert_same_bytes("mnt/big", "tree/big");
        mounted.unmount();
    });
}

#[test]
fn both_snapshots_of_a_device_mount_at_once() {
    on_a_loop_device(|scratch, device| {
        let active = scratch.mount(device, "mnt");
        let previous = scratch.mount(&format!("--snapshot previous {device}"), "old");
        assert!(scratch.metadata("old/link").is_symlink());
        assert!(!scratch.exists("mnt/link"));
        previous.unmount();
        active.unmount();
    });
}

#[test]
fn a_mounted_device_and_its_file_are_kept_from_writers() {
    on_a_loop_device(|scratch, device| {
        let mounted = scratch.mount(device, "mnt");
        scratch.exits(1, &format!("mkdir {device} new"));
        scratch.exits(1, "mkdir v.img new").said("mounted");
        mounted.unmount();
        scratch.qnx6(&format!("mkdir {device} new"));
    });
}

#[test]
fn a_tar_never_replaces_the_file_behind_its_device() {
    on_a_loop_device(|scratch, device| {
        scratch.refuses(1, "v.img", &format!("extract --tar --force {device} v.img"));
        scratch.qnx6(&format!("mkdir {device} new"));
    });
}

const AS_NOBODY: &str = "setpriv --reuid=65534 --regid=65534 --clear-groups";

/// Runs a check where anyone may use FUSE, run `./qnx6` and write in `home`. Only its owner may
/// read `/big` in `v.img`. The namespace has its own `/dev/fuse`, so the real one keeps its mode.
fn where_users_may_mount(check: impl FnOnce(&Scratch, &Namespace<'_>)) {
    if !has(namespace::NEEDS) || !has("fuse setpriv") {
        return;
    }
    let scratch = Scratch::with_tree();
    scratch.chmod("tree/big", 0o600);
    scratch.qnx6("mkfs -q -d tree v.img");
    scratch.chmod(".", 0o755);
    // Were it copied by this process, a child of another test could hold it open for writing.
    scratch.witness(&format!("cp {} .", quoted(BINARY.as_ref())));
    for folder in ["home", "node"] {
        scratch.create_dir(folder);
        scratch.chmod(folder, 0o777);
    }
    let system = Namespace::new(&scratch);
    system.run("mount -t tmpfs none node");
    system.run("mknod -m 666 node/fuse c 10 229");
    system.run("mount --bind node/fuse /dev/fuse");
    check(&scratch, &system);
}

#[test]
fn an_ordinary_user_reads_everything_in_their_own_mount() {
    where_users_may_mount(|scratch, system| {
        system.run(&format!("{AS_NOBODY} ./qnx6 mount v.img home/mnt"));
        let big = system.run(&format!("{AS_NOBODY} cat home/mnt/big"));
        assert!(big.bytes() == scratch.read("tree/big"));
        system.run(&format!("{AS_NOBODY} fusermount3 -u home/mnt"));
    });
}

#[test]
fn permissions_are_enforced_when_others_may_enter() {
    where_users_may_mount(|_, system| {
        system.run("./qnx6 mount -o allow_other v.img mnt");
        system.run(&format!("{AS_NOBODY} cat mnt/hard"));
        system.exits(1, &format!("{AS_NOBODY} cat mnt/big"));
        system.run("umount mnt");
    });
}

#[test]
fn a_missing_fusermount_is_named() {
    where_users_may_mount(|_, system| {
        let mount = "env FUSERMOUNT_PATH=/missing ./qnx6 mount v.img home/mnt";
        system.exits(1, &format!("{AS_NOBODY} {mount}")).said("fusermount3 is missing");
    });
}

#[test]
fn a_missing_fuse_device_is_named() {
    where_users_may_mount(|_, system| {
        system.run("mount -t tmpfs none /dev");
        system.exits(1, "./qnx6 mount v.img mnt").said("/dev/fuse");
    });
}

/// Runs a check while a volume is mounted in which `/dir/inner` has lost a block, an entry of the
/// root has an impossible name, and bytes 4096-12287 of `/big` are a hole.
fn while_damage_is_mounted(check: impl FnOnce(&Scratch)) {
    if has("fuse") {
        let mut raw = sample_with_holes_in_big(8..24);
        raw.set_pointer("/dir/inner", 1, 999_999);
        raw.rename("/fifo", b"a/b");
        let scratch = Scratch::with_raw(&raw);
        let mounted = scratch.mount("v.img", "mnt");
        check(&scratch);
        mounted.unmount();
    }
}

#[test]
fn a_damaged_file_gives_eio_and_its_neighbour_reads() {
    while_damage_is_mounted(|scratch| {
        assert_eio(scratch.read_to_error("mnt/dir/inner"));
        assert_eq!(scratch.read("mnt/dir/hard").len(), 700);
    });
}

#[test]
fn a_damaged_entry_is_listed_and_gives_eio() {
    while_damage_is_mounted(|scratch| {
        let names = scratch.names("mnt");
        let damaged = names.iter().find(|name| name.starts_with("qnx6-damaged-entry-")).unwrap();
        assert_eio(scratch.path("mnt").join(damaged).symlink_metadata().unwrap_err());
    });
}

#[test]
fn seeking_finds_a_hole_and_the_data_after_it() {
    while_damage_is_mounted(|scratch| {
        let big = File::open(scratch.path("mnt/big")).unwrap();
        assert_eq!(rustix::fs::seek(&big, SeekFrom::Hole(0)), Ok(4096));
        assert_eq!(rustix::fs::seek(&big, SeekFrom::Data(5000)), Ok(12288));
    });
}

#[test]
fn an_image_that_shrinks_under_a_mount_gives_eio() {
    while_damage_is_mounted(|scratch| {
        // Once the kernel knows the file, it is the reading that meets the missing bytes.
        assert!(scratch.metadata("mnt/big").is_file());
        scratch.resize("v.img", 20_000);
        assert_eio(scratch.read_to_error("mnt/big"));
    });
}

#[test]
fn an_image_that_is_replaced_under_a_mount_gives_eio_and_no_stale_bytes() {
    if !has("fuse") {
        return;
    }
    let scratch = Scratch::with_demo();
    scratch.write("new.img", &scratch.read("v.img")).qnx6("rm new.img /etc/settings.ini");
    let mounted = scratch.mount("v.img", "mnt");
    // The kernel now remembers the file.
    assert_eq!(scratch.walk("mnt/etc").len(), 2);
    scratch.patch("v.img", 0, &scratch.read("new.img"));
    assert_eio(scratch.read_to_error("mnt/etc/settings.ini"));
    mounted.fusermount();
}
