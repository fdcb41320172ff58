//! Something that is no longer in the live tree, with its evidence and a verdict on its blocks.

use std::fmt;
use std::ops::Range;

use super::lookalike::is_structure;
use crate::count::Budget;
use crate::fs::{Hasher, Piece};
use crate::span::Span;
use crate::{Error, File, Metadata, Timestamp};

/// The evidence that an item rests on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Source {
    /// The previous snapshot has it, with its path.
    Previous,
    /// A deleted inode still holds its pointers.
    DeletedInode,
    /// The unused twin of a block of the inode table holds its record.
    Twin,
    /// A spare superblock, older than both snapshots, leads to its record.
    Spare,
    /// Pointer blocks in free space list its blocks. It has no inode, owner or times, and its size is
    /// rounded up to whole blocks unless its content shows where it ends.
    PointerBlock,
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Previous => "previous-snapshot",
            Self::DeletedInode => "deleted-inode",
            Self::Twin => "inode-table-twin",
            Self::Spare => "spare-superblock",
            Self::PointerBlock => "pointer-block",
        })
    }
}

/// What became of an item's blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// No other file has them now. That is no proof that none had them meanwhile.
    Free,
    /// They are free, but another old file claims some too, or they look like a directory or
    /// another structure of the volume.
    Contested,
    /// Some are in use again. They are never handed out.
    Reused,
    /// Some or all of it cannot be read.
    Unreadable,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Free => "free",
            Self::Contested => "contested",
            Self::Reused => "reused",
            Self::Unreadable => "unreadable",
        })
    }
}

record! {
    /// A deleted file, or an older version of a live one. Its ranges are bytes of the file.
    #[derive(Clone, Debug)]
    pub struct Item {
        /// The evidence for it.
        source: Source,
        /// Its path, where a snapshot or an old directory has one for it.
        path: Option<Vec<u8>> => as_deref -> Option<&[u8]>,
        /// A relative path that no other item in its [folder](Self::folder) has. Without a path it
        /// is `inode-12` or `block-345` with an extension that suits its content, or `inode-7/name` if
        /// deleted directory 7 still names it.
        name: Vec<u8> => as_slice -> &[u8],
        /// Whether it has a name that rests on firm evidence. A long name without a checksum does not,
        /// nor any name where the volume's clock cannot tell two uses of an inode's number apart.
        is_name_confirmed: bool,
        /// Whether it is gone, and not an older version of a live file.
        is_deleted: bool,
        /// When it was deleted, if a record shows that. For the previous snapshot, it is the time
        /// of the commit after it.
        deleted_at: Option<Timestamp>,
        /// The SHA-256 of a regular file, with zeros for what is reused or unreadable.
        sha256: Option<[u8; 32]>,
        /// Its attributes.
        metadata: Metadata => borrow -> &Metadata,
        /// What became of its blocks.
        verdict: Verdict,
        /// What lay in blocks that are in use again.
        reused: Vec<Range<u64>> => as_slice -> &[Range<u64>],
        /// What cannot be found or read.
        unreadable: Vec<Range<u64>> => as_slice -> &[Range<u64>],
        /// What the same file's later version still has in the same place, unchanged.
        unchanged: Vec<Range<u64>> => as_slice -> &[Range<u64>],
        /// What lies in free blocks that another old file claims too. At most one is right.
        contested: Vec<Range<u64>> => as_slice -> &[Range<u64>],
        /// Why it cannot be read.
        cause: Option<Error> => as_ref -> Option<&Error>,
        /// Its content. Reused and unreadable ranges fail to read.
        file: Option<File> => as_ref -> Option<&File>,
    }
    hidden {
        // The blocks that it names and no snapshot has, until the claims on them are weighed.
        free_blocks: Vec<Range<u32>>,
        // Whether `name` is one that the file had.
        has_name: bool,
    }
}

