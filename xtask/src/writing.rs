//! The writable mount, against fuse2fs.

use crate::shell::{Result, Shell};
use crate::timing::{Job, compare, compare_scaled};

const OURS: &str = "qnx6 mkfs -q --size 3G -i 250000 new.img; qnx6 mount --write new.img mnt";
const FUSE2FS: &str = "mke2fs -q -t ext4 -b 4096 new.img 3G >/dev/null; fuse2fs new.img mnt";
/// Each job ends with a commit.
const SMALL: &str = "tar -C mnt -xf small.tar; sync mnt/small";
const LARGE: &str = "dd if=tree/big of=mnt/big bs=1M conv=fsync status=none";
const TENFOLD: &str =
    "for copy in {0..9}; do mkdir mnt/$copy; tar -C mnt/$copy -xf small.tar; done; sync mnt";
const PRINT_MEMORY: &str = "grep VmHWM /proc/$(pgrep -f '^qnx6 mount --write new.img')/status >&2";

pub fn run(shell: &Shell) -> Result {
    shell.run("command -v fuse2fs").map_err(|_| "install fuse2fs")?;
    shell.run("tar -C tree -cf small.tar small")?;
    let small = Job::new(SMALL).checked_by("diff -r tree/small mnt/small");
    let large = Job::new(LARGE).checked_by("cmp tree/big mnt/big");
    for (name, job) in [("small files", small), ("large file", large)] {
        let title = format!("writable mount: {name}, against fuse2fs");
        compare(shell, &title, job.after(OURS), job.after(FUSE2FS))?;
    }
    let tenfold = Job::new(TENFOLD).checked_by(PRINT_MEMORY).after(OURS);
    compare_scaled(shell, "writable mount: ten times the files", tenfold, small.after(OURS), 10.0)?;
    shell.run("rm small.tar").map(drop)
}
