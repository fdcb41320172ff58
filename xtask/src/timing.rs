//! Times a job against its yardstick. They run in alternating pairs, so that a change in the
//! machine's load falls on both, and no figure is printed for a job whose result was wrong.

use std::ops::RangeInclusive;
use std::time::Instant;

use crate::shell::{Result, Shell};

/// Short jobs get more pairs, for as long as they fit in the time.
const PAIRS: RangeInclusive<usize> = 5..=21;
const SECONDS_A_JOB: u64 = 25;
const RESET: &str = "! mountpoint -q mnt || umount mnt; rm -rf out new.img";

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

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

/// Prints the median times and the median ratio.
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
    let start = Instant::now();
    let mut pairs = Vec::new();
    while pairs.len() < *PAIRS.start()
        || (pairs.len() < *PAIRS.end() && start.elapsed().as_secs() < SECONDS_A_JOB)
    {
        let round = if pairs.is_empty() { Round::First } else { Round::Later };
        pairs.push(Pair {
            ours: ours.seconds(shell, round)?,
            yardstick: yardstick.seconds(shell, round)?,
        });
    }
    let our_seconds = median(pairs.iter().map(|pair| pair.ours));
    let their_seconds = median(pairs.iter().map(|pair| pair.yardstick));
    let ratio = median(pairs.iter().map(|pair| pair.ours / pair.yardstick / scale));
    println!("| {name} | {our_seconds:.3} s | {their_seconds:.3} s | {ratio:.2} |");
    Ok(())
}
