//! Reads a script for `qnx6 batch`.
//!
//! A line that would do something else than a shell or its writer would expect is refused. Every
//! name can still be given on purpose, in quotes.

mod encoding;
mod mistakes;
mod words;

use std::path::Path;

use clap::{CommandFactory, FromArgMatches, Parser};
use qnx6_core::Escaped;

pub use self::encoding::decode;
use crate::console::{Failure, Result};
use crate::edit::{Edit, chmod, chown, ln, mkdir, mv, put, rm};

#[derive(Debug, Parser)]
#[command(no_binary_name = true, disable_help_flag = true, disable_help_subcommand = true)]
pub enum Line {
    Put(put::Args),
    Rm(rm::Args),
    Mkdir(mkdir::Args),
    Mv(mv::Args),
    Ln(ln::Args),
    Chmod(chmod::Args),
    Chown(chown::Args),
}

impl Line {
    pub fn edit(&self) -> &dyn Edit {
        match self {
            Self::Put(args) => args,
            Self::Rm(args) => args,
            Self::Mkdir(args) => args,
            Self::Mv(args) => args,
            Self::Ln(args) => args,
            Self::Chmod(args) => args,
            Self::Chown(args) => args,
        }
    }
}

/// The commands, each with the number of its line.
pub fn parse(bytes: &[u8], image: &Path) -> Result<Vec<(usize, Line)>> {
    let text = encoding::decode(bytes).replace("\r\n", "\n").replace('\r', "\n");
    let mut command = Line::command();
    let mut lines = Vec::new();
    // DOS tools end a file with Ctrl-Z, and files that were joined have a mark in the middle.
    for (number, line) in (1..).zip(text.trim_end_matches('\x1a').lines()) {
        let parsed = parse_line(line.trim_start_matches('\u{feff}'), image, &mut command);
        let parsed = parsed.map_err(|cause| Failure::Failed(format!("line {number}: {cause}")))?;
        lines.extend(parsed.map(|line| (number, line)));
    }
    Ok(lines)
}

fn parse_line(
    line: &str,
    image: &Path,
    command: &mut clap::Command,
) -> std::result::Result<Option<Line>, String> {
    if line.contains('\0') {
        return Err("it is not text; the image comes first, then the script".into());
    }
    let words = words::split(line)?;
    let Some(name) = words.first().map(|word| word.text.as_str()) else { return Ok(None) };
    if command.find_subcommand(name).is_none() {
        let name = Escaped::new(name);
        return Err(format!("`{name}` is not put, rm, mkdir, mv, ln, chmod or chown"));
    }
    mistakes::check(&words, image)?;
    let parsed = command
        .try_get_matches_from_mut(words.iter().map(|word| &word.text))
        .and_then(|matches| Line::from_arg_matches(&matches));
    parsed.map(Some).map_err(|error| {
        let text = error.to_string();
        let cause: Vec<&str> =
            text.lines().take_while(|line| !line.is_empty()).map(str::trim).collect();
        format!("{name}: {}", Escaped::new(cause.join(" ").trim_start_matches("error: ")))
    })
}
