//! Makes the workload on tmpfs, so that no disk is measured, and runs the chosen benchmarks on it.

use crate::shell::{Result, Shell, binary};
use crate::timing::{Job, compare};
use crate::workload::SmallFiles;
use crate::{archives, boot, browse, evidence, limits, python, recovery, scale, writing};

const MOUNT: &str = "qnx6 mount q.img mnt";
const EXT4: &str = "mount -o loop,ro e.img mnt";
const QNXMOUNT: &str = "python3 -m qnxmount qnx6 q.img mnt >/dev/null 2>&1 & \
    timeout 20 sh -c 'until mountpoint -q mnt; do sleep 0.1; done'";
const SAME: &str = "diff -r -x .boot tree out";
const FIND: &str = "find mnt/small -type f -printf '%s %p\\n' | wc -l >result";
const TAR: &str = "tar -C mnt -cf - small | wc -c >result";
const DD: &str = "dd if=mnt/big of=/dev/null bs=1M status=none";
/// Each way of reading a mount: its name, its script and its check.
const READS: [(&str, &str, &str); 3] = [
    ("find", FIND, "grep -qx 20000 result"),
    ("tar", TAR, "cmp result tar-size"),
    ("dd", DD, "cmp mnt/big tree/big"),
];
const PEER_EXTRACT: &str = "python3 -c '
import os, shutil
from dissect.qnxfs import QNX6
def copy(node, path):
    if not node.is_dir():
        return shutil.copyfileobj(node.open(), open(path, \"wb\"), 1 << 20)
    os.mkdir(path)
    for name, child in node.listdir().items():
        name in (\".\", \"..\") or copy(child, path + \"/\" + name)
copy(QNX6(open(\"q.img\", \"rb\")).get(\"/\"), \"out\")'";

pub fn run(parts: &[String]) -> Result {
    let wants = |part: &str| parts.is_empty() || parts.iter().any(|named| named == part);
    if wants("recovery") {
        recovery::run();
    }
    if wants("browse") {
        browse::run(&binary()?)?;
    }
    if !parts.is_empty() && parts.iter().all(|part| part == "recovery" || part == "browse") {
        return Ok(());
    }
    let scratch = tempfile::tempdir_in("/dev/shm")?;
    let shell = Shell::new(scratch.path(), &binary()?)?;
    let small = SmallFiles { count: 20_000, per_folder: 100, mean_size: 8192 };
    small.create(&scratch.path().join("tree/small"))?;
    shell.run(
        "mkdir mnt; head -c 512M /dev/urandom >tree/big; qnx6 mkfs -q --size 1G -d tree q.img
        mke2fs -q -t ext4 -b 4096 -d tree e.img 1G; tar -C tree -cf - small | wc -c >tar-size",
    )?;
    println!("| Job | qnx6 | Yardstick | Ratio | Spread |\n|---|---|---|---|---|");
    if wants("speed") {
        speed(&shell)?;
    }
    if wants("user") {
        as_user(&shell)?;
    }
    if wants("cold") {
        cold(&shell)?;
    }
    if wants("writing") {
        writing::run(&shell)?;
    }
    if wants("boot") {
        boot::run(&shell)?;
    }
    if wants("evidence") {
        evidence::run(&shell)?;
    }
    if wants("peers") {
        peers(&shell)?;
    }
    if wants("python") {
        python::bench(&shell)?;
    }
    if wants("scale") {
        scale::run(&shell)?;
    }
    if wants("aged") {
        evidence::scale(&shell)?;
    }
    if wants("archives") {
        archives::run(&shell)?;
    }
    if wants("huge") {
        archives::memory(&shell)?;
    }
    if wants("limits") {
        limits::run(&shell)?;
    }
    Ok(())
}

/// Against the system's own tools, and against reading without a memory map.
fn speed(shell: &Shell) -> Result {
    compare_mounts(shell, "kernel ext4", EXT4)?;
    compare_extract(shell, "cp -a", Job::new("cp -a tree out"))?;

    let extracts_whole = format!("qnx6 extract new.img out; {SAME}");
    let mkfs = Job::new("qnx6 mkfs -q --size 1G -d tree new.img").checked_by(&extracts_whole);
    let mke2fs = Job::new("mke2fs -q -t ext4 -b 4096 -d tree new.img 1G");
    compare(shell, "mkfs -d, against mke2fs -d", mkfs, mke2fs)?;

    let fsck = Job::new("qnx6 fsck -n q.img");
    compare(shell, "fsck -n, against e2fsck -fn", fsck, Job::new("e2fsck -fn e.img 2>&1"))?;

    shell.run("(head -c 512 /dev/zero; cat q.img) >disk.img")?;
    let scan = Job::new("qnx6 scan --deep disk.img >result")
        .checked_by("grep -q 'found by search' result");
    let dd = Job::new("dd if=disk.img of=/dev/null bs=1M status=none");
    compare(shell, "scan --deep, against dd", scan, dd)?;
    shell.run("rm disk.img")?;

    compare_verify(shell)?;

    compare_mounts(shell, "--no-mmap", "qnx6 mount --no-mmap q.img mnt")?;
    let unmapped = Job::new("qnx6 extract --no-mmap q.img out").checked_by(SAME);
    compare_extract(shell, "--no-mmap", unmapped)
}

/// The mounts on the disk that holds the repository, with nothing of either image in the cache.
fn cold(shell: &Shell) -> Result {
    let on_disk = tempfile::tempdir_in(crate::support::repository().join("target"))?;
    let folder = on_disk.path().display();
    shell.run(&format!("cp q.img e.img '{folder}'; sync"))?;
    let forget = "echo 3 >/proc/sys/vm/drop_caches";
    let ours = format!("{forget}; qnx6 mount '{folder}/q.img' mnt");
    let ext4 = format!("{forget}; mount -o loop,ro '{folder}/e.img' mnt");
    for (name, read, check) in READS {
        let read = Job::new(read).checked_by(check);
        compare(
            shell,
            &format!("cold mount: {name}, against kernel ext4"),
            read.after(&ours),
            read.after(&ext4),
        )?;
    }
    Ok(())
}

/// `ewfverify` makes the MD5 and the stored SHA-1. We make the SHA-256 too.
fn compare_verify(shell: &Shell) -> Result {
    shell.run("ewfacquire -q -u -c fast -d sha1 -t q q.img >/dev/null")?;
    let verify =
        Job::new("qnx6 verify q.E01 >result").checked_by("[ $(grep -c matches result) = 2 ]");
    compare(shell, "verify, against ewfverify", verify, Job::new("ewfverify -q -d sha1 q.E01"))?;
    shell.run("rm q.E0?")?;
    Ok(())
}

/// An ordinary user's mount, which cannot set its own read-ahead.
fn as_user(shell: &Shell) -> Result {
    let user = "setpriv --reuid=65534 --regid=65534 --clear-groups";
    shell
        .run(&format!("{user} test -w /dev/fuse"))
        .map_err(|_| "an ordinary user cannot open /dev/fuse")?;
    shell.run("chmod 755 .; chown 65534 mnt; cp \"$(command -v qnx6)\" .")?;
    let mount = format!("{user} ./{MOUNT}");
    for (name, read, check) in READS {
        let [read, check] = [read, check].map(|script| format!("{user} {script}"));
        let read = Job::new(&read).checked_by(&check);
        let name = format!("a user's mount: {name}, against kernel ext4");
        compare(shell, &name, read.after(&mount), read.after(EXT4))?;
    }
    Ok(())
}

/// Against other readers that run outside the kernel.
fn peers(shell: &Shell) -> Result {
    shell.run("python3 -c 'import qnxmount, dissect.qnxfs'; command -v fuse2fs").map_err(
        |error| format!("install fuse2fs, and qnxmount and dissect.qnxfs with pip ({error})"),
    )?;
    compare_mounts(shell, "fuse2fs", "fuse2fs -o ro e.img mnt")?;
    compare_mounts(shell, "qnxmount", QNXMOUNT)?;
    compare_extract(shell, "dissect.qnxfs", Job::new(PEER_EXTRACT).checked_by(SAME))
}

/// Reads in three ways through our mount, and through the one that `other_mount` makes.
fn compare_mounts(shell: &Shell, against: &str, other_mount: &str) -> Result {
    for (name, read, check) in READS {
        let read = Job::new(read).checked_by(check);
        let name = format!("mount: {name}, against {against}");
        compare(shell, &name, read.after(MOUNT), read.after(other_mount))?;
    }
    Ok(())
}

fn compare_extract(shell: &Shell, against: &str, yardstick: Job<'_>) -> Result {
    let extract = Job::new("qnx6 extract q.img out").checked_by(SAME);
    compare(shell, &format!("extract, against {against}"), extract, yardstick)
}
