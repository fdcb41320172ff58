//! Resolves paths. Symbolic links never lead out of the volume: `/` is its root, and so is `/..`.

use super::Namespace;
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
    pub steps: Vec<Step>,
}

/// One name on the way, and what it names.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Step {
    pub name: Vec<u8>,
    pub number: InodeNumber,
}

impl Resolved {
    pub fn metadata(&self) -> super::Metadata {
        super::Metadata::new(self.number, self.inode)
    }
    /// The path from the root, with no links, `.` or `..`.
    pub fn path(&self) -> Vec<u8> {
        self.steps.iter().fold(b"/".to_vec(), |path, step| join(&path, &step.name))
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
    let name_len = path.iter().rev().take_while(|&&byte| byte != b'/').count();
    path.split_at(path.len().saturating_sub(name_len))
}

/// The last component.
pub(crate) fn file_name(path: &[u8]) -> &[u8] {
    let (_, name) = split(path);
    name
}

/// The components in reverse, to be taken from the end. A final slash demands a directory.
fn components(path: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let slash = path.ends_with(b"/").then_some(&b"."[..]);
    let names = path.rsplit(|&byte| byte == b'/').filter(|name| !name.is_empty());
    slash.into_iter().chain(names).map(<[u8]>::to_vec)
}

pub(crate) fn resolve(
    names: &(impl Namespace + ?Sized),
    path: &[u8],
    follow: Follow,
) -> Result<Resolved> {
    resolve_steps(names, path, follow).map_err(|error| error.at(path))
}

fn resolve_steps(
    names: &(impl Namespace + ?Sized),
    path: &[u8],
    follow: Follow,
) -> Result<Resolved> {
    let mut pending: Vec<Vec<u8>> = components(path).collect();
    let mut steps: Vec<Step> = Vec::new();
    let mut hops = 0..limits::SYMLINK_HOPS;
    let here = |steps: &[Step]| steps.last().map_or(InodeNumber::ROOT, |step| step.number);
    while let Some(name) = pending.pop() {
        let dir = here(&steps);
        if matches!(name.as_slice(), b"." | b"..") {
            if !names.attributes(dir)?.is_dir() {
                fail!(NotADirectory, "not a directory");
            } else if name == b".." {
                steps.pop();
            }
            continue;
        }
        let Some(number) = names.list(dir)?.look_up(&name)? else {
            fail!(NotFound, "no such file or directory in the volume");
        };
        let inode = names.attributes(number)?;
        if inode.file_type() == FileType::Symlink && (follow == Follow::Yes || !pending.is_empty())
        {
            if hops.next().is_none() {
                fail!(SymlinkLoop, "too many levels of symbolic links");
            }
            let target = names.link_target(&inode)?;
            if target.starts_with(b"/") {
                steps.clear();
            }
            pending.extend(components(&target));
        } else if inode.is_dir()
            && (number == InodeNumber::ROOT || steps.iter().any(|step| step.number == number))
        {
            fail!(Corrupt, "directory inode {number} is inside itself: a loop");
        } else {
            steps.push(Step { name, number });
        }
    }
    let number = here(&steps);
    Ok(Resolved { number, inode: names.attributes(number)?.record, steps })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_component_ignores_final_slashes() {
        assert_eq!(split(b"/a/bc//"), (&b"/a/"[..], &b"bc"[..]));
        assert_eq!(split(b"a"), (&b""[..], &b"a"[..]));
        assert_eq!(split(b"/"), (&b""[..], &b""[..]));
    }

    #[test]
    fn a_final_slash_demands_a_directory() {
        assert_eq!(components(b"//a/b/").collect::<Vec<_>>(), [&b"."[..], b"b", b"a"]);
    }

    #[test]
    fn joining_never_doubles_a_slash() {
        assert_eq!((join(b"/", b"a"), join(b"/a", b"b")), (b"/a".to_vec(), b"/a/b".to_vec()));
    }
}
