//! Refuses lines whose words are well formed, and still cannot be what was meant.

use std::path::Path;

use qnx6_core::Escaped;

use super::words::{Quoting, Word};

pub const COMMANDS: [&str; 7] = ["put", "rm", "mkdir", "mv", "ln", "chmod", "chown"];

pub fn check(words: &[Word], image: &Path) -> Result<(), String> {
    let Some((command, arguments)) = words.split_first() else { return Ok(()) };
    let operands: Vec<&Word> =
        arguments.iter().filter(|word| !word.text.starts_with('-')).collect();
    // The sources of `put` are paths of the host, which fail by themselves when they are wrong.
    let in_volume = match (command.text.as_str(), operands.as_slice()) {
        ("put", [.., dest]) => std::slice::from_ref(dest),
        (_, all) => all,
    };
    in_volume.iter().try_for_each(|word| check_path(word))?;

    let is_bare = |word: &&&Word| word.quoting == Quoting::None;
    let is_image = |word: &&Word| {
        let path = Path::new(word.text.trim_start_matches("./"));
        path == image || image.file_name() == Some(path.as_os_str())
    };
    if let [first, _, ..] = in_volume
        && is_bare(&first)
        && is_image(first)
    {
        return Err(
            "a line does not name the image; leave it out, or put the name in quotes".into()
        );
    }
    if let ("mkdir" | "rm", [_, between @ .., _]) = (command.text.as_str(), operands.as_slice())
        && between.iter().filter(is_bare).any(|word| COMMANDS.contains(&word.text.as_str()))
    {
        return Err("it has two commands; give each a line, or put the name in quotes".into());
    }
    Ok(())
}

fn check_path(word: &Word) -> Result<(), String> {
    let has_drive =
        matches!(word.text.as_bytes(), [drive, b':', ..] if drive.is_ascii_alphabetic());
    let cause = match word.text.as_str() {
        "" => return Err("a name is empty".into()),
        _ if word.quoting == Quoting::Explicit => return Ok(()),
        text if text.contains('\\') => {
            r"paths in the volume are written with /; for a name with a backslash, write $'a\\b'"
        }
        _ if has_drive => "the volume has no drives; for such a name, start the path with /",
        "//" | "::" | "REM" if word.quoting == Quoting::None => {
            "a comment starts with #; or put the name in quotes"
        }
        _ => return Ok(()),
    };
    Err(format!("{}: {cause}", Escaped::new(&word.text)))
}
