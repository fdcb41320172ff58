//! Maps the kernel's node numbers to volumes and inodes.
//!
//! A node's number is computed from its inode, so it holds for the life of the mount. Each
//! directory is shown in one place only, so a walk of the mount ends, whatever the image links.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, MutexGuard, PoisonError};

use fuser::{Errno, FileAttr, FileType as Kind, INodeNo};
use qnx6_core::{ExtentKind, Files, InodeNumber, Metadata};

use crate::MountOptions;
use crate::attributes::Overrides;
use crate::folders::Folders;
use crate::replies::errno;

/// Marks a node that is listed and cannot be read.
const DAMAGED: u64 = 1 << 62;

/// The lower half of a node's number is its inode.
const INODE_BITS: u32 = 32;

/// What the top of the mount shows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Top {
    /// The root of the only volume. A node's number is its inode.
    Volume,
    /// A folder for each volume. The upper half of a node's number counts the volumes from 1.
    Folders,
}

pub(crate) struct NamedVolume {
    pub folder: String,
    pub files: Files,
}

/// The one entry through which a directory is shown. Without this, sixty levels of two links each
/// would be a tree without end.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Anchor {
    parent: INodeNo,
    name_hash: u64,
}

/// What a node stands for.
pub(crate) struct Node<'a> {
    pub files: &'a Files,
    pub inode: InodeNumber,
}

pub(crate) struct Namespace {
    pub volumes: Vec<NamedVolume>,
    top: Top,
    folders: Folders,
    overrides: Overrides,
    anchors: Mutex<HashMap<INodeNo, Anchor>>,
    hasher: RandomState,
}

fn node_of(volume_number: u64, inode: InodeNumber) -> INodeNo {
    INodeNo(volume_number << INODE_BITS | u64::from(inode.get()))
}

fn volume_number(node: INodeNo) -> u64 {
    u64::from(node) >> INODE_BITS
}

fn inode_number(node: INodeNo) -> InodeNumber {
    InodeNumber::new(u64::from(node) as u32)
}

impl Namespace {
    pub fn new(volumes: Vec<NamedVolume>, top: Top, options: &MountOptions) -> Self {
        Self {
            folders: Folders::of(&volumes),
            volumes,
            top,
            overrides: options.overrides,
            anchors: Mutex::default(),
            hasher: RandomState::new(),
        }
    }

    /// The entries of the top, or of another folder above the volumes. `None` for any other node.
    pub fn folder(&self, node: INodeNo) -> Option<&[(String, INodeNo)]> {
        self.folders.entries(node).filter(|_| self.top == Top::Folders)
    }

    /// The node of a volume's folder.
    pub fn volume_root(index: usize) -> INodeNo {
        node_of(index as u64 + 1, InodeNumber::ROOT)
    }

    /// The node of an inode in the same volume as `other`.
    pub fn node_beside(other: INodeNo, inode: InodeNumber) -> INodeNo {
        node_of(volume_number(other), inode)
    }

    pub fn resolve(&self, node: INodeNo) -> Result<Node<'_>, Errno> {
        let index = match (self.top, volume_number(node)) {
            (Top::Volume, number) => number,
            (Top::Folders, 0) => return Err(Errno::EISDIR),
            (Top::Folders, number) => number - 1,
        };
        // A damaged node has a number that no volume has.
        let named = self.volumes.get(index as usize).ok_or(Errno::EIO)?;
        Ok(Node { files: &named.files, inode: inode_number(node) })
    }

    /// As [`Self::resolve`], for a request that must fail if another program rewrote the image.
    pub fn resolve_checked(&self, node: INodeNo) -> Result<Node<'_>, Errno> {
        let place = self.resolve(node)?;
        place.files.check_unchanged().map_err(errno)?;
        Ok(place)
    }

    /// The roots of volumes, and the folders above them, have no anchor.
    pub fn parent(&self, dir: INodeNo) -> INodeNo {
        self.anchors().get(&dir).map_or_else(|| self.folders.parent(dir), |anchor| anchor.parent)
    }

    /// Each change is one insertion, so the map is whole even after a panic.
    fn anchors(&self) -> MutexGuard<'_, HashMap<INodeNo, Anchor>> {
        self.anchors.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn attributes(&self, node: INodeNo) -> Result<FileAttr, Errno> {
        if let Some(entries) = self.folder(node) {
            let nlink = entries.len() as u32 + 2;
            return Ok(FileAttr {
                kind: Kind::Directory,
                perm: 0o555,
                nlink,
                ..self.overrides.blank(node)
            });
        }
        let Node { files, inode } = self.resolve(node)?;
        let metadata = files.metadata_of(inode).map_err(errno)?;
        self.describe(node, files, &metadata)
    }

    /// The attributes of what a directory's entry names.
    pub fn child(&self, dir: INodeNo, name: &[u8], inode: InodeNumber) -> Result<FileAttr, Errno> {
        let files = self.resolve(dir)?.files;
        let node = Self::node_beside(dir, inode);
        let metadata = files.metadata_of(inode).map_err(errno)?;
        if metadata.is_dir() {
            let anchor = Anchor { parent: dir, name_hash: self.hasher.hash_one(name) };
            if inode == InodeNumber::ROOT || *self.anchors().entry(node).or_insert(anchor) != anchor
            {
                return Err(Errno::EIO);
            }
        }
        self.describe(node, files, &metadata)
    }

    /// Stands in a listing for an entry that cannot be read. Any use of it fails.
    pub fn damaged(&self, position: u64) -> FileAttr {
        self.overrides.blank(INodeNo(DAMAGED | position))
    }

    /// For `.` and `..` in a listing, of which the kernel reads only the number and the type.
    pub fn dot(&self, node: INodeNo) -> FileAttr {
        FileAttr { kind: Kind::Directory, ..self.overrides.blank(node) }
    }

    fn describe(
        &self,
        node: INodeNo,
        files: &Files,
        metadata: &Metadata,
    ) -> Result<FileAttr, Errno> {
        let described = self.overrides.describe(node, metadata, stored_bytes(files, metadata))?;
        // With no links, the kernel would take a listed file for a deleted one.
        Ok(FileAttr { nlink: described.nlink.max(1), ..described })
    }
}

/// `cp` and `tar` look for holes only in a file whose blocks fall short of its size. Counting
/// reads every pointer block, so it is done only on volumes that can have holes.
///
/// A file that cannot be opened counts as having no holes. Its name and size are still worth
/// showing, and any read of it gives the error.
fn stored_bytes(files: &Files, metadata: &Metadata) -> u64 {
    let mut stored = metadata.len().min(files.capacity());
    if files.usage().allows_holes()
        && stored == metadata.len()
        && let Ok(file) = files.open_file_of(metadata.inode())
    {
        // Extents lie within the file and do not overlap, so the holes are never more than it.
        let holes = file.extents().filter(|extent| extent.kind() == ExtentKind::Hole);
        stored -= holes.map(|hole| hole.size()).sum::<u64>();
    }
    stored.next_multiple_of(files.usage().block_size().into())
}
