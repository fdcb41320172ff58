//! How the files of an image refer to each other.

use std::sync::Arc;

use super::format::Format;
use super::formats::FORMATS;
use super::vhd;
use crate::Result;
use crate::device::Device;

/// What a file says about itself and about other files.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Links {
    /// The files that hold its disk as plain bytes.
    pub flat_extents: Vec<String>,
    /// As 32 hexadecimal digits in lower case.
    pub uuid: Option<String>,
    pub parent: ParentLink,
}

/// What an overlay records about its parent. It is empty if there is no parent.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct ParentLink {
    /// The paths that the parent had on the machine that made the overlay, best first.
    pub paths: Vec<String>,
    /// The parent has one of these UUIDs.
    pub uuids: Vec<String>,
}

impl Links {
    pub fn read(file: Arc<dyn Device>) -> Result<Self> {
        let read = match Format::read(&file, FORMATS)? {
            Some(format) => format.read_links,
            None if vhd::fixed_size(&file).is_some() => Some(vhd::links as _),
            None => None,
        };
        read.map_or_else(|| Ok(Self::default()), |read| read(file))
    }
}

/// The last component of a Unix or Windows path.
pub(super) fn file_name(path: &str) -> &str {
    path.rsplit(['/', '\\']).next().unwrap_or(path)
}

/// The digits of a UUID whose first three fields are stored in little-endian order. A UUID of zeros
/// stands for none.
pub(super) fn stored_uuid(stored: [u8; 16]) -> Option<String> {
    let [a, b, c, d, e, f, g, h, rest @ ..] = stored;
    let ordered = [d, c, b, a, f, e, h, g].into_iter().chain(rest);
    written_uuid(&ordered.map(|byte| format!("{byte:02x}")).collect::<String>())
}

/// The digits of a UUID that is written as text, with or without braces and dashes.
pub(super) fn written_uuid(text: &str) -> Option<String> {
    let digits = text.replace(|c: char| !c.is_ascii_alphanumeric(), "");
    Some(digits.to_ascii_lowercase()).filter(|digits| digits.contains(|c| c != '0'))
}

/// UTF-16 text up to its first NUL. `unit` decodes two bytes in the format's byte order.
pub(super) fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (pairs, _odd_byte) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit).take_while(|&unit| unit != 0).collect();
    String::from_utf16_lossy(&units)
}
