//! What `recover` gives back of volumes whose whole history is known.

use qnx6_core::Layout;

use crate::support::history::{Freeing, History, Score};

const VOLUMES: u64 = 100;

pub fn run() {
    println!("| Freed inodes | Deleted files | Returned | Named | Wrong content | Wrong name |");
    println!("|---|---|---|---|---|---|");
    for (freeing, name) in
        [(Freeing::Keeps, "Keep their pointers"), (Freeing::Zeroes, "Are zeroed")]
    {
        let mut score = Score::default();
        for (seed, layout) in (1..=VOLUMES).zip([Layout::Standard, Layout::Mmi].into_iter().cycle())
        {
            History::simulate(seed, layout, freeing).score(&mut score);
        }
        let Score { deleted, returned, named, given_as_whole, wrong_content, wrong_name } = score;
        let [returned, named] =
            [returned, named].map(|count| 100.0 * count as f64 / deleted as f64);
        let wrong = format!("{wrong_content} of {given_as_whole}");
        println!("| {name} | {deleted} | {returned:.0}% | {named:.0}% | {wrong} | {wrong_name} |");
    }
    println!();
}
