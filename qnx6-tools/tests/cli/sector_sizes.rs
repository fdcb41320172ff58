//! An MBR that fits sectors of 512 bytes and of 4096.

use crate::harness::{Scratch, has};
use crate::helpers::files::MIB;

/// Two empty partitions of 2048 sectors, from sector 2048 on, in a file of 32 MiB.
fn with_ambiguous_disk() -> Scratch {
    let scratch = Scratch::new();
    scratch.resize("disk.img", 32 * MIB);
    scratch.witness_fed("sfdisk -q disk.img", "2048,2048\n4096,2048\n");
    scratch
}

#[track_caller]
fn second_offset(scratch: &Scratch, arguments: &str) -> u64 {
    let scan = scratch.exits(0, &format!("scan --json {arguments}")).json();
    scan["partitions"][1]["offset"].as_u64().unwrap()
}

#[test]
fn nothing_is_written_until_the_size_is_given_or_a_volume_shows_it() {
    if !has("sfdisk") {
        return;
    }
    for size in [512, 4096] {
        let scratch = with_ambiguous_disk();
        for flags in ["-P 2", "--force -P 2", "--offset 2M"] {
            scratch.refuses(1, "disk.img", &format!("mkfs {flags} disk.img")).said("--sector-size");
        }
        scratch.qnx6(&format!("mkfs --sector-size {size} -P 2 disk.img"));
        scratch.qnx6("mkfs -P 1 disk.img");
        assert_eq!(second_offset(&scratch, "disk.img"), 4096 * size);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn the_size_that_a_device_states_decides() {
    if !has("sfdisk loop") {
        return;
    }
    for size in [512, 2048, 4096] {
        let scratch = with_ambiguous_disk();
        let device = scratch.attach_loop(&format!("--sector-size {size} disk.img"));
        scratch.qnx6(&format!("mkfs -P 2 {}", device.path));
        scratch.qnx6(&format!("fsck --offset {} disk.img", 4096 * size));
    }
}

#[test]
fn the_size_that_an_e01_states_decides() {
    if has("sfdisk ewfacquire") {
        let scratch = with_ambiguous_disk();
        scratch.qnx6("mkfs --sector-size 512 --offset 28M --size 1M disk.img");
        scratch.witness("ewfacquire -q -u -c fast -P 4096 -t case disk.img");
        assert_eq!(second_offset(&scratch, "case.E01"), 16 * MIB);
        assert_eq!(second_offset(&scratch, "--sector-size 512 case.E01"), 2 * MIB);
    }
}
