//! The Debian package, called as util-linux calls it. It is installed into overlays in a private
//! mount namespace, so the host keeps none of it.

use std::path::PathBuf;
use std::sync::LazyLock;

use crate::harness::{BINARY, Finished, Scratch, has};
use crate::helpers::files::{MIB, quoted};
use crate::helpers::namespace::{self, Namespace};
use crate::support::repository;

static PACKAGE: LazyLock<PathBuf> = LazyLock::new(|| {
    let mut cargo = assert_cmd::Command::new(env!("CARGO"));
    cargo.args(["run", "-q", "--offline", "-p", "xtask", "--", "deb", BINARY]);
    Finished::expect(0, cargo.current_dir(repository())).text().trim_end().into()
});

/// Runs a check where the package is installed, and `mkfs -t qnx6` has made `v.img` of the sample
/// tree. The folder `mnt` is empty.
fn when_installed(check: impl FnOnce(&Scratch, &Namespace<'_>)) {
    if !has(namespace::NEEDS) || !has("fuse loop dpkg-deb objdump") {
        return;
    }
    let package = quoted(&PACKAGE);
    let scratch = Scratch::with_tree();
    scratch.create_dir("mnt");
    scratch.create_dir("layers");
    let system = Namespace::new(&scratch);
    system.run("mount -t tmpfs none layers");
    for dir in ["/usr", "/var"] {
        let (upper, work) = (format!("layers{dir}/upper"), format!("layers{dir}/work"));
        system.run(&format!("mkdir -p {upper} {work}"));
        system.run(&format!(
            "mount -t overlay none -o lowerdir={dir},upperdir={upper},workdir={work} {dir}"
        ));
    }
    system.run(&format!("dpkg --no-triggers --path-include=* -i {package}"));
    scratch.resize("v.img", 8 * MIB);
    system.run("mkfs -t qnx6 --mmi -d tree v.img");
    check(&scratch, &system);
}

#[track_caller]
fn assert_mounts(scratch: &Scratch, system: &Namespace<'_>, mount: &str) {
    system.run(mount);
    assert!(system.run("cat mnt/big").bytes() == scratch.read("tree/big"), "{mount}");
    system.run("umount mnt");
}

#[test]
fn the_package_installs_man_pages_and_completions() {
    when_installed(|_, system| {
        for file in [
            "man/man1/qnx6-ls.1.gz",
            "man/man8/fsck.qnx6.8.gz",
            "zsh/vendor-completions/_qnx6",
            "fish/vendor_completions.d/qnx6.fish",
        ] {
            system.run(&format!("ls /usr/share/{file}"));
        }
        system.run("bash -n /usr/share/bash-completion/completions/qnx6");
    });
}

#[test]
fn the_systems_fsck_finds_its_helper_and_passes_on_its_status() {
    when_installed(|scratch, system| {
        system.run(&format!("fsck -t qnx6 -f -a {}", quoted(&scratch.path("v.img"))));
        system.exits(8, &format!("fsck -t qnx6 {}", quoted(&scratch.path("tree/big"))));
    });
}

#[test]
fn the_systems_mount_finds_its_helper_and_passes_on_its_status() {
    when_installed(|scratch, system| {
        for options in ["ro,mmi_fs", "loop", "ro,loop"] {
            assert_mounts(scratch, system, &format!("mount -t qnx6 -o {options} v.img mnt"));
        }
        system.exits(32, "mount -t qnx6 tree/big mnt");
    });
}

#[test]
fn a_line_in_fstab_mounts() {
    when_installed(|scratch, system| {
        let root = scratch.root().display();
        scratch
            .write("fstab", &format!("{root}/v.img {root}/mnt qnx6 ro,nofail,loop,x-note 0 0\n"));
        assert_mounts(scratch, system, "mount -T fstab -a");
    });
}

#[test]
fn an_offset_gives_that_volume_though_another_follows() {
    when_installed(|scratch, system| {
        let joined = [vec![0; 4096], scratch.read("v.img"), crate::harness::fixture("demo.img")];
        scratch.write("joined.img", &joined.concat());
        assert_mounts(scratch, system, "mount -t qnx6 -o offset=4096 joined.img mnt");
    });
}

#[test]
fn a_remount_cannot_make_a_mount_writable() {
    when_installed(|_, system| {
        for options in ["ro", "ro,loop"] {
            system.run(&format!("mount -t qnx6 -o {options} v.img mnt"));
            system.exits(32, "mount -o remount,rw mnt").said("read-only");
            system.run("mount -o remount,noexec mnt");
            system.run("findmnt -n -o OPTIONS mnt").printed("ro,nosuid,nodev,noexec");
            system.run("umount mnt");
        }
    });
}

#[test]
fn the_systems_mount_writes_only_when_it_is_told_to() {
    when_installed(|scratch, system| {
        system.run("mount -t qnx6 -o rw,defaults v.img mnt");
        system.exits(1, "touch mnt/new");
        system.run("umount mnt");
        system.run("mount -t qnx6 -o defaults,write v.img mnt");
        system.run("findmnt -n -o FSTYPE,OPTIONS mnt").printed("fuse.qnx6 rw,nosuid,nodev");
        system.run("touch mnt/new");
        system.run(&format!("umount {}", quoted(&scratch.path("mnt"))));
        system.run("qnx6 ls v.img /new");
    });
}

/// No udev daemon runs here, so `udevadm test` applies the rules. It makes the links too.
#[test]
fn udev_tells_lsblk_and_fstab_of_a_volumes_label_and_uuid() {
    const UUID: &str = "01234567-89ab-cdef-0123-456789abcdef";
    when_installed(|scratch, system| {
        if !has("udevadm") {
            return;
        }
        system.run("mount -t tmpfs none /run");
        system.run("mkdir -p layers/dev/upper layers/dev/work");
        let overlay = "lowerdir=/dev,upperdir=layers/dev/upper,workdir=layers/dev/work";
        let by_uuid = (format!("-u {UUID}"), format!("UUID={UUID}"), UUID);
        let by_label = ("-v 'my car'".into(), r"LABEL=my\040car".into(), "my car");
        let devices = [&by_uuid, &by_label].map(|(flag, _, shown)| {
            scratch.qnx6(&format!("mkfs -q {flag} -d tree '{shown}'"));
            scratch.attach_loop(&format!("'{shown}'"))
        });
        system.run(&format!("mount -t overlay none -o {overlay} /dev"));
        for ((_, source, shown), device) in [&by_uuid, &by_label].into_iter().zip(&devices) {
            system.run(&format!(
                "udevadm test --action=add {}",
                device.path.replace("/dev", "/sys/block")
            ));
            system
                .run(&format!("lsblk -no FSTYPE,LABEL,UUID {}", device.path))
                .printed("qnx6")
                .printed(shown);
            scratch.write(
                "fstab",
                &format!("{source} {}/mnt qnx6 ro 0 0\n", scratch.root().display()),
            );
            assert_mounts(scratch, system, "mount -T fstab -a");
        }
    });
}
