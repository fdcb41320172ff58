//! Tests of the library through its public interface.

mod audit;
mod damage;
mod disks;
mod forensics;
mod inode_editor;
mod mending;
mod neighbours;
mod older_records;
mod planned_reads;
mod power_cut;
mod read_faults;
mod reading;
mod refusals;
mod repair;
mod resize;
mod superblocks;
#[path = "../support/mod.rs"]
mod support;
mod undo;
mod write_faults;
mod writing;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

/// Runs a property on the same cases every time.
fn check_property<S: Strategy>(cases: u32, strategy: S, property: impl Fn(S::Value)) {
    let config =
        Config { cases, failure_persistence: None, max_shrink_iters: 300, ..Config::default() };
    let mut runner =
        TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    let result = runner.run(&strategy, |value| {
        property(value);
        Ok(())
    });
    result.unwrap();
}

fn histories(
    commits: usize,
    ops: usize,
) -> impl Strategy<Value = (u8, Vec<Vec<support::model::Op>>)> {
    (
        any::<u8>(),
        prop::collection::vec(
            prop::collection::vec(any::<support::model::Op>(), 1..ops),
            1..commits,
        ),
    )
}
