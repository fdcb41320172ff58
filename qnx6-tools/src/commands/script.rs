//! Reads a script for `qnx6 batch`, however an editor saved it.

use clap::{CommandFactory, FromArgMatches, Parser};
use qnx6_core::Escaped;

use crate::console::{Failure, Result};
use crate::edit::{Context, Edit, chmod, chown, ln, mkdir, mv, put, rm};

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

impl Edit for Line {
    fn apply(&self, context: &mut Context<'_, '_>) -> Result {
        match self {
            Self::Put(args) => args.apply(context),
            Self::Rm(args) => args.apply(context),
            Self::Mkdir(args) => args.apply(context),
            Self::Mv(args) => args.apply(context),
            Self::Ln(args) => args.apply(context),
            Self::Chmod(args) => args.apply(context),
            Self::Chown(args) => args.apply(context),
        }
    }
}

/// The commands, each with the number of its line.
pub fn parse(bytes: &[u8]) -> Result<Vec<(usize, Line)>> {
    let text = decode(bytes).replace("\r\n", "\n").replace('\r', "\n");
    let mut command = Line::command();
    let mut lines = Vec::new();
    // DOS tools end a file with Ctrl-Z, and files that were joined have a mark in the middle.
    for (number, line) in (1..).zip(text.trim_end_matches('\x1a').lines()) {
        let parsed = parse_line(line.trim_start_matches('\u{feff}'), &mut command);
        let parsed = parsed.map_err(|cause| Failure::Failed(format!("line {number}: {cause}")))?;
        lines.extend(parsed.map(|line| (number, line)));
    }
    Ok(lines)
}

/// What is not valid becomes U+FFFD, which is refused with its line.
fn decode(bytes: &[u8]) -> String {
    let units = |width: usize, is_big: bool| {
        bytes.chunks(width).map(move |unit| match (unit.len() == width, is_big) {
            (false, _) => 0xFFFD,
            (_, true) => unit.iter().fold(0, |sum, &byte| sum << 8 | u32::from(byte)),
            (_, false) => unit.iter().rfold(0, |sum, &byte| sum << 8 | u32::from(byte)),
        })
    };
    let utf32 =
        |is_big| units(4, is_big).map(|it| char::from_u32(it).unwrap_or('\u{fffd}')).collect();
    let utf16 = |is_big| {
        String::from_utf16_lossy(&units(2, is_big).map(|it| it as u16).collect::<Vec<_>>())
    };
    // A script starts with a mark or with ASCII, so the first bytes tell.
    match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [1..=127, 0, 0, 0, ..] => utf32(false),
        [0, 0, 0xFE, 0xFF, ..] | [0, 0, 0, 1..=127, ..] => utf32(true),
        [0xFF, 0xFE, ..] | [1..=127, 0, ..] => utf16(false),
        [0xFE, 0xFF, ..] | [0, 1..=127, ..] => utf16(true),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    }
}

fn parse_line(
    line: &str,
    command: &mut clap::Command,
) -> std::result::Result<Option<Line>, String> {
    if line.contains('\0') {
        return Err("it is not text; the image comes first, then the script".into());
    }
    let words =
        shlex::split(line).ok_or("a quote is not closed, or the line ends with a backslash")?;
    let has = |characters: &[char]| words.iter().any(|word| word.contains(characters));
    if words.is_empty() {
        return Ok(None);
    } else if has(&['\u{fffd}']) {
        return Err("it is not text in UTF-8 or UTF-16; save the script as one of those".into());
    } else if let Some(trap) = trap(line) {
        return Err(trap.into());
    } else if has(&['“', '”', '„', '‘', '’', '\u{a0}', '\u{200b}']) && !line.contains(['"', '\''])
    {
        // A word processor puts these for plain quotes and spaces, and they would end up in names.
        return Err("it has a curly quote or a special space; use plain ones, or put the name in plain quotes".into());
    }
    let parsed = command
        .try_get_matches_from_mut(&words)
        .and_then(|matches| Line::from_arg_matches(&matches));
    parsed.map(Some).map_err(|error| {
        if command.find_subcommand(&words[0]).is_none() {
            return format!(
                "`{}` is not put, rm, mkdir, mv, ln, chmod or chown",
                Escaped::new(&words[0])
            );
        }
        let text = error.to_string();
        let cause: Vec<&str> =
            text.lines().take_while(|line| !line.is_empty()).map(str::trim).collect();
        format!("{}: {}", words[0], Escaped::new(cause.join(" ").trim_start_matches("error: ")))
    })
}

/// What stands outside quotes and would not do what its writer thinks.
fn trap(line: &str) -> Option<&'static str> {
    let (mut characters, mut quote) = (line.chars(), None);
    let mut starts_word = true;
    while let Some(character) = characters.next() {
        match (quote, character) {
            (None, '#') if starts_word => break,
            (None, '\\')
                if characters
                    .next()
                    .is_some_and(|it| it.is_alphanumeric() || "._-".contains(it)) =>
            {
                return Some(
                    "a backslash would be dropped here; write paths with /, or put the name in single quotes",
                );
            }
            (None, '*') => {
                return Some("`*` is not expanded; name each file, or put the name in quotes");
            }
            (None, '&' | '|' | ';' | '<' | '>')
                if starts_word || characters.clone().next().is_none_or(char::is_whitespace) =>
            {
                return Some(
                    "a script has no shell operators; give each command a line, or put the name in quotes",
                );
            }
            (Some('"'), '\\') => _ = characters.next(),
            (None, '"' | '\'') => quote = Some(character),
            (Some(open), _) if open == character => quote = None,
            _ => {}
        }
        starts_word = character.is_whitespace();
    }
    None
}
