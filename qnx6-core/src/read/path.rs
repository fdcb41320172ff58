//! Resolves paths. Symbolic links never lead out of the volume: `/` is its root, and so is `/..`.

use super::View;
use crate::format::{FileType, Inode, InodeNumber};
use crate::{Result, limits};

/// Whether to follow a symbolic link in the last component.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Follow {
    Yes,
    No,
}

/// Where a path led.
#[derive(Debug)]
pub(crate) struct Resolved {
    pub number: InodeNumber,
    pub inode: Inode,
    /// The real way there from the root, without the root.
    pub steps: Vec<(Vec<u8>, InodeNumber)>,
}

impl Resolved {
    /// The path from the root, with no links, `.` or `..`.
    pub fn path(&self) -> Vec<u8> {
        self.steps.iter().fold(b"/".to_vec(), |path, (name, _)| join(&path, name))
    }
}

pub(crate) fn join(dir: &[u8], name: &[u8]) -> Vec<u8> {
    [dir.strip_suffix(b"/").unwrap_or(dir), b"/", name].concat()
}

/// Splits off the last component, ignoring slashes after it.
pub(crate) fn split(mut path: &[u8]) -> (&[u8], &[u8]) {
    while let Some(shorter) = path.strip_suffix(b"/") {
        path = shorter;
    }
    let start = path.iter().rposition(|&byte| byte == b'/').map_or(0, |it| it.saturating_add(1));
    path.split_at(start)
}

/// The components in reverse, to be taken from the end. A final slash demands a directory.
fn components(path: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let slash = path.ends_with(b"/").then_some(&b"."[..]);
    let names = path.rsplit(|&byte| byte == b'/').filter(|name| !name.is_empty());
    slash.into_iter().chain(names).map(<[u8]>::to_vec)
}

impl View {
    pub fn resolve(&self, path: &[u8], follow: Follow) -> Result<Resolved> {
        self.resolve_steps(path, follow).map_err(|error| error.at(path))
    }

    fn resolve_steps(&self, path: &[u8], follow: Follow) -> Result<Resolved> {
        let mut pending: Vec<Vec<u8>> = components(path).collect();
        let mut steps: Vec<(Vec<u8>, InodeNumber)> = Vec::new();
        let mut hops = 0..limits::SYMLINK_HOPS;
        let here =
            |steps: &[(Vec<u8>, InodeNumber)]| steps.last().map_or(InodeNumber::ROOT, |it| it.1);
        while let Some(name) = pending.pop() {
            let dir = here(&steps);
            if matches!(name.as_slice(), b"." | b"..") {
                if !self.live_inode(dir)?.is_dir() {
                    fail!(NotADirectory, "not a directory");
                } else if name == b".." {
                    steps.pop();
                }
                continue;
            }
            let Some(entry) = self.listing(dir)?.lookup(&name)? else {
                fail!(NotFound, "no such file or directory in the volume");
            };
            let inode = self.live_inode(entry.inode)?;
            if inode.file_type() == FileType::Symlink
                && (follow == Follow::Yes || !pending.is_empty())
            {
                if hops.next().is_none() {
                    fail!(SymlinkLoop, "too many levels of symbolic links");
                }
                let target = self.link_target(&inode)?;
                if target.starts_with(b"/") {
                    steps.clear();
                }
                pending.extend(components(&target));
            } else if inode.is_dir()
                && (entry.inode == InodeNumber::ROOT || steps.iter().any(|it| it.1 == entry.inode))
            {
                fail!(Corrupt, "directory inode {} is inside itself: a loop", entry.inode);
            } else {
                steps.push((name, entry.inode));
            }
        }
        let number = here(&steps);
        Ok(Resolved { number, inode: self.live_inode(number)?, steps })
    }
}
