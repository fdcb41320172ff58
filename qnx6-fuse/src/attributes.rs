//! Turns a file's attributes into the kernel's, with the owner and modes that the options ask for.

use std::time::UNIX_EPOCH;

use fuser::{AccessFlags, Errno, FileAttr, FileType as Kind, INodeNo};
use qnx6_core::{FileType, Metadata};

/// What to show in place of the volume's own values.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Overrides {
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub file_mask: Option<u16>,
    pub dir_mask: Option<u16>,
}

impl Overrides {
    pub fn blank(&self, ino: INodeNo) -> FileAttr {
        FileAttr {
            ino,
            size: 0,
            blocks: 0,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: Kind::RegularFile,
            perm: 0,
            nlink: 1,
            uid: self.uid.unwrap_or(0),
            gid: self.gid.unwrap_or(0),
            rdev: 0,
            blksize: 4096,
            flags: 0,
        }
    }

    pub fn describe(
        &self,
        node: INodeNo,
        metadata: &Metadata,
        stored_bytes: u64,
    ) -> Result<FileAttr, Errno> {
        let kind = kind_of(metadata)?;
        // The kernel would declare the inode bad.
        i64::try_from(metadata.len()).map_err(|_| Errno::EIO)?;
        let mask = match kind {
            Kind::Directory => self.dir_mask,
            Kind::Symlink => None,
            _ => self.file_mask,
        };
        Ok(FileAttr {
            size: metadata.len(),
            blocks: stored_bytes / 512,
            atime: metadata.accessed().into(),
            mtime: metadata.modified().into(),
            ctime: metadata.changed().into(),
            crtime: metadata.created().into(),
            kind,
            perm: mask.map_or(metadata.permissions(), |mask| 0o777 & !mask),
            nlink: metadata.links().into(),
            uid: self.uid.unwrap_or(metadata.uid()),
            gid: self.gid.unwrap_or(metadata.gid()),
            ..self.blank(node)
        })
    }
}

pub(crate) fn kind_of(metadata: &Metadata) -> Result<Kind, Errno> {
    Ok(match metadata.file_type() {
        FileType::File => Kind::RegularFile,
        FileType::Directory => Kind::Directory,
        FileType::Symlink => Kind::Symlink,
        FileType::Fifo => Kind::NamedPipe,
        FileType::Socket => Kind::Socket,
        FileType::CharDevice => Kind::CharDevice,
        FileType::BlockDevice => Kind::BlockDevice,
        _ => return Err(Errno::EIO),
    })
}

/// The kernel asks only where it does not enforce permissions itself. Everything is allowed then,
/// as to root; but not even root may run a file that has no execute bit.
pub(crate) fn check_access(file: &FileAttr, wanted: AccessFlags) -> Result<(), Errno> {
    let can_run = file.kind == Kind::Directory || file.perm & 0o111 != 0;
    if wanted.contains(AccessFlags::X_OK) && !can_run { Err(Errno::EACCES) } else { Ok(()) }
}
