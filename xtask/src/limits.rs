//! Time and memory: on huge volumes, on the workload, and on images that were made to hurt.

use crate::shell::{Result, Shell};
use crate::support::hostile;

/// Every command, on `h.img`.
const COMMANDS: &[&str] = &[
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
    "diff h.img h.img",
    "report --deep h.img out",
    "timeline h.img",
    "recover --json h.img out",
    "unallocated --slack h.img out --map /dev/null",
    "rm -r h.img /dir",
    "fsck -y h.img",
];

/// Every status above this is a crash.
const HIGHEST_STATUS: u32 = 16;

struct Measured {
    seconds: f64,
    peak_mib: f64,
    status: u32,
}

/// A data limit stands in for the heap's: it counts every private page, so a command that passes
/// stays below it.
fn measure(shell: &Shell, limit_mib: u32, command: &str) -> Result<Measured> {
    let limit_kib = limit_mib * 1024;
    let report = shell.run(&format!(
        "rm -rf out; ulimit -d {limit_kib}
        /usr/bin/time -o result -f '%e %M %x' qnx6 {command} >/dev/null 2>&1 || true; cat result"
    ))?;
    let figures = report.lines().last().ok_or(format!("qnx6 {command} was not measured"))?;
    let [seconds, peak_kib, status] = figures.split(' ').collect::<Vec<_>>()[..] else {
        return Err(format!("time gave no figures for qnx6 {command}: {report}").into());
    };
    let measured = Measured {
        seconds: seconds.parse()?,
        peak_mib: peak_kib.parse::<f64>()? / 1024.0,
        status: status.parse()?,
    };
    if report.contains("signal") || measured.status > HIGHEST_STATUS {
        return Err(format!("qnx6 {command} crashed or passed {limit_mib} MiB: {report}").into());
    }
    Ok(measured)
}

/// The highest value so far, and the run that gave it.
#[derive(Default)]
struct Worst {
    value: f64,
    run: String,
}

impl Worst {
    fn consider(&mut self, value: f64, run: &str) {
        if value > self.value {
            *self = Self { value, run: run.into() };
        }
    }
}

pub fn run(shell: &Shell) -> Result {
    large_volumes(shell)?;
    hostile_images(shell)
}

fn large_volumes(shell: &Shell) -> Result {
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
        let Measured { seconds, peak_mib, status } = measure(shell, 64, command)?;
        shell.run(&format!("! mountpoint -q mnt || umount mnt; [ {status} = 0 ]"))?;
        println!("| {command} | {seconds:.2} s | {peak_mib:.0} MiB |");
    }
    shell.run(
        "rm four five.img huge.img new.img; ulimit -d 65536
        qnx6 mount q.img mnt; diff -r -x .boot -x new tree mnt; umount mnt",
    )?;
    Ok(())
}

fn hostile_images(shell: &Shell) -> Result {
    let (mut slowest, mut largest) = (Worst::default(), Worst::default());
    for (name, _, image) in hostile::images() {
        for command in COMMANDS {
            std::fs::write(shell.dir.join("h.img"), &image)?;
            let measured =
                measure(shell, 256, command).map_err(|error| format!("{name}: {error}"))?;
            let run = format!("{command} on {name}");
            slowest.consider(measured.seconds, &run);
            largest.consider(measured.peak_mib, &run);
        }
    }
    println!(
        "\nHostile images: slowest {:.2} s ({}); largest {:.0} MiB ({})",
        slowest.value, slowest.run, largest.value, largest.run
    );
    Ok(())
}
