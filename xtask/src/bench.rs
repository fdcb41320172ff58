//! Times each job against its yardstick, in alternating pairs on tmpfs, and checks the results.

use std::fs;
use std::path::Path;
use std::time::Instant;

use crate::shell::{Result, Shell, binary};
use crate::support::pattern;

/// Short jobs get more pairs, for as long as they fit in the time.
const PAIRS: std::ops::RangeInclusive<usize> = 5..=21;
const SECONDS_A_JOB: u64 = 25;
const MOUNT: &str = "qnx6 mount q.img mnt";
const EXT4: &str = "mount -o loop,ro e.img mnt";
const RESET: &str = "! mountpoint -q mnt || umount mnt; rm -rf out new.img";
const FIND: &str = "find mnt/small -type f -printf '%s %p\\n' | wc -l >result";
const TAR: &str = "tar -C mnt -cf - small | wc -c >result";
const DD: &str = "dd if=mnt/big of=/dev/null bs=1M status=none";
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

/// What prepares a run, what is timed, and what checks its result.
#[derive(Clone, Copy)]
pub struct Job<'a>(pub &'a str, pub &'a str, pub &'a str);

fn time(shell: &Shell, Job(prepare, timed, check): Job<'_>, is_checked: bool) -> Result<f64> {
    shell.run(prepare)?;
    let start = Instant::now();
    let ran = shell.run(timed);
    let seconds = start.elapsed().as_secs_f64();
    let checked = ran.and_then(|_| shell.run(if is_checked { check } else { "" }));
    shell.run(RESET)?;
    checked.map(|_| seconds)
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

/// Prints the median times and the median ratio. `ours` does `scale` times the work.
pub fn compare(shell: &Shell, name: &str, ours: Job<'_>, other: Job<'_>, scale: f64) -> Result {
    let (start, mut pairs) = (Instant::now(), Vec::new());
    while pairs.len() < *PAIRS.start()
        || (pairs.len() < *PAIRS.end() && start.elapsed().as_secs() < SECONDS_A_JOB)
    {
        let is_first = pairs.is_empty();
        pairs.push((time(shell, ours, is_first)?, time(shell, other, is_first)?));
    }
    let of = |value: &dyn Fn(&(f64, f64)) -> f64| median(pairs.iter().map(value).collect());
    println!(
        "| {name} | {:.3} s | {:.3} s | {:.2} |",
        of(&|it| it.0),
        of(&|it| it.1),
        of(&|it| it.0 / it.1 / scale)
    );
    Ok(())
}

/// Files of about `len` bytes, a quarter of them with long names.
pub fn small_files(top: &Path, count: u32, per_folder: u32, len: usize) -> Result {
    for index in 0..count {
        let folder = top.join(format!("d{}", index / per_folder));
        if index % per_folder == 0 {
            fs::create_dir_all(&folder)?;
        }
        let name = if index % 4 == 0 {
            format!("a-file-with-a-rather-long-name-{index}.dat")
        } else {
            format!("f{index}")
        };
        fs::write(
            folder.join(name),
            pattern(index, len * 3 / 4 + index as usize * 37 % (len / 2)),
        )?;
    }
    Ok(())
}

pub fn run(parts: &[String]) -> Result {
    let wants = |part: &str| parts.is_empty() || parts.iter().any(|it| it == part);
    let scratch = tempfile::tempdir_in("/dev/shm")?;
    let shell = Shell::new(scratch.path(), &binary()?)?;
    small_files(&scratch.path().join("tree/small"), 20_000, 100, 8192)?;
    shell.run(
        "mkdir mnt; head -c 512M /dev/urandom >tree/big; qnx6 mkfs -q --size 1G -d tree q.img
        mke2fs -q -t ext4 -b 4096 -d tree e.img 1G; tar -C tree -cf - small | wc -c >tar-size",
    )?;
    println!("| Job | qnx6 | Yardstick | Ratio |\n|---|---|---|---|");
    let reads = [
        ("find", FIND, "grep -qx 20000 result"),
        ("tar", TAR, "cmp result tar-size"),
        ("dd", DD, "cmp mnt/big tree/big"),
    ];
    let mounts = |against: &str, other: &str| {
        reads.iter().try_for_each(|(name, timed, check)| {
            compare(
                &shell,
                &format!("mount: {name}, against {against}"),
                Job(MOUNT, timed, check),
                Job(other, timed, check),
                1.0,
            )
        })
    };
    let same = "diff -r -x .boot tree out";
    let extract = Job("", "qnx6 extract q.img out", same);
    if wants("speed") {
        mounts("kernel ext4", EXT4)?;
        compare(&shell, "extract, against cp -a", extract, Job("", "cp -a tree out", ""), 1.0)?;
        let mkfs = Job(
            "",
            "qnx6 mkfs -q --size 1G -d tree new.img",
            "qnx6 extract new.img out; diff -r -x .boot tree out",
        );
        compare(
            &shell,
            "mkfs -d, against mke2fs -d",
            mkfs,
            Job("", "mke2fs -q -t ext4 -b 4096 -d tree new.img 1G", ""),
            1.0,
        )?;
        let fsck = Job("", "qnx6 fsck -n q.img", "");
        compare(
            &shell,
            "fsck -n, against e2fsck -fn",
            fsck,
            Job("", "e2fsck -fn e.img 2>&1", ""),
            1.0,
        )?;
        shell.run("(head -c 512 /dev/zero; cat q.img) >disk.img")?;
        let scan = Job("", "qnx6 scan --deep disk.img >result", "grep -q 'found by search' result");
        compare(
            &shell,
            "scan --deep, against dd",
            scan,
            Job("", "dd if=disk.img of=/dev/null bs=1M status=none", ""),
            1.0,
        )?;
        shell.run("rm disk.img")?;
        mounts("--no-mmap", "qnx6 mount --no-mmap q.img mnt")?;
        compare(
            &shell,
            "extract, against --no-mmap",
            extract,
            Job("", "qnx6 extract --no-mmap q.img out", same),
            1.0,
        )?;
    }
    if wants("peers") {
        shell
            .run("python3 -c 'import qnxmount, dissect.qnxfs'; command -v fuse2fs")
            .map_err(|_| "install fuse2fs, and qnxmount and dissect.qnxfs with pip")?;
        mounts("fuse2fs", "fuse2fs -o ro e.img mnt")?;
        mounts(
            "qnxmount",
            "python3 -m qnxmount qnx6 q.img mnt >/dev/null 2>&1 & timeout 20 sh -c 'until mountpoint -q mnt; do sleep 0.1; done'",
        )?;
        compare(
            &shell,
            "extract, against dissect.qnxfs",
            extract,
            Job("", PEER_EXTRACT, same),
            1.0,
        )?;
    }
    if wants("scale") {
        crate::scale::run(&shell)?;
    }
    if wants("limits") {
        crate::limits::run(&shell)?;
    }
    Ok(())
}
