//! Whose tree a tree is.

use std::fmt;

use super::{InodeNumber, Root, Superblock};

/// What a pointer tree belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Owner {
    /// A file, a directory or a symbolic link.
    Inode(InodeNumber),
    /// The inode table.
    InodeTable,
    /// The bitmap.
    Bitmap,
    /// The long names.
    LongNames,
    /// The iclaim tree.
    Iclaim,
    /// The iextra tree.
    Iextra,
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Inode(_) => "inode",
            Self::InodeTable => "inode-table",
            Self::Bitmap => "bitmap",
            Self::LongNames => "long-names",
            Self::Iclaim => "iclaim",
            Self::Iextra => "iextra",
        })
    }
}

impl Owner {
    /// The owner's root, if the superblock holds it.
    pub(crate) fn root_in(self, superblock: &mut Superblock) -> Option<&mut Root> {
        match self {
            Self::Inode(_) => None,
            Self::InodeTable => Some(&mut superblock.inode_table),
            Self::Bitmap => Some(&mut superblock.bitmap),
            Self::LongNames => Some(&mut superblock.long_names),
            Self::Iclaim => Some(&mut superblock.iclaim),
            Self::Iextra => Some(&mut superblock.iextra),
        }
    }

    /// Words for a message.
    pub(crate) fn describe(self) -> String {
        match self {
            Self::Inode(number) => format!("inode {number}"),
            _ => format!("the {self} tree"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_tells_a_file_from_a_tree_of_the_system() {
        assert_eq!(Owner::Inode(InodeNumber::ROOT).describe(), "inode 1");
        assert_eq!(Owner::Bitmap.describe(), "the bitmap tree");
    }
}
