//! The sections in which an acquisition records its case, its examiner and its notes.

use std::io::Read;

use super::super::stored;
use crate::device::Device;
use crate::span::Span;

/// More than any header takes, packed or not.
const MAX_BYTES: u64 = 64 << 10;

/// The keys of the fields that are kept, and their names.
const FIELDS: [(&str, &str); 6] = [
    ("c", "case_number"),
    ("n", "evidence_number"),
    ("a", "description"),
    ("e", "examiner"),
    ("t", "notes"),
    ("av", "software_version"),
];

/// The fields of a section of the kind `header`, or `header2`, which is UTF-16. Its third line has
/// the keys, and its fourth their values. `None` if it is damaged.
pub(super) fn read(
    file: &dyn Device,
    kind: &[u8],
    body: Span,
) -> Option<Vec<(&'static str, String)>> {
    let packed = stored::bytes(file, body.start(), body.first(MAX_BYTES).len()).ok()?;
    let mut bytes = Vec::new();
    flate2::read::ZlibDecoder::new(&packed[..]).take(MAX_BYTES).read_to_end(&mut bytes).ok()?;
    let text = if kind == b"header2" {
        let unit =
            if bytes.starts_with(&[0xFE, 0xFF]) { u16::from_be_bytes } else { u16::from_le_bytes };
        String::from_utf16_lossy(
            &bytes.as_chunks().0.iter().map(|&pair| unit(pair)).collect::<Vec<_>>(),
        )
    } else {
        String::from_utf8_lossy(&bytes).into()
    };
    let mut lines = text.lines().skip(2).map(|line| line.split('\t'));
    let pairs: Vec<(&str, &str)> = lines.next()?.zip(lines.next()?).collect();
    let field = |(key, name)| {
        let (_, value) =
            pairs.iter().find(|(own, value)| *own == key && !value.trim().is_empty())?;
        Some((name, (*value).to_owned()))
    };
    Some(FIELDS.into_iter().filter_map(field).collect())
}
