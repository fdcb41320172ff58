//! Splits a line into words as a shell does, and refuses whatever a shell would do beyond that.

use std::iter::Peekable;
use std::str::Chars;

use qnx6_core::Escaped;

const NOT_CLOSED: &str = "a quote is not closed, or the line ends with a backslash";
const ON_PURPOSE: &str = "put the name in single quotes";

/// The strongest kind of quoting that any part of a word has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Quoting {
    #[default]
    None,
    Quotes,
    /// `$'…'`, in which a backslash is written twice.
    Explicit,
}

#[derive(Debug, Default)]
pub struct Word {
    pub text: String,
    pub quoting: Quoting,
}

type Rest<'a> = Peekable<Chars<'a>>;

pub fn split(line: &str) -> Result<Vec<Word>, String> {
    let mut rest = line.chars().peekable();
    let mut words = Vec::new();
    loop {
        while rest.next_if(is_blank).is_some() {}
        if rest.peek().is_none_or(|&next| next == '#') {
            return Ok(words);
        }
        let word = word(&mut rest)?;
        if word.text.contains('\u{fffd}') {
            return Err("it is not text in UTF-8 or UTF-16; save the script as one of those".into());
        }
        words.push(word);
    }
}

fn is_blank(character: &char) -> bool {
    matches!(character, ' ' | '\t')
}

fn word(rest: &mut Rest<'_>) -> Result<Word, String> {
    let mut word = Word::default();
    while let Some(character) = rest.next_if(|next| !is_blank(next)) {
        let quoting = match character {
            '\'' => quoted(rest, '\'', &mut word.text, |character, _| Ok(character))?,
            '"' => quoted(rest, '"', &mut word.text, in_double_quotes)?,
            '$' if rest.next_if_eq(&'\'').is_some() => {
                quoted(rest, '\'', &mut word.text, in_explicit_quotes)?;
                Quoting::Explicit
            }
            '\\' => {
                word.text.push(escaped(rest)?);
                Quoting::Quotes
            }
            _ => {
                check_bare(character, &word, rest)?;
                word.text.push(character);
                Quoting::None
            }
        };
        word.quoting = word.quoting.max(quoting);
    }
    Ok(word)
}

