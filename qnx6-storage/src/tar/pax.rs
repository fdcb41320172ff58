//! The records of a pax header, which override the fields of the member that follows.

use std::collections::BTreeSet;
use std::io;

use crate::Property;
use crate::span::Span;

#[derive(Clone, Debug, Default)]
pub struct Overrides {
    pub path: Option<Vec<u8>>,
    pub target: Option<Vec<u8>>,
    pub size: Option<u64>,
    pub uid: Option<u64>,
    pub gid: Option<u64>,
    pub modified: Option<i64>,
    pub accessed: Option<i64>,
    pub extras: BTreeSet<Property>,
    /// The true name and size of a sparse file. Its header has those of what is stored.
    pub sparse_path: Option<Vec<u8>>,
    pub sparse_size: Option<u64>,
    /// Offsets and lengths in turn, in versions 0.0 and 0.1 of the sparse format.
    pub sparse_map: Vec<u64>,
    /// From version 1.0 on, the map comes before the content.
    pub sparse_version: Option<u64>,
}

pub fn malformed(cause: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

pub fn decimal<T: std::str::FromStr>(text: &[u8]) -> io::Result<T> {
    match str::from_utf8(text).map(str::parse) {
        Ok(Ok(number)) => Ok(number),
        _ => Err(malformed("a number in an extended header is not valid")),
    }
}

fn split_once(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let mut parts = bytes.splitn(2, |&byte| byte == separator);
    parts.next().zip(parts.next())
}

/// QNX6 has no fractions of a second.
fn seconds(text: &[u8]) -> io::Result<i64> {
    decimal(split_once(text, b'.').map_or(text, |(whole, _)| whole))
}

impl Overrides {
    /// Takes in records of the form `LENGTH KEY=VALUE\n`. A value may hold any byte.
    pub fn read(&mut self, mut records: &[u8]) -> io::Result<()> {
        while records.first().is_some_and(|&byte| byte != 0) {
            let bad = || malformed("a record of an extended header is not valid");
            let (len, _) = split_once(records, b' ').ok_or_else(bad)?;
            let (record, rest) = records.split_at_checked(decimal(len)?).ok_or_else(bad)?;
            let line = record.strip_suffix(b"\n").ok_or_else(bad)?;
            let (_, assignment) = split_once(line, b' ').ok_or_else(bad)?;
            let (key, value) = split_once(assignment, b'=').ok_or_else(bad)?;
            self.set(key, value)?;
            records = rest;
        }
        Ok(())
    }

    fn set(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        // An empty value takes back an earlier one.
        let given = Some(value).filter(|value| !value.is_empty());
        let number = || given.map(decimal).transpose();
        match key {
            b"path" => self.path = given.map(Vec::from),
            b"linkpath" => self.target = given.map(Vec::from),
            b"size" => self.size = number()?,
            b"uid" => self.uid = number()?,
            b"gid" => self.gid = number()?,
            b"mtime" => self.modified = given.map(seconds).transpose()?,
            b"atime" => self.accessed = given.map(seconds).transpose()?,
            b"GNU.sparse.name" => self.sparse_path = given.map(Vec::from),
            b"GNU.sparse.size" | b"GNU.sparse.realsize" => self.sparse_size = number()?,
            b"GNU.sparse.major" => self.sparse_version = number()?,
            b"GNU.sparse.offset" | b"GNU.sparse.numbytes" | b"GNU.sparse.map" => {
                for text in given.iter().flat_map(|list| list.split(|&byte| byte == b',')) {
                    self.sparse_map.push(decimal(text)?);
                }
            }
            _ => self.extras.extend(extra(key, value)),
        }
        Ok(())
    }
}

fn extra(key: &[u8], value: &[u8]) -> Option<Property> {
    let starts = |prefix: &str| key.starts_with(prefix.as_bytes());
    if starts("SCHILY.acl.") {
        // Three entries for access only repeat the mode.
        let entries = value.split(|byte| b",\n".contains(byte)).filter(|entry| !entry.is_empty());
        let in_mode = if key.ends_with(b"access") { 3 } else { 0 };
        (entries.count() > in_mode).then_some(Property::AccessLists)
    } else if starts("SCHILY.xattr.") || starts("LIBARCHIVE.xattr.") || starts("RHT.security.") {
        Some(Property::ExtendedAttributes)
    } else {
        (key == b"SCHILY.fflags").then_some(Property::Flags)
    }
}

/// The stored ranges of a file of `size` bytes, from offsets and lengths in turn.
pub fn regions(map: &[u64], size: u64) -> io::Result<Vec<Span>> {
    let bad = || malformed("the map of a sparse file is not valid");
    let (pairs, []) = map.as_chunks() else { return Err(bad()) };
    let mut regions: Vec<Span> = Vec::new();
    for &[offset, len] in pairs.iter().filter(|[_, len]| *len > 0) {
        let region = Span::inside(size, offset, len).map_err(|_| bad())?;
        if regions.last().is_some_and(|last| last.end() > offset) {
            return Err(bad());
        }
        regions.push(region);
    }
    Ok(regions)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(records: &[u8]) -> io::Result<Overrides> {
        let mut overrides = Overrides::default();
        overrides.read(records).map(|()| overrides)
    }

    #[test]
    fn a_value_may_hold_line_ends() {
        let overrides = read(b"14 path=a\nb=c\n14 mtime=-1.5\n").unwrap();
        assert_eq!(overrides.path.unwrap(), b"a\nb=c");
        assert_eq!(overrides.modified, Some(-1));
    }

    #[test]
    fn a_wrong_length_or_number_is_an_error() {
        for records in [&b"0 a=b\n"[..], b"99 a=b\n", b"5 a=b\n", b"8 uid=x\n", b"a=b\n"] {
            assert!(read(records).is_err(), "{}", records.escape_ascii());
        }
    }

    #[test]
    fn a_list_that_repeats_the_mode_is_no_loss() {
        let plain = b"user::rw-\ngroup::r--\nother::r--\n";
        assert_eq!(extra(b"SCHILY.acl.access", plain), None);
        assert_eq!(extra(b"SCHILY.acl.default", plain), Some(Property::AccessLists));
    }

    #[test]
    fn regions_lie_in_order_within_the_file() {
        assert_eq!(regions(&[2, 3, 9, 0], 9).unwrap(), [Span::between(2, 5)]);
        for map in [&[2, 8][..], &[4, 2, 5, 1], &[1], &[u64::MAX, 2]] {
            assert!(regions(map, 9).is_err(), "{map:?}");
        }
    }
}
