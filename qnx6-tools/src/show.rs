//! Values as text for people.

use std::io::{self, Write};
use std::ops::Range;

use qnx6_core::{Escaped, Superblock, Timestamp};

pub fn time(time: Timestamp) -> String {
    let time = jiff::Timestamp::from_second(time.get().into()).unwrap_or_default();
    time.strftime("%Y-%m-%d %H:%M:%S").to_string()
}

pub fn size(bytes: u64) -> String {
    indicatif::BinaryBytes(bytes).to_string()
}

pub fn hex(bytes: &[u8]) -> String {
    let digit = |nibble: u8| char::from(b"0123456789abcdef"[usize::from(nibble)]);
    let mut text = String::with_capacity(2 * bytes.len());
    bytes.iter().for_each(|byte| text.extend([digit(byte >> 4), digit(byte & 15)]));
    text
}

/// A path as part of a URL.
pub fn url_path(path: &[u8]) -> String {
    let encode = |&byte: &u8| match byte.is_ascii_alphanumeric() || b"/-._".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    path.iter().map(encode).collect()
}

pub fn uuid(superblock: &Superblock) -> Option<String> {
    superblock.uuid().map(|bytes| uuid::Uuid::from_bytes(bytes).to_string())
}

/// The label in quotes, or the UUID.
pub fn identity(superblock: &Superblock) -> String {
    if superblock.is_inferred() {
        return "inferred".into();
    }
    uuid(superblock)
        .unwrap_or_else(|| format!("\"{}\"", Escaped::new(superblock.label().unwrap_or_default())))
}

/// Byte ranges with their last byte, as in `0-511, 1024-2047`.
pub fn ranges(ranges: &[Range<u64>]) -> String {
    const SHOWN: usize = 16;
    let mut list: Vec<String> = ranges
        .iter()
        .take(SHOWN)
        .map(|range| {
            format!("{}-{}", range.start, range.clone().next_back().unwrap_or(range.start))
        })
        .collect();
    list.extend((ranges.len() > SHOWN).then(|| format!("and {} more", ranges.len() - SHOWN)));
    list.join(", ")
}

/// Prints rows with their columns lined up. A row's last cell does not widen its column.
pub fn table(out: &mut dyn Write, rows: &[Vec<String>]) -> io::Result<()> {
    let width = |column: usize| {
        rows.iter()
            .filter(|row| column + 1 < row.len())
            .map(|row| row[column].chars().count())
            .max()
    };
    let widths: Vec<usize> = (0..).map_while(width).collect();
    rows.iter().try_for_each(|row| {
        let cells = row
            .iter()
            .zip(widths.iter().chain([&0]))
            .map(|(cell, &width)| format!("{cell:width$}  "));
        writeln!(out, "{}", cells.collect::<String>().trim_end())
    })
}
