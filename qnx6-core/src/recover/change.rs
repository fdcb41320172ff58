//! One difference between two trees.

use std::fmt;

use crate::Metadata;

/// The greatest difference that a [`Change`] has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ChangeKind {
    /// Only the newer side has the name.
    Added,
    /// Only the older side has it.
    Removed,
    /// The same inode has another name. Its content or metadata may differ too.
    Renamed,
    /// The bytes differ.
    Content,
    /// Only attributes differ.
    Metadata,
    /// Between two filesystems: the same bytes are at another path. Attributes may differ too.
    Moved,
}

impl fmt::Display for ChangeKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Added => "added",
            Self::Removed => "removed",
            Self::Renamed => "renamed",
            Self::Content => "content",
            Self::Metadata => "metadata",
            Self::Moved => "moved",
        })
    }
}

record! {
    /// How one path differs between two snapshots, or two volumes.
    #[derive(Clone, Debug)]
    pub struct Change {
        /// The greatest difference.
        kind: ChangeKind,
        /// The path on the newer side, or on the older one if it was removed.
        path: Vec<u8> => as_slice -> &[u8],
        /// The path on the older side, if that is another.
        old_path: Option<Vec<u8>> => as_deref -> Option<&[u8]>,
        /// The attributes before.
        before: Option<Metadata> => as_ref -> Option<&Metadata>,
        /// The attributes after.
        after: Option<Metadata> => as_ref -> Option<&Metadata>,
        /// What differs: `content`, `inode`, `size`, `mode`, `uid`, `gid`, `links`, `btime`,
        /// `mtime`, `atime` or `ctime`.
        fields: Vec<&'static str> => as_slice -> &[&'static str],
    }
}

impl Change {
    pub(super) fn added(path: &[u8], after: Metadata) -> Self {
        let (path, after) = (path.to_vec(), Some(after));
        Self {
            kind: ChangeKind::Added,
            path,
            old_path: None,
            before: None,
            after,
            fields: Vec::new(),
        }
    }

    pub(super) fn removed(path: &[u8], before: Metadata) -> Self {
        let before_only = Self { before: Some(before), after: None, ..Self::added(path, before) };
        Self { kind: ChangeKind::Removed, ..before_only }
    }

    /// A file that both sides have. It has no fields if nothing differs.
    pub(super) fn between(
        path: &[u8],
        before: Metadata,
        after: Metadata,
        content: Sameness,
    ) -> Self {
        let equal = [
            ("content", content == Sameness::Same),
            ("inode", before.number == after.number),
            ("size", before.len() == after.len()),
            ("mode", before.mode() == after.mode()),
            ("uid", before.uid() == after.uid()),
            ("gid", before.gid() == after.gid()),
            ("links", before.links() == after.links()),
            ("btime", before.created() == after.created()),
            ("mtime", before.modified() == after.modified()),
            ("atime", before.accessed() == after.accessed()),
            ("ctime", before.changed() == after.changed()),
        ];
        let fields = equal.into_iter().filter_map(|(name, is_equal)| (!is_equal).then_some(name));
        let kind =
            if content == Sameness::Same { ChangeKind::Metadata } else { ChangeKind::Content };
        Self { kind, before: Some(before), fields: fields.collect(), ..Self::added(path, after) }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sameness {
    Same,
    Different,
}
