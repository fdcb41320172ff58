//! The examiner's job: hashed files out of a used volume in a compressed E01.

use crate::shell::{Result, Shell};
use crate::timing::{Job, compare, compare_scaled};
use crate::workload;

pub const AGED_FILES: usize = 60_000;
const JUMP: u64 = 1 << 20;
/// Eight files of machine code, of unequal sizes, cut from the Rust toolchain's shared libraries.
const LIBRARIES: &str = r#"
    cat "$(rustc --print sysroot)"/lib/lib{LLVM,rustc_driver}*.so* >code; mkdir large; start=0
    for mib in 100 80 40 30 20 10 5 1; do
        dd if=code of=large/lib$mib.so bs=1M skip=$start count=$mib status=none; ((start += mib))
    done; rm code; qnx6 mkfs -q -d large large.img"#;
const HASH_AFTERWARDS: &str = "qnx6 extract large.img out
    find out -type f -print0 | xargs -0 -n1 -P$(nproc) openssl dgst -sha256 >result";

pub fn make_aged_image(shell: &Shell, name: &str, files: usize) -> Result {
    let (kib, inodes) = (files * 5, files * 11 / 10);
    shell.run(&format!("qnx6 mkfs -q -b 1024 --size {kib}K -i {inodes} {name}.img"))?;
    workload::age(&shell.dir.join(format!("{name}.img")), files)
}

fn make_aged(shell: &Shell, name: &str, files: usize) -> Result {
    make_aged_image(shell, name, files)?;
    pack(shell, name)
}

fn pack(shell: &Shell, name: &str) -> Result {
    shell.run(&format!("ewfacquire -q -u -c fast -t {name} {name}.img >/dev/null")).map(drop)
}

fn with_manifest(image: &str) -> String {
    format!("qnx6 extract --force --manifest manifest.json {image} out")
}

/// Each hash in the manifest must be that of its file, and there must be so many.
fn hashes_hold(files: usize) -> String {
    format!(
        r#"jq -r '.volumes[].entries[] | select(.sha256) | .sha256 + "  out/" + .output_path' \
        manifest.json | sha256sum -c | wc -l | grep -qx {files}"#
    )
}

pub fn run(shell: &Shell) -> Result {
    make_aged(shell, "aged", AGED_FILES)?;
    shell.run(LIBRARIES)?;
    pack(shell, "large")?;

    for (name, files) in [("aged", AGED_FILES), ("large", 8)] {
        let (extract, check) = (with_manifest(&format!("{name}.E01")), hashes_hold(files));
        let verify = format!("ewfverify -q {name}.E01");
        let title = format!("extract --manifest, {name} E01, against ewfverify");
        compare(shell, &title, Job::new(&extract).checked_by(&check), Job::new(&verify))?;
    }

    for name in ["aged", "large"] {
        let grep = |kind| format!("qnx6 grep -F {name}.{kind} 5550123987 || [ $? = 1 ]");
        let ripgrep = format!("rg -a -b -o -F 5550123987 {name}.img || [ $? = 1 ]");
        let title = format!("grep -F, {name} raw, against ripgrep");
        compare(shell, &title, Job::new(&grep("img")), Job::new(&ripgrep))?;
        let title = format!("grep -F, {name} E01, against ewfverify");
        compare(
            shell,
            &title,
            Job::new(&grep("E01")),
            Job::new(&format!("ewfverify -q {name}.E01")),
        )?;
    }

    let verify = Job::new("ewfverify -q large.E01");
    let scan = Job::new("qnx6 scan --deep large.E01 >result").checked_by("grep -q QNX6 result");
    compare(shell, "scan --deep, large E01, against ewfverify", scan, verify)?;
    // A search passes over a whole volume, so this one has lost its superblocks.
    shell.run("head -c -1M large.img | dd of=bare.img bs=1M skip=1 iflag=fullblock status=none")?;
    pack(shell, "bare")?;
    let scan = Job::new("qnx6 scan --deep bare.E01 >result 2>&1 || [ $? = 1 ]");
    let title = "scan --deep, large E01 without superblocks, against ewfverify";
    compare(shell, title, scan, Job::new("ewfverify -q bare.E01"))?;

    let (extract, check) = (with_manifest("large.img"), hashes_hold(8));
    let title = "extract --manifest, large raw, against extract and openssl";
    compare(shell, title, Job::new(&extract).checked_by(&check), Job::new(HASH_AFTERWARDS))?;

    let tar = Job::new("tar -C mnt -cf - . | wc -c >result").after("qnx6 mount aged.E01 mnt");
    let title = "mount: tar, aged E01, against the raw volume";
    compare(shell, title, tar, tar.after("qnx6 mount aged.img mnt"))?;

    println!("| Jumps of over 1 MiB, extract --no-mmap, aged raw | {} | | | |", jumps(shell)?);
    shell.run("rm -r out large large.* bare.* aged.*").map(drop)
}

/// The time for each file at ten times the files.
pub fn scale(shell: &Shell) -> Result {
    make_aged(shell, "aged", AGED_FILES)?;
    make_aged(shell, "tenfold", 10 * AGED_FILES)?;
    for kind in ["img", "E01"] {
        let [tenfold, plain] =
            ["tenfold", "aged"].map(|name| with_manifest(&format!("{name}.{kind}")));
        let within_64_mib = format!("ulimit -d 65536; {tenfold}");
        let title = format!("ten times the aged volume: extract --manifest, .{kind}");
        compare_scaled(shell, &title, Job::new(&within_64_mib), Job::new(&plain), 10.0)?;
    }
    shell.run("rm aged.* tenfold.*").map(drop)
}

/// How often a read starts far from the end of the one before it.
fn jumps(shell: &Shell) -> Result<usize> {
    let trace = shell.run(
        "strace -f -qq -e trace=pread64 -e raw=pread64 -P aged.img -o result \
        qnx6 extract --no-mmap aged.img out 2>/dev/null; cat result",
    )?;
    let (mut position, mut jumps) = (0u64, 0);
    for arguments in trace.lines().filter_map(|line| line.split("pread64(").nth(1)) {
        let words = arguments.split([',', ' ', ')']).filter(|word| !word.is_empty());
        let numbers =
            words.take(4).map(|word| u64::from_str_radix(word.trim_start_matches("0x"), 16));
        let [_, _, len, offset] = numbers.collect::<std::result::Result<Vec<_>, _>>()?[..] else {
            return Err(format!("strace printed {arguments}").into());
        };
        jumps += usize::from(position.abs_diff(offset) > JUMP);
        position = offset + len;
    }
    if position == 0 { Err("strace saw no read".into()) } else { Ok(jumps) }
}
