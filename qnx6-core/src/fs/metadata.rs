//! What an inode says of its file.

use crate::format::{FileType, Inode, InodeNumber, PERMISSION_BITS, Root, Timestamp};

/// The attributes of a file, as [`std::fs::Metadata`] has them for the host's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Metadata {
    pub(crate) number: InodeNumber,
    pub(crate) record: Inode,
}

macro_rules! getters {
    ($( $(#[$doc:meta])* $name:ident($inode:ident) -> $type:ty = $value:expr; )*) => {
        $(
            $(#[$doc])*
            pub fn $name(&self) -> $type {
                let $inode = &self.record;
                $value
            }
        )*
    };
}

impl Metadata {
    pub(crate) fn new(number: InodeNumber, record: Inode) -> Self {
        Self { number, record }
    }

    /// The inode's number. All the names of a file with hard links have the same.
    pub fn inode(&self) -> InodeNumber {
        self.number
    }

    getters! {
        /// The file's type.
        file_type(inode) -> FileType = inode.file_type();
        /// Whether it is a directory.
        is_dir(inode) -> bool = inode.is_dir();
        /// Whether it is a regular file.
        is_file(inode) -> bool = inode.file_type() == FileType::File;
        /// Whether it is a symbolic link.
        is_symlink(inode) -> bool = inode.file_type() == FileType::Symlink;
        /// The size in bytes.
        len(inode) -> u64 = inode.root.size;
        /// Whether the size is 0.
        is_empty(inode) -> bool = inode.root.size == 0;
        /// The POSIX mode, with the type bits.
        mode(inode) -> u16 = inode.mode;
        /// The permission bits, with setuid, setgid and sticky.
        permissions(inode) -> u16 = inode.mode & PERMISSION_BITS;
        /// The owner.
        uid(inode) -> u32 = inode.uid;
        /// The group.
        gid(inode) -> u32 = inode.gid;
        /// The link count.
        links(inode) -> u16 = inode.links;
        /// The birth time.
        created(inode) -> Timestamp = inode.created;
        /// When the content last changed.
        modified(inode) -> Timestamp = inode.modified;
        /// When it was last read.
        accessed(inode) -> Timestamp = inode.accessed;
        /// When the inode last changed.
        changed(inode) -> Timestamp = inode.changed;
        /// Whether the content is encrypted, and so cannot be read.
        is_encrypted(inode) -> bool = inode.encryption != 0;
        /// The top of its pointer tree.
        root(inode) -> Root = inode.root;
    }

    /// The type and permissions as `ls -l` writes them, such as `drwxr-xr-x`.
    pub fn mode_string(&self) -> String {
        let mode = self.mode();
        let mut text = String::from(self.file_type().letter());
        for (shift, special, letters) in [(6, 0o4000, "Ss"), (3, 0o2000, "Ss"), (0, 0o1000, "Tt")] {
            let bits = mode >> shift;
            text.push(if bits & 4 != 0 { 'r' } else { '-' });
            text.push(if bits & 2 != 0 { 'w' } else { '-' });
            let letters = if mode & special != 0 { letters } else { "-x" };
            text.extend(letters.chars().nth((bits & 1).into()));
        }
        text
    }
}
