//! Tables that a spreadsheet opens correctly, and in which no text from an image becomes a formula.

use std::io::{self, Write};

use qnx6_core::{Escaped, Metadata, Timestamp};

use crate::console::{Stdout, stdout};
use crate::show;

/// The columns that [`Csv::metadata`] fills.
pub const METADATA: [&str; 11] =
    ["inode", "type", "mode", "size", "links", "uid", "gid", "btime", "mtime", "atime", "ctime"];

/// CSV as in RFC 4180, on standard output.
pub struct Csv {
    out: Stdout,
    is_row_open: bool,
}

impl Csv {
    /// Starts with a byte order mark, without which Excel does not take the file for UTF-8.
    pub fn new(columns: &[&[&str]]) -> io::Result<Self> {
        let mut out = stdout();
        write!(out, "\u{feff}{}\r\n", columns.concat().join(","))?;
        Ok(Self { out, is_row_open: false })
    }

    /// A number or a word of the program's own, which needs no quotes. `None` leaves the cell empty.
    pub fn plain(&mut self, value: Option<impl std::fmt::Display>) -> io::Result<()> {
        if std::mem::replace(&mut self.is_row_open, true) {
            self.out.write_all(b",")?;
        }
        value.map_or(Ok(()), |value| write!(self.out, "{value}"))
    }

    /// Bytes from an image.
    pub fn name(&mut self, bytes: Option<&[u8]>) -> io::Result<()> {
        self.text(&Escaped::new(bytes.unwrap_or_default()).to_string())
    }

    /// Text that is already escaped, and so has no control characters.
    pub fn text(&mut self, text: &str) -> io::Result<()> {
        self.plain((!text.is_empty()).then(|| quoted(text)))
    }

    pub fn time(&mut self, time: Option<Timestamp>) -> io::Result<()> {
        self.plain(time.map(show::time))
    }

    pub fn metadata(&mut self, file: Option<&Metadata>) -> io::Result<()> {
        let Some(file) = file else { return self.skip(METADATA.len()) };
        self.plain(Some(file.inode()))?;
        self.plain(Some(file.file_type()))?;
        self.text(&file.mode_string())?;
        let numbers = [file.len(), file.links().into(), file.uid().into(), file.gid().into()];
        numbers.into_iter().try_for_each(|number| self.plain(Some(number)))?;
        let times = [file.created(), file.modified(), file.accessed(), file.changed()];
        times.into_iter().try_for_each(|time| self.time(Some(time)))
    }

    pub fn skip(&mut self, cells: usize) -> io::Result<()> {
        (0..cells).try_for_each(|_| self.text(""))
    }

    pub fn end_row(&mut self) -> io::Result<()> {
        self.is_row_open = false;
        self.out.write_all(b"\r\n")
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.out.flush()
    }
}

/// An apostrophe keeps a cell as text where it could be taken for a formula, a number or a date.
///
/// Where a spreadsheet is set to split at semicolons it ignores our quotes, so a formula after a
/// semicolon gets one too.
fn quoted(text: &str) -> String {
    let mut cell = String::from('"');
    for (index, part) in text.split(';').enumerate() {
        let first = part.trim_start_matches(|c: char| c.is_whitespace() || c == '"').chars().next();
        let is_formula = first.is_some_and(|first| "=+-@＝＋－＠".contains(first));
        let is_converted =
            first.is_some_and(|first| first.is_ascii_digit() || "'.(".contains(first));
        if index > 0 {
            cell.push(';');
        }
        if is_formula || (index == 0 && is_converted) {
            cell.push('\'');
        }
        cell.push_str(&part.replace('"', "\"\""));
    }
    cell + "\""
}

#[cfg(test)]
mod tests {
    use super::quoted;

    #[test]
    fn only_text_that_a_spreadsheet_would_interpret_gets_an_apostrophe() {
        assert_eq!(quoted("/a,\"b\";c"), "\"/a,\"\"b\"\";c\"");
        assert_eq!(quoted("=1+1"), "\"'=1+1\"");
        assert_eq!(quoted(" @SUM(A1)"), "\"' @SUM(A1)\"");
        assert_eq!(quoted("/x;=cmd"), "\"/x;'=cmd\"");
        assert_eq!(quoted("0171234"), "\"'0171234\"");
    }
}
