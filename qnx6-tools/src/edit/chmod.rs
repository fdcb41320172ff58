//! `qnx6 chmod`.

use std::ffi::{OsStr, OsString};

use qnx6_core::Metadata;
use qnx6_core::write::Transaction;

use super::{Context, Edit};
use crate::console::Result;

const EXECUTE: u16 = 0o111;
const WHO: [(char, u16); 4] = [('u', 0o4700), ('g', 0o2070), ('o', 0o1007), ('a', 0o7777)];
const WHAT: [(char, u16); 6] =
    [('r', 0o444), ('w', 0o222), ('x', EXECUTE), ('X', 0), ('s', 0o6000), ('t', 0o1000)];

#[derive(Debug, clap::Args)]
pub struct Args {
    /// In octal, as 755, or in letters, as u+x,go-w or a+rX
    #[arg(allow_hyphen_values = true, value_parser = mode)]
    mode: Mode,
    /// The paths in the volume
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<OsString>,
    /// Change all that is in directories too, but for symbolic links
    #[arg(short = 'R', long)]
    recursive: bool,
}

#[derive(Clone, Debug)]
pub struct Mode {
    clauses: Vec<Clause>,
}

#[derive(Clone, Copy, Debug)]
struct Clause {
    who: u16,
    operator: char,
    what: u16,
    /// `X`: execute, for a directory or a file that someone may execute.
    has_search: bool,
}

impl Mode {
    pub fn applied_to(&self, permissions: u16, file_type: qnx6_core::FileType) -> u16 {
        self.clauses.iter().fold(permissions, |old, clause| {
            let is_searched = clause.has_search
                && (file_type == qnx6_core::FileType::Directory || old & EXECUTE != 0);
            let bits = clause.who & if is_searched { clause.what | EXECUTE } else { clause.what };
            match clause.operator {
                '+' => old | bits,
                '-' => old & !bits,
                _ => old & !clause.who | bits,
            }
        })
    }
}

pub fn mode(text: &str) -> std::result::Result<Mode, &'static str> {
    let clauses = match u16::from_str_radix(text, 8) {
        Ok(what @ ..=0o7777) if !text.starts_with('+') => {
            Some(vec![Clause { who: 0o7777, operator: '=', what, has_search: false }])
        }
        _ => text.split(',').map(clause).collect(),
    };
    clauses
        .map(|clauses| Mode { clauses })
        .ok_or("give up to four octal digits, or letters as in u+x,go-w")
}

fn bits_of(letters: &str, table: &[(char, u16)]) -> Option<u16> {
    let bits = |letter| table.iter().find_map(|&(known, bits)| (known == letter).then_some(bits));
    letters.chars().try_fold(0, |sum, letter| Some(sum | bits(letter)?))
}

fn clause(text: &str) -> Option<Clause> {
    let (who, rest) = text.split_at(text.find(['+', '-', '='])?);
    let (operator, what) = (rest.chars().next()?, &rest[1..]);
    let who = bits_of(if who.is_empty() { "a" } else { who }, &WHO)?;
    Some(Clause { who, operator, what: bits_of(what, &WHAT)?, has_search: what.contains('X') })
}

impl Edit for Args {
    fn paths(&self) -> Vec<&OsStr> {
        self.paths.iter().map(OsString::as_os_str).collect()
    }

    fn apply(&self, context: &mut Context<'_, '_>) -> Result {
        let set = |change: &mut Transaction<'_>, path: &[u8], file: &Metadata| match file
            .is_symlink()
        {
            true => Ok(()),
            false => change
                .set_permissions(path, self.mode.applied_to(file.permissions(), file.file_type())),
        };
        for path in &self.paths {
            let path = context.path(path)?;
            let top = context.change.metadata(path)?;
            if self.recursive {
                context.descend(path, top, &set)?
            } else {
                set(context.change, path, &top)?
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use qnx6_core::FileType::{Directory, File};

    use super::mode;

    #[test]
    fn modes_work_as_in_chmod() {
        for (text, wanted) in
            [("4755", 0o4755), ("u+x,go-r", 0o700), ("a=r", 0o444), ("+t", 0o1644), ("g+s", 0o2644)]
        {
            assert_eq!(mode(text).unwrap().applied_to(0o644, File), wanted, "{text}");
        }
        for text in ["", "888", "17777", "u+q", "+755"] {
            assert!(mode(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_capital_x_is_for_directories_and_programs() {
        let applied = [(0o600, File), (0o700, File), (0o600, Directory)]
            .map(|(old, kind)| mode("a+rX").unwrap().applied_to(old, kind));
        assert_eq!(applied, [0o644, 0o755, 0o755]);
    }
}
