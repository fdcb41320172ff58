//! `qnx6 chmod`.

use std::ffi::OsString;

use super::{Context, Edit};
use crate::console::Result;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// In octal, as 755, or in letters, as u+x,go-w
    #[arg(allow_hyphen_values = true, value_parser = mode)]
    mode: Mode,
    /// The paths in the volume
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<OsString>,
}

/// Bits to clear and bits to set, in turn.
#[derive(Clone, Debug)]
struct Mode(Vec<(u16, u16)>);

impl Mode {
    fn applied_to(&self, permissions: u16) -> u16 {
        self.0.iter().fold(permissions, |bits, (clear, set)| bits & !clear | set)
    }
}

fn mode(text: &str) -> std::result::Result<Mode, &'static str> {
    let steps = match u16::from_str_radix(text, 8) {
        Ok(bits @ ..=0o7777) if !text.starts_with('+') => Some(vec![(0o7777, bits)]),
        _ => text.split(',').map(clause).collect(),
    };
    steps.map(Mode).ok_or("give up to four octal digits, or letters as in u+x,go-w")
}

fn clause(text: &str) -> Option<(u16, u16)> {
    let sum = |letters: &str, table: &[(char, u16)]| {
        letters
            .chars()
            .try_fold(0, |sum, letter| Some(sum | table.iter().find(|it| it.0 == letter)?.1))
    };
    let (who, rest) = text.split_at(text.find(['+', '-', '='])?);
    let who = sum(
        if who.is_empty() { "a" } else { who },
        &[('u', 0o4700), ('g', 0o2070), ('o', 0o1007), ('a', 0o7777)],
    )?;
    let bits = who
        & sum(
            &rest[1..],
            &[('r', 0o444), ('w', 0o222), ('x', 0o111), ('s', 0o6000), ('t', 0o1000)],
        )?;
    Some(match &rest[..1] {
        "+" => (0, bits),
        "-" => (bits, 0),
        _ => (who, bits),
    })
}

impl Edit for Args {
    fn apply(&self, Context { change, .. }: &mut Context<'_, '_>) -> Result {
        self.paths.iter().try_for_each(|path| {
            let path = super::volume_path(path)?;
            Ok(change.set_permissions(
                path,
                self.mode.applied_to(change.metadata(path)?.permissions()),
            )?)
        })
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn modes_work_as_in_chmod() {
        for (text, wanted) in
            [("4755", 0o4755), ("u+x,go-r", 0o700), ("a=r", 0o444), ("+t", 0o1644), ("g+s", 0o2644)]
        {
            assert_eq!(super::mode(text).unwrap().applied_to(0o644), wanted, "{text}");
        }
        for text in ["", "888", "17777", "u+q", "+755"] {
            assert!(super::mode(text).is_err(), "{text}");
        }
    }
}
