//! What the extractor hands to a folder or a tar, and what it tells its caller.

use std::io;
use std::sync::Arc;

use sha2::{Digest, Sha256};

use crate::read::{Piece, write_zeros};
use crate::{Error, File, Losses, Metadata, Result};

/// Something that happened while files were copied.
#[derive(Debug)]
#[non_exhaustive]
pub enum Notice<'a> {
    /// So many more bytes of content were copied.
    Progress(u64),
    /// The image is damaged, so something is missing or incomplete.
    Damage(&'a Error),
    /// Something could not be kept as it was (a name, an owner, a time, a kind of file), or is odd.
    Altered(&'a Error),
    /// An entry was written. Only [`ExtractOptions::records`](super::ExtractOptions::records) gives
    /// these, and in the same order on every run.
    Extracted(&'a Extracted),
}

pub(super) type Observer = Arc<dyn Fn(Notice<'_>) + Send + Sync>;

record! {
    /// The record of one entry that was written.
    #[derive(Clone, Debug)]
    pub struct Extracted {
        /// Its path in the volume.
        path: Vec<u8> => as_slice -> &[u8],
        /// Its path in the folder or the tar.
        output_path: Vec<u8> => as_slice -> &[u8],
        /// Its attributes.
        metadata: Metadata => borrow -> &Metadata,
        /// The target of a symbolic link.
        target: Option<Vec<u8>> => as_deref -> Option<&[u8]>,
        /// A regular file, for its extents.
        file: Option<File> => as_ref -> Option<&File>,
        /// The SHA-256 of a regular file as it was written, with zeros for its losses.
        sha256: Option<[u8; 32]>,
        /// What could not be read.
        losses: Losses => borrow -> &Losses,
    }
}

/// A directory of the output.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct DirId(usize);

#[derive(Debug)]
pub(super) struct Dir {
    pub parent: DirId,
    pub name: Vec<u8>,
    pub depth: usize,
    pub metadata: Option<Metadata>,
}

/// The directories of the output, each after its parent.
#[derive(Debug)]
pub(super) struct Dirs(Vec<Dir>);

impl Dirs {
    pub const TOP: DirId = DirId(0);

    pub fn new() -> Self {
        Self(vec![Dir { parent: Self::TOP, name: Vec::new(), depth: 0, metadata: None }])
    }

    pub fn add(&mut self, parent: DirId, name: Vec<u8>, metadata: Option<Metadata>) -> DirId {
        let depth = self.depth(parent).saturating_add(1);
        self.0.push(Dir { parent, name, depth, metadata });
        DirId(self.0.len().saturating_sub(1))
    }

    pub fn describe_top(&mut self, metadata: Metadata) {
        self.0.iter_mut().take(1).for_each(|top| top.metadata = Some(metadata));
    }

    pub fn get(&self, id: DirId) -> Option<&Dir> {
        self.0.get(id.0)
    }

    pub fn depth(&self, id: DirId) -> usize {
        self.get(id).map_or(0, |dir| dir.depth)
    }

    /// A directory and those above it, without the top.
    pub fn ancestry(&self, mut id: DirId) -> impl Iterator<Item = (DirId, &Dir)> {
        std::iter::from_fn(move || {
            let dir = self.get(id).filter(|_| id != Self::TOP)?;
            Some((std::mem::replace(&mut id, dir.parent), dir))
        })
    }

    /// The relative path of a name in a directory, or with an empty name of the directory.
    pub fn path(&self, dir: DirId, name: &[u8]) -> Vec<u8> {
        let mut names: Vec<&[u8]> =
            self.ancestry(dir).map(|(_, dir)| dir.name.as_slice()).collect();
        names.reverse();
        names.extend(Some(name).filter(|name| !name.is_empty()));
        if names.is_empty() { b".".to_vec() } else { names.join(&b'/') }
    }

    pub fn children_first(&self) -> impl Iterator<Item = (DirId, &Dir)> {
        self.0.iter().enumerate().rev().map(|(id, dir)| (DirId(id), dir))
    }
}

/// What an entry that is not a directory holds.
#[derive(Debug)]
pub(super) enum Body {
    File(File),
    Symlink(Vec<u8>),
    /// A FIFO or a socket.
    Special,
    /// A further name for an entry that was written before.
    Link(DirId, Vec<u8>),
}

#[derive(Debug)]
pub(super) struct Leaf {
    pub dir: DirId,
    pub name: Vec<u8>,
    /// In the volume, for messages.
    pub path: Vec<u8>,
    pub metadata: Metadata,
    pub body: Body,
    pub hash: bool,
}

/// What became of a file's content.
#[derive(Clone, Debug, Default)]
pub(super) struct Written {
    pub sha256: Option<[u8; 32]>,
    pub losses: Losses,
}

pub(super) trait Output {
    /// The longest name that it takes.
    fn longest_name(&self) -> usize;

    fn dir(&mut self, dirs: &Dirs, id: DirId) -> Result<()>;

    /// Writes an entry, or queues it. `None` if it was left out; a queued one is not described.
    fn leaf(&mut self, dirs: &Dirs, leaf: Leaf) -> Result<Option<Written>>;

    fn finish(&mut self, dirs: &Dirs) -> Result<()>;
}

struct Hasher(Sha256);

impl io::Write for Hasher {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Hands a file's stored bytes to `write`, and hashes them in the same pass.
pub(super) fn copy_content(
    leaf: &Leaf,
    file: &File,
    may_lend: bool,
    observer: &Observer,
    write: &mut dyn FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<Written> {
    let mut hasher = leaf.hash.then(|| Hasher(Sha256::new()));
    let losses =
        file.salvage(may_lend && !leaf.hash, &mut |offset, piece| match (piece, &mut hasher) {
            (Piece::Bytes(bytes), hasher) => {
                write(offset, bytes)?;
                hasher.iter_mut().for_each(|hasher| hasher.0.update(bytes));
                observer(Notice::Progress(bytes.len() as u64));
                Ok(())
            }
            (Piece::Zeros(len), Some(hasher)) => write_zeros(hasher, len),
            (Piece::Zeros(_), None) => Ok(()),
        })?;
    if let Some(error) = losses.error() {
        observer(Notice::Damage(&error.at(&leaf.path)));
    }
    if let Some(doubt) = losses.doubt() {
        observer(Notice::Altered(&doubt.at(&leaf.path)));
    }
    Ok(Written { sha256: hasher.map(|hasher| hasher.0.finalize().into()), losses })
}
