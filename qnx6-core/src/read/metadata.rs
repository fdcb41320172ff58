//! What an inode says of its file.

use crate::format::{FileType, Inode, InodeNumber, PERMISSION_BITS, Root, Timestamp};

/// The attributes of a file, as [`std::fs::Metadata`] has them for the host's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Metadata {
    pub(crate) number: InodeNumber,
    pub(crate) record: Inode,
}

macro_rules! getters {
    ($( $(#[$doc:meta])* $name:ident($it:ident) -> $type:ty = $value:expr; )*) => {
        $(
            $(#[$doc])*
            pub fn $name(&self) -> $type {
                let $it = &self.record;
                $value
            }
        )*
    };
}

impl Metadata {
    pub(crate) fn new(number: InodeNumber, record: Inode) -> Self {
        Self { number, record }
    }

    /// The inode's number. Hard links share it.
    pub fn inode(&self) -> InodeNumber {
        self.number
    }

    getters! {
        /// The file's type.
        file_type(it) -> FileType = it.file_type();
        /// Whether it is a directory.
        is_dir(it) -> bool = it.is_dir();
        /// Whether it is a regular file.
        is_file(it) -> bool = it.file_type() == FileType::File;
        /// Whether it is a symbolic link.
        is_symlink(it) -> bool = it.file_type() == FileType::Symlink;
        /// The size in bytes.
        len(it) -> u64 = it.root.size;
        /// Whether the size is 0.
        is_empty(it) -> bool = it.root.size == 0;
        /// The POSIX mode, with the type bits.
        mode(it) -> u16 = it.mode;
        /// The permission bits, with setuid, setgid and sticky.
        permissions(it) -> u16 = it.mode & PERMISSION_BITS;
        /// The owner.
        uid(it) -> u32 = it.uid;
        /// The group.
        gid(it) -> u32 = it.gid;
        /// The link count.
        links(it) -> u16 = it.links;
        /// The birth time.
        created(it) -> Timestamp = it.created;
        /// When the content last changed.
        modified(it) -> Timestamp = it.modified;
        /// When it was last read.
        accessed(it) -> Timestamp = it.accessed;
        /// When the inode last changed.
        changed(it) -> Timestamp = it.changed;
        /// Whether the content is encrypted, and so cannot be read.
        is_encrypted(it) -> bool = it.encryption != 0;
        /// The top of its pointer tree.
        root(it) -> Root = it.root;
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
