//! Adds to the library's errors what a user of the command can do about them.

use qnx6_core::{Error, Remedy};

/// The error, and the command or flag that helps.
pub fn advised(error: &Error) -> String {
    match error.remedy().and_then(words) {
        Some(advice) => format!("{error}; {advice}"),
        None => error.to_string(),
    }
}

fn words(remedy: Remedy) -> Option<&'static str> {
    Some(match remedy {
        Remedy::Check => "run `qnx6 fsck`",
        Remedy::CheckPrevious => "see `qnx6 fsck --snapshot previous`",
        Remedy::Repair => "it must be repaired first, with `qnx6 fsck -y`",
        Remedy::Extract => "`qnx6 extract` saves what is there",
        _ => return None,
    })
}
