//! Times a job against its yardstick. They run in alternating pairs, so that a change in the
//! machine's load falls on both, and no figure is printed for a job whose result was wrong.

use std::ops::RangeInclusive;
use std::time::Instant;

use crate::shell::{Result, Shell};

/// Short jobs get more pairs, for as long as they fit in the time.
const PAIRS: RangeInclusive<usize> = 5..=21;
const SECONDS_A_JOB: u64 = 25;
/// A virtual machine gives free memory back to its host, and pays several times over to use it
/// again. Without this, a job's time depends on what ran before it.
const WARM_MEMORY: &str = "dd if=/dev/zero of=warm bs=1M count=1200 status=none; rm warm";
const RESET: &str = "! grep -q \" $PWD/mnt \" /proc/mounts || umount mnt; rm -rf out new.img";

/// Three scripts, of which only one is timed.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    prepare: &'a str,
    timed: &'a str,
    check: &'a str,
}

impl<'a> Job<'a> {
    pub fn new(timed: &'a str) -> Self {
        Self { prepare: "", timed, check: "" }
    }

    /// Runs this before each timed run.
    pub fn after(self, prepare: &'a str) -> Self {
        Self { prepare, ..self }
    }

    /// Runs this after the first timed run. It must succeed.
    pub fn checked_by(self, check: &'a str) -> Self {
        Self { check, ..self }
    }

    fn seconds(self, shell: &Shell, round: Round) -> Result<f64> {
        shell.run(self.prepare)?;
        shell.run(WARM_MEMORY)?;
        let seconds = self.time_and_check(shell, round);
        // Even a run that failed must leave no mount.
        shell.run(RESET)?;
        seconds
    }

    fn time_and_check(self, shell: &Shell, round: Round) -> Result<f64> {
        let start = Instant::now();
        shell.run(self.timed)?;
        let seconds = start.elapsed().as_secs_f64();
        if round == Round::First {
            shell.run(self.check)?;
        }
        Ok(seconds)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Round {
    First,
    Later,
}

/// The seconds of two runs that followed each other.
struct Pair {
    ours: f64,
    yardstick: f64,
}

/// The lower quartile, the median and the upper quartile.
fn quartiles(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    let last = values.len() - 1;
    [1, 2, 3].map(|n| (values[last * n / 4] + values[(last * n).div_ceil(4)]) / 2.0)
}

/// Prints the median times, their ratio, and the range of the middle half of the pairs' ratios.
pub fn compare(shell: &Shell, name: &str, ours: Job<'_>, yardstick: Job<'_>) -> Result {
    compare_scaled(shell, name, ours, yardstick, 1.0)
}

/// As [`compare`], where `ours` does `scale` times the work.
pub fn compare_scaled(
    shell: &Shell,
    name: &str,
    ours: Job<'_>,
    yardstick: Job<'_>,
    scale: f64,
) -> Result {
    // With `QNX6_BASELINE`, each job is held against itself as run by that other build.
    let baseline = std::env::var_os("QNX6_BASELINE")
        .map(|binary| Shell::new(&shell.dir, binary.as_ref()))
        .transpose()?;
    let (other_shell, yardstick, scale) =
        baseline.as_ref().map_or((shell, yardstick, scale), |baseline| (baseline, ours, 1.0));
    let seconds_a_job =
        std::env::var("QNX6_BENCH_SECONDS").map_or(Ok(SECONDS_A_JOB), |text| text.parse())?;
    let start = Instant::now();
    let mut pairs = Vec::new();
    while pairs.len() < *PAIRS.start()
        || (pairs.len() < *PAIRS.end() && start.elapsed().as_secs() < seconds_a_job)
    {
        let round = if pairs.is_empty() { Round::First } else { Round::Later };
        pairs.push(Pair {
            ours: ours.seconds(shell, round)?,
            yardstick: yardstick.seconds(other_shell, round)?,
        });
    }
    let [_, ours, _] = quartiles(pairs.iter().map(|pair| pair.ours));
    let [_, theirs, _] = quartiles(pairs.iter().map(|pair| pair.yardstick));
    let [low, _, high] = quartiles(pairs.iter().map(|pair| pair.ours / pair.yardstick / scale));
    let ratio = ours / theirs / scale;
    println!("| {name} | {ours:.3} s | {theirs:.3} s | {ratio:.2} | {low:.2} to {high:.2} |");
    Ok(())
}
