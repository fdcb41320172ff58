//! Maps the kernel's node numbers to volumes and inodes.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};
use std::time::UNIX_EPOCH;

use fuser::{Errno, FileAttr, FileType as Kind, INodeNo};
use qnx6_core::{Error, ErrorKind, ExtentKind, FileType, InodeNumber, Metadata, Volume};

use crate::MountOptions;

/// Marks a node that is listed and cannot be read.
const DAMAGED: u64 = 1 << 62;

/// With one volume a node is its inode. With several, node 1 is a folder of them, and each volume's
/// number is in the upper half.
pub(crate) struct Namespace {
    pub volumes: Vec<(String, Volume)>,
    pub has_folders: bool,
    uid: Option<u32>,
    gid: Option<u32>,
    /// The one entry through which each directory is shown: its parent, and a hash of its name.
    /// Without this, sixty levels of two links each would be a tree without end.
    homes: Mutex<HashMap<u64, (u64, u64)>>,
    hasher: std::hash::RandomState,
}

pub(crate) fn errno(error: Error) -> Errno {
    match error.kind() {
        ErrorKind::NotFound => Errno::ENOENT,
        ErrorKind::NotADirectory => Errno::ENOTDIR,
        ErrorKind::IsADirectory => Errno::EISDIR,
        ErrorKind::InvalidInput => Errno::EINVAL,
        _ => Errno::EIO,
    }
}

impl Namespace {
    pub fn new(volumes: Vec<(String, Volume)>, has_folders: bool, options: &MountOptions) -> Self {
        let (homes, hasher) = Default::default();
        Self { volumes, has_folders, uid: options.uid, gid: options.gid, homes, hasher }
    }

    pub fn is_folder_of_volumes(&self, node: INodeNo) -> bool {
        self.has_folders && node == INodeNo::ROOT
    }

    pub fn volume_root(index: usize) -> INodeNo {
        INodeNo((index as u64 + 1) << 32 | u64::from(InodeNumber::ROOT.get()))
    }

    pub fn resolve(&self, node: INodeNo) -> Result<(&Volume, InodeNumber), Errno> {
        let index = (node.0 >> 32).checked_sub(self.has_folders.into()).ok_or(Errno::EISDIR)?;
        let (_, volume) = self.volumes.get(index as usize).ok_or(Errno::EIO)?;
        Ok((volume, InodeNumber::new(node.0 as u32)))
    }

    /// As [`Self::resolve`], for a request that must fail if another program rewrote the image.
    pub fn resolve_checked(&self, node: INodeNo) -> Result<(&Volume, InodeNumber), Errno> {
        let (volume, inode) = self.resolve(node)?;
        volume.check_unchanged().map(|()| (volume, inode)).map_err(errno)
    }

    pub fn parent(&self, dir: INodeNo) -> INodeNo {
        let homes = self.homes.lock().unwrap_or_else(PoisonError::into_inner);
        homes.get(&dir.0).map_or(INodeNo::ROOT, |home| INodeNo(home.0))
    }

    pub fn attributes(&self, node: INodeNo) -> Result<FileAttr, Errno> {
        if self.is_folder_of_volumes(node) {
            let nlink = self.volumes.len() as u32 + 2;
            return Ok(FileAttr { kind: Kind::Directory, perm: 0o555, nlink, ..self.blank(node) });
        }
        let (volume, inode) = self.resolve(node)?;
        self.describe(node, volume, &volume.metadata_of(inode).map_err(errno)?)
    }

    /// The attributes of what a directory's entry names.
    pub fn child(&self, dir: INodeNo, name: &[u8], inode: InodeNumber) -> Result<FileAttr, Errno> {
        use std::hash::BuildHasher;
        let (volume, _) = self.resolve(dir)?;
        let node = INodeNo(dir.0 >> 32 << 32 | u64::from(inode.get()));
        let metadata = volume.metadata_of(inode).map_err(errno)?;
        if metadata.is_dir() {
            let home = (dir.0, self.hasher.hash_one(name));
            let mut homes = self.homes.lock().unwrap_or_else(PoisonError::into_inner);
            if inode == InodeNumber::ROOT || *homes.entry(node.0).or_insert(home) != home {
                return Err(Errno::EIO);
            }
        }
        self.describe(node, volume, &metadata)
    }

    /// Stands in a listing for an entry that cannot be read. Any use of it fails.
    pub fn damaged(&self, position: u64) -> FileAttr {
        self.blank(INodeNo(DAMAGED | position))
    }

    fn blank(&self, ino: INodeNo) -> FileAttr {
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

    fn describe(
        &self,
        node: INodeNo,
        volume: &Volume,
        metadata: &Metadata,
    ) -> Result<FileAttr, Errno> {
        let kind = match metadata.file_type() {
            FileType::File => Kind::RegularFile,
            FileType::Directory => Kind::Directory,
            FileType::Symlink => Kind::Symlink,
            FileType::Fifo => Kind::NamedPipe,
            FileType::Socket => Kind::Socket,
            FileType::CharDevice => Kind::CharDevice,
            FileType::BlockDevice => Kind::BlockDevice,
            _ => return Err(Errno::EIO),
        };
        // The kernel would declare the inode bad.
        i64::try_from(metadata.len()).map_err(|_| Errno::EIO)?;
        Ok(FileAttr {
            size: metadata.len(),
            blocks: stored_bytes(volume, metadata) / 512,
            atime: metadata.accessed().into(),
            mtime: metadata.modified().into(),
            ctime: metadata.changed().into(),
            crtime: metadata.created().into(),
            kind,
            perm: metadata.permissions(),
            nlink: metadata.links().max(1).into(),
            uid: self.uid.unwrap_or(metadata.uid()),
            gid: self.gid.unwrap_or(metadata.gid()),
            ..self.blank(node)
        })
    }
}

/// `cp` and `tar` look for holes only in a file whose blocks fall short of its size. Counting
/// reads every pointer block, so it is done only on volumes that can have holes.
fn stored_bytes(volume: &Volume, metadata: &Metadata) -> u64 {
    let mut stored = metadata.len().min(volume.capacity());
    if volume.superblock().allows_holes()
        && stored == metadata.len()
        && let Ok(file) = volume.open_file_of(metadata.inode())
    {
        stored -= file
            .extents()
            .filter(|it| it.kind() == ExtentKind::Hole)
            .map(|it| it.size())
            .sum::<u64>();
    }
    stored.next_multiple_of(volume.block_size().get().into())
}
