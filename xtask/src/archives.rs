//! Reading an image where it lies, against unpacking it first.

use crate::evidence::{AGED_FILES, make_aged_image};
use crate::shell::{Result, Shell};
use crate::timing::{Job, compare, compare_scaled};

/// Each format's name, how `aged.img` is packed into it, and how it is unpacked.
const FORMATS: [(&str, &str, &str); 4] = [
    ("gz", "gzip -k aged.img", "gzip -dc"),
    ("zip", "zip -q aged.img.zip aged.img", "unzip -p"),
    ("xz", "xz -1 -k aged.img", "xz -dc"),
    ("zst", "zstd -q aged.img", "zstd -qdc"),
];
const WITHIN_256_MIB: &str = "ulimit -d 262144";
/// A volume of 64 GiB with data all the way to its end, so that the index reaches its largest size.
const HUGE: &str = "qnx6 mkfs -q --size 64G -d tree/small huge.img
    python3 -c '
with open(\"huge.img\", \"r+b\") as image:
    for mib in range(4 << 10, 63 << 10, 2):
        image.seek(mib << 20); image.write(b\"free space\")'
    pigz -1 huge.img";

pub fn run(shell: &Shell) -> Result {
    make_aged_image(shell, "aged", AGED_FILES)?;
    shell.run("qnx6 extract aged.img expected")?;
    for (extension, pack, unpack) in FORMATS {
        shell.run(pack)?;
        let direct = format!("qnx6 extract aged.img.{extension} out");
        let direct = Job::new(&direct).checked_by("diff -r --no-dereference expected out");
        let unpacked = format!("{unpack} aged.img.{extension} >new.img; qnx6 extract new.img out");
        let title = format!("extract, aged .{extension}, against {unpack} and extract");
        compare(shell, &title, direct, Job::new(&unpacked))?;
    }

    make_aged_image(shell, "tenfold", 10 * AGED_FILES)?;
    shell.run("rm -r expected; pigz tenfold.img")?;
    let tenfold = format!("{WITHIN_256_MIB}; qnx6 extract tenfold.img.gz out");
    let title = "ten times the aged volume: extract, .gz";
    let plain = Job::new("qnx6 extract aged.img.gz out");
    compare_scaled(shell, title, Job::new(&tenfold), plain, 10.0)?;
    shell.run("rm aged.* tenfold.*").map(drop)
}

/// The peak memory for a gzipped image of 64 GiB.
pub fn memory(shell: &Shell) -> Result {
    shell.run(HUGE)?;
    let kib = shell.run(
        "python3 -c '
import resource, subprocess
subprocess.run([\"qnx6\", \"extract\", \"huge.img.gz\", \"out\"], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)'
        diff -r -x .boot tree/small out; rm -r out huge.img.gz",
    )?;
    println!(
        "| Peak memory, extract of a 64 GiB .gz | {} MiB | | | |",
        kib.trim().parse::<u64>()? >> 10
    );
    Ok(())
}
