//! A root's pointers as text.

use qnx6_core::Root;

/// A root's pointers, without the unused ones at its end.
pub fn pointers(root: &Root) -> String {
    let all = root.pointers();
    let is_absent = root.size() == 0 && all == [0; 16];
    let used = all
        .iter()
        .rposition(|&pointer| pointer != u32::MAX && !is_absent)
        .map_or(0, |last| last + 1);
    let words = all[..used].iter().map(|&pointer| match pointer {
        u32::MAX => "unused".into(),
        0xFFFF_FFFE => "hole".into(),
        block => block.to_string(),
    });
    if used == 0 { "none".into() } else { words.collect::<Vec<String>>().join(" ") }
}
