//! Time and memory: on huge volumes, on the workload, and on images that were made to hurt.

use crate::shell::{Result, Shell};
use crate::support::hostile;

/// Every command, on `h.img`.
const COMMANDS: [&str; 15] = [
    "scan --deep h.img",
    "ls -lR h.img",
    "ls -R --json h.img",
    "cat h.img /dir/inner /big",
    "extract h.img out",
    "extract --tar --manifest /dev/null h.img -",
    "dump h.img",
    "dump h.img --block 100",
    "dump h.img --map",
    "diff h.img",
    "timeline h.img",
    "recover --json h.img out",
    "unallocated --slack h.img out --map /dev/null",
    "rm -r h.img /dir",
    "fsck -y h.img",
];

/// Seconds, peak resident MiB and exit status. A data limit stands in for the heap's: it counts
/// every private page, so a command that passes stays below it.
fn measure(shell: &Shell, limit_mib: u32, command: &str) -> Result<(f64, f64, u32)> {
    let script = format!(
        "rm -rf out; ulimit -d {}; /usr/bin/time -o result -f '%e %M %x' qnx6 {command} >/dev/null 2>&1 || true; cat result",
        limit_mib * 1024
    );
    let output = shell.run(&script)?;
    let numbers: Vec<f64> = output
        .lines()
        .last()
        .unwrap_or_default()
        .split(' ')
        .map(str::parse)
        .collect::<std::result::Result<_, _>>()?;
    match numbers[..] {
        [seconds, kib, status] if !output.contains("signal") && status <= 16.0 => {
            Ok((seconds, kib / 1024.0, status as u32))
        }
        _ => Err(format!("qnx6 {command} crashed or passed {limit_mib} MiB: {output}").into()),
    }
}

pub fn run(shell: &Shell) -> Result {
    println!("\n| Command, within 64 MiB of data | Time | Peak resident |\n|---|---|---|");
    shell.run("truncate -s 4G four; qnx6 mkfs -q --size 5G -b 512 five.img")?;
    for command in [
        "mkfs --size 1T huge.img",
        "ls huge.img",
        "mount huge.img mnt",
        "fsck huge.img",
        "mkdir huge.img /new",
        "mkdir q.img /new",
        "put five.img four /",
        "mkfs -d tree new.img",
        "extract --no-mmap q.img out",
    ] {
        let (seconds, mib, status) = measure(shell, 64, command)?;
        shell.run(&format!("! mountpoint -q mnt || umount mnt; [ {status} = 0 ]"))?;
        println!("| {command} | {seconds:.2} s | {mib:.0} MiB |");
    }
    shell.run("rm four five.img huge.img new.img; ulimit -d 65536; qnx6 mount q.img mnt; diff -r -x .boot -x new tree mnt; umount mnt")?;

    let (mut slowest, mut largest) = ((0.0, String::new()), (0.0, String::new()));
    for (name, _, image) in hostile::images() {
        for command in COMMANDS {
            std::fs::write(shell.dir.join("h.img"), &image)?;
            let (seconds, mib, _) =
                measure(shell, 256, command).map_err(|error| format!("{name}: {error}"))?;
            for (worst, value) in [(&mut slowest, seconds), (&mut largest, mib)] {
                if value > worst.0 {
                    *worst = (value, format!("{command} on {name}"));
                }
            }
        }
    }
    println!(
        "\nHostile images: slowest {:.2} s ({}); largest {:.0} MiB ({})",
        slowest.0, slowest.1, largest.0, largest.1
    );
    Ok(())
}