fn quoted(
    rest: &mut Rest<'_>,
    end: char,
    text: &mut String,
    meaning: fn(char, &mut Rest<'_>) -> Result<char, String>,
) -> Result<Quoting, String> {
    loop {
        match rest.next().ok_or(NOT_CLOSED)? {
            character if character == end => return Ok(Quoting::Quotes),
            character => text.push(meaning(character, rest)?),
        }
    }
}

fn in_double_quotes(character: char, rest: &mut Rest<'_>) -> Result<char, String> {
    match character {
        '\\' => Ok(rest.next_if(|next| "\\\"$`".contains(*next)).unwrap_or('\\')),
        // On Windows, that is how a pattern is written.
        '*' | '?' => Err(format!("`{character}` is not expanded; name each file, or {ON_PURPOSE}")),
        _ => check_variable(character, rest).map(|()| character),
    }
}

fn in_explicit_quotes(character: char, rest: &mut Rest<'_>) -> Result<char, String> {
    match character {
        '\\' => (rest.next_if(|next| "\\'".contains(*next)))
            .ok_or_else(|| r"in $'…', a backslash comes only before \ or '".into()),
        _ => Ok(character),
    }
}

fn escaped(rest: &mut Rest<'_>) -> Result<char, String> {
    match rest.next().ok_or(NOT_CLOSED)? {
        next if next.is_alphanumeric() || "._-/".contains(next) => {
            Err("a backslash would be dropped here; write paths with /".into())
        }
        next => Ok(next),
    }
}

/// `$NAME`, `${NAME}`, `$(command)`, a backquote, and Windows' `%NAME%`.
fn check_variable(character: char, rest: &Rest<'_>) -> Result<(), String> {
    let is_in_name = |next: &char| next.is_ascii_alphanumeric() || *next == '_';
    let mut ahead = rest.clone();
    let is_expanded = match (character, ahead.next()) {
        ('`', _) => true,
        ('$', Some(next)) => is_in_name(&next) || "{(@*?$".contains(next),
        ('%', Some('~')) => true,
        ('%', Some('0'..='9')) => !ahead.peek().is_some_and(char::is_ascii_hexdigit),
        // `%20` and `%C3%A4` come from addresses, and are names.
        ('%', Some(next)) if next.is_ascii_alphabetic() => {
            let name: String = std::iter::from_fn(|| ahead.next_if(is_in_name)).collect();
            let is_byte = next.is_ascii_hexdigit()
                && name.starts_with(|c: char| c.is_ascii_hexdigit())
                && format!("{next}{name}") != "CD";
            !is_byte && ahead.next() == Some('%')
        }
        _ => false,
    };
    if is_expanded {
        return Err(format!(
            "variables and commands are not expanded; write it out, or {ON_PURPOSE}"
        ));
    }
    Ok(())
}

/// Checks a character outside quotes, which continues `word`.
fn check_bare(character: char, word: &Word, rest: &Rest<'_>) -> Result<(), String> {
    check_variable(character, rest)?;
    let starts_word = word.text.is_empty() && word.quoting == Quoting::None;
    let tail = || rest.clone().take_while(|next| !is_blank(next)).collect::<String>();
    let is_list = |tail: &str| {
        tail.split_once('}').is_some_and(|(inner, _)| inner.contains(',') || inner.contains(".."))
    };
    let starts_command = |tail: &str| super::mistakes::COMMANDS.contains(&tail);
    let pattern =
        || format!("`{character}` is not expanded; name each file, or put the name in quotes");
    let operator =
        "a script has no shell operators; give each command a line, or put the name in quotes";
    Err(match character {
        '*' | '?' => pattern(),
        '[' if tail().contains(']') => pattern(),
        '{' if is_list(&tail()) => pattern(),
        '~' if starts_word => pattern(),
        '!' | '@' | '+' if tail().starts_with('(') => pattern(),
        '-' if starts_word && tail().is_empty() => {
            "a `-` stands alone; join it to its option, or put the name in quotes".into()
        }
        '|' | ';' | '<' | '>' => operator.into(),
        '&' if starts_word || tail().is_empty() || tail().starts_with('&') => operator.into(),
        '&' if starts_command(&tail()) => operator.into(),
        '^' if starts_word && tail().is_empty() => operator.into(),
        ',' if tail().is_empty() => {
            "names are separated by spaces, not commas; or put the name in quotes".into()
        }
        '\u{2010}'..='\u{2015}' | '\u{2212}' | '\u{fe58}' | '\u{fe63}' | '\u{ff0d}'
            if starts_word =>
        {
            format!(
                "`{character}` is a dash, and an option starts with a plain `-`; or put the name in quotes"
            )
        }
        _ if is_look_alike(character) => format!(
            "it has U+{:04X}, a curly quote, a special space or the like; use plain ones, or put the name in plain quotes",
            u32::from(character)
        ),
        _ => return Ok(()),
    })
}

/// What word processors and input methods put for quotes, slashes and spaces, or what is invisible.
fn is_look_alike(character: char) -> bool {
    character.is_whitespace()
        || Escaped::hides(character)
        || "“”„‟‘’‚‛«»‹›′″´＂＇／∕⁄＼\u{ad}\u{2060}".contains(character)
}

#[cfg(test)]
mod tests {
    fn texts(line: &str) -> Vec<String> {
        super::split(line).unwrap().into_iter().map(|word| word.text).collect()
    }

    #[test]
    fn quotes_and_comments_work_as_in_a_shell() {
        assert_eq!(
            texts(r#" a"b c"'d"'	e\ f g#h "\"\$\x" '' # i 'j"#),
            ["ab cd\"", "e f", "g#h", r#""$\x"#, ""]
        );
        assert_eq!(texts(r"$'a\\b\'c'"), [r"a\b'c"]);
    }

    #[test]
    fn what_no_shell_would_touch_is_a_name() {
        let line = "R&B a~1 50% M%C3%A4rz%20x a$ {1-2} (1) a–b u+x,g-w [";
        assert_eq!(texts(line).join(" "), line);
    }
}