impl Item {
    pub(super) fn new(metadata: Metadata, source: Source) -> Self {
        Self {
            source,
            path: None,
            name: format!("inode-{}", metadata.number).into_bytes(),
            is_name_confirmed: false,
            has_name: false,
            deleted_at: (!metadata.record.in_use() && source != Source::PointerBlock)
                .then(|| metadata.changed()),
            sha256: None,
            is_deleted: true,
            metadata,
            verdict: Verdict::Free,
            reused: Vec::new(),
            unreadable: Vec::new(),
            unchanged: Vec::new(),
            contested: Vec::new(),
            cause: None,
            file: None,
            free_blocks: Vec::new(),
        }
    }

    /// Whether the last part of [`Self::name`] is a name that it had, and not one made of a number.
    pub fn has_name(&self) -> bool {
        self.has_name
    }

    /// The folder that it is extracted to: `previous`, `deleted` or `older`.
    pub fn folder(&self) -> &'static str {
        match self.source {
            Source::Previous => "previous",
            _ if self.is_deleted => "deleted",
            _ => "older",
        }
    }

    /// Sets the verdict from what is known so far.
    pub(super) fn judge(&mut self) {
        self.verdict = if self.cause.is_some() {
            Verdict::Unreadable
        } else if !self.reused.is_empty() {
            Verdict::Reused
        } else if !self.contested.is_empty() {
            Verdict::Contested
        } else {
            Verdict::Free
        };
    }

    /// Reads the content, and notes what is not the file's and what the device cannot give. It
    /// returns the device's failure, if there was one. `zeros` limits the holes that are hashed.
    pub(super) fn verify(&mut self, zeros: &mut Budget) -> Option<Error> {
        let file = self.file.clone()?;
        let has_unchecked_blocks = !matches!(self.source, Source::Previous | Source::PointerBlock);
        if has_unchecked_blocks && !self.metadata.is_dir() {
            self.contest_structures(&file);
        }
        let holes = file.len().saturating_sub(file.stored_len());
        let mut hasher =
            (self.metadata.is_file() && (holes == 0 || zeros.spend(holes))).then(Hasher::default);
        let hash =
            &mut |_, piece: Piece<'_>| hasher.iter_mut().try_for_each(|hasher| hasher.add(&piece));
        let Ok(losses) = file.salvage(false, hash) else { return None };
        self.sha256 = hasher.map(Hasher::finish);
        let known = std::mem::take(&mut self.unreadable);
        // The losses take in the reused ranges, which are withheld and not unreadable.
        let kept = Span::between(0, u64::MAX).without(losses.ranges.into_iter().map(Span::from));
        let reused = self.reused.iter().cloned().map(Span::from);
        let lost = Span::between(0, u64::MAX).without(kept.into_iter().chain(reused));
        self.unreadable = lost.into_iter().map(Span::range).collect();
        if !self.unreadable.is_empty() {
            self.cause
                .get_or_insert_with(|| error!(Unreadable, "the image lacks some of its bytes"));
        }
        self.judge();
        // An older record may have decayed, but the previous snapshot should be whole.
        let is_damaged = self.source == Source::Previous && !known.is_empty();
        let has_failed =
            is_damaged || self.unreadable != known || self.cause.as_ref()?.io_error().is_some();
        let name = crate::Escaped::new(self.path.as_ref().unwrap_or(&self.name));
        has_failed.then(|| error!(Unreadable, "the image lacks bytes of the old file {name}"))
    }

    fn contest_structures(&mut self, file: &File) {
        let Some(volume) = file.files.volume() else { return };
        let (view, size) = (volume.view(), volume.block_size());
        let unchanged: Vec<Span> = self.unchanged.iter().cloned().map(Span::from).collect();
        let mut contested: Vec<Span> = self.contested.drain(..).map(Span::from).collect();
        let mut block = vec![0; size.len()];
        for extent in file.extents() {
            let Some(first) = extent.block else { continue };
            for (index, bytes) in (0..).zip(Span::from(extent.range()).pieces(size.get().ilog2())) {
                if bytes.first_overlap(&unchanged).is_some() {
                    continue;
                }
                match view.blocks.read(first.plus(index), 0, &mut block) {
                    Ok(()) if is_structure(view, &block, bytes.len()) => contested.push(bytes),
                    Ok(()) => {}
                    Err(error) => self.cause = self.cause.take().or(Some(error)),
                }
            }
        }
        self.contested = Span::merged(contested).into_iter().map(Span::range).collect();
    }
}
