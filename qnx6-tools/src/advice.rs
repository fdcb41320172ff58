//! Adds to the library's errors what a user of the command can do about them.

use qnx6_core::{Error, Remedy};

/// The error, and the command or flag that helps.
pub fn advised(error: &Error) -> String {
    with_advice(error, error.remedy())
}

pub fn with_advice(cause: impl std::fmt::Display, remedy: Option<Remedy>) -> String {
    match remedy.and_then(words) {
        Some(advice) => format!("{cause}; {advice}"),
        None => cause.to_string(),
    }
}

fn words(remedy: Remedy) -> Option<String> {
    Some(String::from(match remedy {
        Remedy::Offset(offset) => {
            return Some(format!("--offset {offset} reads it, as does --deep"));
        }
        Remedy::CheckPath => "check the path, and that the image comes first",
        Remedy::NameParent => {
            "a parent that lies elsewhere is opened only if you name it with --parent FILE"
        }
        Remedy::Scan => "`qnx6 scan` lists them",
        Remedy::DeepSearch => "--deep searches the whole image for volumes",
        Remedy::EditOutside => "extract the inner image, edit it, and put it back",
        Remedy::Overwrite => "use --force to overwrite it",
        Remedy::Check => "run `qnx6 fsck`",
        Remedy::CheckPrevious => "see `qnx6 fsck --snapshot previous`",
        Remedy::Repair => "it must be repaired first, with `qnx6 fsck -y`",
        Remedy::Extract => "`qnx6 extract` saves what is there",
        Remedy::ReplaceFiles => "use --force to replace it, or another folder",
        Remedy::RaiseZeroLimit => "`--max-zeros` raises that",
        Remedy::LossyRepair => "it needs `-y`",
        Remedy::MakeRoom => {
            "`qnx6 rm` makes room, in a command of its own, and `qnx6 resize` grows the volume"
        }
        Remedy::LargerFormat => "give it more room with --size, or more inodes with -i",
        Remedy::MoreInodes => "`qnx6 resize --inodes N` gives it more",
        Remedy::StateSectorSize => "give --sector-size 512 or --sector-size 4096",
        _ => return None,
    }))
}
