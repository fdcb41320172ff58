//! The text that lists a VMDK's extents and names its parent.
//!
//! A line that looks like an extent is understood or refused, never skipped: skipping it would
//! move all that follows.

use encoding_rs::Encoding;

use super::super::links::{ParentLink, written_uuid};
use super::super::stored::{self, cannot_read};
use crate::bytes::until_nul;
use crate::device::Device;
use crate::span::Span;
use crate::{Escaped, Result};

const MAX_BYTES: u64 = 1 << 20;
const NO_PARENT: &str = "ffffffff";

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Descriptor {
    pub extents: Vec<Extent>,
    /// Changes when the disk is written, which shows a child that it is stale.
    pub id: Option<String>,
    /// The parent's `id` when this disk was made. `None` if there is no parent.
    pub parent_id: Option<String>,
    pub parent_name: Option<String>,
    /// VirtualBox links a snapshot to its parent by these alone.
    pub uuid: Option<String>,
    pub parent_uuid: Option<String>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Extent {
    pub access: Access,
    pub size: u64,
    pub storage: Storage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Access {
    ReadWrite,
    ReadOnly,
    None,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Storage {
    Zeros,
    Flat { name: String, span: Span },
    Sparse { name: String },
    Other { kind: String },
}

/// The bytes in a number of sectors.
pub(super) fn bytes(sectors: impl Into<u64>) -> Result<u64> {
    let sectors = sectors.into();
    sectors.checked_mul(512).ok_or_else(|| error!(Corrupt, "it claims {sectors} sectors"))
}

pub(super) fn text(file: &dyn Device, offset: u64, len: u64) -> Result<String> {
    if len > MAX_BYTES {
        fail!(LimitExceeded, "its descriptor claims {len} bytes");
    }
    let raw = stored::bytes(file, offset, len).map_err(cannot_read("its descriptor"))?;
    Ok(decode(until_nul(&raw)))
}

/// Decodes a descriptor as its `encoding` setting says, or else as UTF-8.
fn decode(raw: &[u8]) -> String {
    let as_utf8 = String::from_utf8_lossy(raw);
    let mut settings = as_utf8.lines().filter_map(|line| line.split_once('='));
    let label = settings.find(|(key, _)| key.trim().eq_ignore_ascii_case("encoding"));
    let encoding = label.and_then(|(_, label)| {
        // VMware has its own name for the Korean code page.
        let label = label.trim().trim_matches('"').replace("windows-949-2000", "windows-949");
        Encoding::for_label(label.as_bytes()).filter(|encoding| encoding.is_ascii_compatible())
    });
    match encoding {
        // Text in a single-byte encoding is hardly ever valid UTF-8 by chance. An editor that saves
        // UTF-8 does leave the setting as it was.
        Some(encoding) if !(encoding.is_single_byte() && str::from_utf8(raw).is_ok()) => {
            encoding.decode(raw).0.into_owned()
        }
        _ => as_utf8.into_owned(),
    }
}

impl Descriptor {
    pub fn read(file: &dyn Device, offset: u64, len: u64) -> Result<Self> {
        Self::parse(&text(file, offset, len)?)
    }

    pub fn parse(text: &str) -> Result<Self> {
        let mut descriptor = Self::default();
        for line in text.lines().map(str::trim).filter(|line| !line.starts_with('#')) {
            let setting = line.split_once('=').filter(|(key, _)| !key.contains('"'));
            if let Some((key, value)) = setting {
                descriptor.set(key.trim(), value.trim().trim_matches('"'));
            } else if Extent::is_meant(line) {
                descriptor.extents.push(Extent::parse(line)?);
            }
        }
        Ok(descriptor)
    }

    fn set(&mut self, key: &str, value: &str) {
        // Some tools write leading zeros and some do not.
        let id = || value.trim_start_matches('0').to_ascii_lowercase();
        match key.to_ascii_lowercase().as_str() {
            "ddb.uuid.image" => self.uuid = written_uuid(value),
            "ddb.uuid.parent" => self.parent_uuid = written_uuid(value),
            "cid" => self.id = Some(id()),
            "parentcid" => self.parent_id = Some(id()).filter(|id| id != NO_PARENT),
            "parentfilenamehint" if !value.is_empty() => self.parent_name = Some(value.to_owned()),
            _ => {}
        }
    }

    pub fn parent_link(&self) -> ParentLink {
        let [paths, uuids] =
            [&self.parent_name, &self.parent_uuid].map(|link| link.iter().cloned().collect());
        ParentLink { paths, uuids }
    }

    pub fn has_parent(&self) -> bool {
        self.parent_id.is_some() || self.parent_name.is_some() || self.parent_uuid.is_some()
    }
}

impl Access {
    fn parse(word: &str) -> Option<Self> {
        match word {
            "RW" => Some(Self::ReadWrite),
            "RDONLY" => Some(Self::ReadOnly),
            "NOACCESS" => Some(Self::None),
            _ => None,
        }
    }
}

impl Extent {
    /// Whether a line that is no setting has any of the marks of an extent.
    fn is_meant(line: &str) -> bool {
        let is_keyword = |word| word == "ZERO" || Access::parse(word).is_some();
        line.contains('"') || line.split_whitespace().any(is_keyword)
    }

    /// Parses a line such as `RW 4192256 FLAT "disk-f001.vmdk" 0`.
    fn parse(line: &str) -> Result<Self> {
        let malformed =
            || error!(Corrupt, "cannot make sense of the extent `{}`", Escaped::new(line));
        let sectors = |word: &str| bytes(word.parse::<u64>().map_err(|_no_number| malformed())?);
        let (head, quoted) = line.split_once('"').unwrap_or((line, ""));
        let words: Vec<&str> = head.split_whitespace().collect();
        let [access, size, kind, ..] = words[..] else { return Err(malformed()) };
        let access = Access::parse(access).ok_or_else(malformed)?;
        let size = sectors(size)?;
        let storage = match (kind, quoted.split_once('"')) {
            ("ZERO", _) => Storage::Zeros,
            ("FLAT" | "VMFS", Some((name, tail))) => {
                let start = tail.split_whitespace().next().map_or(Ok(0), sectors)?;
                let span = Span::new(start, size).ok_or_else(malformed)?;
                Storage::Flat { name: name.to_owned(), span }
            }
            ("SPARSE", Some((name, _))) => Storage::Sparse { name: name.to_owned() },
            (_, None) if access != Access::None => return Err(malformed()),
            _ => Storage::Other { kind: kind.to_owned() },
        };
        Ok(Self { access, size, storage })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_extent_has_a_name_and_a_start() {
        let descriptor = Descriptor::parse("# \"note\"\r\nRW 2 FLAT \"a = b\" 1\r\n").unwrap();
        let storage = Storage::Flat { name: "a = b".into(), span: Span::between(512, 1536) };
        assert_eq!(descriptor.extents, [Extent { access: Access::ReadWrite, size: 1024, storage }]);
    }

    #[test]
    fn a_damaged_extent_is_not_skipped() {
        let huge = "RW 36028797018963968 ZERO";
        for line in ["RX 2 FLAT \"a\" 0", "RX 2 ZERO", "RW x ZERO", "RW 2 FLAT", "RW", huge] {
            assert!(Descriptor::parse(line).is_err(), "{line}");
        }
    }

    #[test]
    fn names_are_decoded_as_the_descriptor_says() {
        for (label, stored, name) in [
            ("windows-1252", &b"\xe9\x80"[..], "é€"),
            ("windows-1252", "é€".as_bytes(), "é€"),
            ("Shift_JIS", b"\x95\x5c", "表"),
            ("GBK", b"\xc2\xa5", "楼"),
            ("windows-949-2000", b"\xb0\xa1", "가"),
            ("UTF-8", "é".as_bytes(), "é"),
        ] {
            let raw = [format!("encoding=\"{label}\"\r\n").as_bytes(), stored].concat();
            assert_eq!(decode(&raw).lines().last(), Some(name), "{label}");
        }
    }

    #[test]
    fn ids_compare_by_value() {
        let descriptor = Descriptor::parse("CID=00ABCDEF\nparentCID = abcdef").unwrap();
        assert_eq!(descriptor.id, descriptor.parent_id);
        assert!(!Descriptor::parse("parentCID=FFFFFFFF").unwrap().has_parent());
    }
}
