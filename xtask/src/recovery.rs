//! What `recover` gives back of volumes whose whole history is known.

use qnx6_core::Layout;

use crate::support::history::{Freeing, History, Score, Workload};

const VOLUMES: u64 = 100;

pub fn run() {
    println!(
        "| History | Freed inodes | Deleted files | Returned | Named | Surviving, returned | Wrong content | Wrong name |"
    );
    println!("|---|---|---|---|---|---|---|---|");
    for workload in [Workload::Small, Workload::Large, Workload::Crowded] {
        print_row(workload, Freeing::Keeps, "Keep their pointers");
        print_row(workload, Freeing::Zeroes, "Are zeroed");
    }
    println!();
}

fn print_row(workload: Workload, freeing: Freeing, name: &str) {
    let mut score = Score::default();
    for (seed, layout) in (1..=VOLUMES).zip([Layout::Standard, Layout::Mmi].into_iter().cycle()) {
        History::simulate(seed, layout, freeing, workload).score(&mut score);
    }
    let Score { deleted, surviving, given_as_whole, wrong_content, wrong_name, .. } = score;
    let share = |part: usize, whole: usize| format!("{:.0}%", 100.0 * part as f64 / whole as f64);
    let (returned, named) = (share(score.returned, deleted), share(score.named, deleted));
    let large = format!("{} of {surviving}", share(score.surviving_returned, surviving));
    let wrong = format!("{wrong_content} of {given_as_whole}");
    println!(
        "| {workload:?} | {name} | {deleted} | {returned} | {named} | {large} | {wrong} | {wrong_name} |"
    );
}
