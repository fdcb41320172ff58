//! Archives: zip, tar and 7z.
//!
//! Each format only lists its members. [`images`] then finds the disks among them, and the members
//! of one directory serve as the [`Folder`](super::Folder) in which a container finds its other files.

mod folder;
pub(super) mod images;
#[cfg(feature = "7z")]
pub(super) mod seven_zip;
#[cfg(feature = "tar")]
pub(super) mod tar;
#[cfg(feature = "zip")]
pub(super) mod zip;

use std::collections::BTreeMap;
use std::sync::Arc;

use super::joined::Joined;
use super::stream::Unpacked;
use crate::device::{Device, Window};
use crate::limits::ARCHIVE_MEMBERS;
use crate::{Error, Escaped, Result};

#[cfg(feature = "zip")]
pub(super) use zip::is_piece as is_zip_piece;

#[cfg(not(feature = "zip"))]
pub(super) fn is_zip_piece(_: &super::Location) -> bool {
    false
}

type Unpack = Box<dyn Fn() -> Result<Unpacked> + Send + Sync>;

/// A regular file of an archive.
struct Member {
    unpack: Unpack,
    /// Whether its bytes lie in the archive in one piece, as they are.
    is_verbatim: bool,
}

/// The regular files of an archive.
#[derive(Default)]
pub(super) struct Listing {
    /// By their paths, which are relative, printable and unique.
    members: BTreeMap<String, Member>,
    /// Why members may be missing.
    warnings: Vec<Error>,
}

impl Listing {
    fn add(&mut self, stored_path: &[u8], member: Member) -> Result<()> {
        check_count(self.members.len().saturating_add(1))?;
        let mut path = safe_path(stored_path);
        // An archive can hold several versions of a file, and none may hide another.
        while self.members.contains_key(&path) {
            path = format!("{path}~{}", self.members.len());
        }
        self.members.insert(path, member);
        Ok(())
    }
}

fn check_count(members: usize) -> Result<()> {
    if members > ARCHIVE_MEMBERS {
        fail!(LimitExceeded, "it has more than {ARCHIVE_MEMBERS} members");
    }
    Ok(())
}

/// A member's path becomes that of a folder in the output, so it must not lead anywhere else.
fn safe_path(stored: &[u8]) -> String {
    const MOST_BYTES: usize = 1024;
    let (_, kept) = stored.split_at(stored.len().saturating_sub(MOST_BYTES));
    let names =
        kept.split(|byte| b"/\\".contains(byte)).filter(|name| !matches!(*name, b"" | b"."));
    let printable = |name: &[u8]| match name {
        b".." => "__".to_owned(),
        _ => Escaped::new(name).to_string().replace('\\', "%"),
    };
    let names: Vec<String> = names.map(printable).collect();
    if names.is_empty() { "_".into() } else { names.join("/") }
}

/// A range of an archive, or what is there of it, with offsets that count from its own start.
fn part(archive: &Arc<dyn Device>, start: u64, len: u64) -> Result<Arc<dyn Device>> {
    let window = Window::new(Arc::clone(archive), start, len);
    let mut part = Joined::new();
    part.push(window.size(), window)?;
    Ok(Arc::new(part))
}

#[cfg(test)]
mod tests {
    use super::safe_path;

    #[test]
    fn a_path_stays_below_the_destination() {
        assert_eq!(safe_path(b"/a/../.\\b//c.img"), "a/__/b/c.img");
        assert_eq!(safe_path(b"./"), "_");
        assert!(!safe_path(b"a\0\x1b\xff").contains(['\0', '\x1b', '\\']));
    }
}
