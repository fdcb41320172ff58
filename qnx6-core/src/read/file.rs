//! Reads the content of a file.

use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::sync::Arc;

use super::{Metadata, Volume};
use crate::bytes::split_mut;
use crate::format::BlockNumber;
use crate::tree::{Place, Run, Tree};
use crate::{Error, Result};

/// An open file. Reads fail where it is damaged; [`File::copy_to`] saves what it can.
///
/// ```
/// # use std::io::{Read, Seek, SeekFrom};
/// # let volume = qnx6_core::Volume::open("../fixtures/demo.img")?;
/// let mut file = volume.open_file("/etc/version")?;
/// file.seek(SeekFrom::Start(5))?;
/// let mut text = String::new();
/// file.read_to_string(&mut text)?;
/// assert_eq!(text, "1.0\n");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct File {
    pub(crate) volume: Volume,
    metadata: Metadata,
    position: u64,
    /// In a recovered file: sorted ranges of block indexes that must not be read.
    withheld: Option<Arc<[Range<u64>]>>,
}

/// What a range of a file is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExtentKind {
    /// Stored bytes.
    Data,
    /// Zeros that take no space.
    Hole,
    /// The pointers to it are bad, it lies past the end of the image, or it is not this file's any
    /// more.
    Unreadable,
}

impl std::fmt::Display for ExtentKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Data => "data",
            Self::Hole => "hole",
            Self::Unreadable => "unreadable",
        })
    }
}

record! {
    /// A range of a file that is of one kind and, if stored, in one piece.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Extent {
        /// Where it starts in the file.
        offset: u64,
        /// Its size in bytes.
        size: u64,
        /// What it is.
        kind: ExtentKind,
        /// The first block of stored bytes.
        block: Option<BlockNumber>,
        /// Where stored bytes start in the whole image.
        image_offset: Option<u64>,
    }
}

impl Extent {
    /// The bytes of the file that it covers.
    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.size)
    }
}

/// The extents of a file, in order.
#[derive(Clone, Debug)]
pub struct Extents<'a> {
    file: &'a File,
    index: u64,
}

impl Iterator for Extents<'_> {
    type Item = Extent;

    fn next(&mut self) -> Option<Extent> {
        let blocks = &self.file.volume.view().blocks;
        let offset = blocks.size().bytes(self.index);
        let left = self.file.len().checked_sub(offset).filter(|&left| left > 0)?;
        let run = self.file.run_at(self.index, blocks.size().blocks_for(left));
        self.index = self.index.saturating_add(run.count);
        let (kind, block) = match run.place {
            Place::Stored(block) => (ExtentKind::Data, Some(block)),
            Place::Hole => (ExtentKind::Hole, None),
            Place::Lost(_) => (ExtentKind::Unreadable, None),
        };
        let image_offset = block.map(|block| blocks.image_offset(block));
        Some(Extent {
            offset,
            size: blocks.size().bytes(run.count).min(left),
            kind,
            block,
            image_offset,
        })
    }
}

impl File {
    /// The caller answers for the tree's having a bounded number of blocks.
    pub(crate) fn new(volume: &Volume, metadata: Metadata) -> Result<Self> {
        volume.view().tree(&metadata.record.root)?;
        Ok(Self { volume: volume.clone(), metadata, position: 0, withheld: None })
    }

    pub(crate) fn withholding(self, indexes: Arc<[Range<u64>]>) -> Self {
        Self { withheld: Some(indexes), ..self }
    }

    /// The file's attributes.
    pub fn metadata(&self) -> &Metadata {
        &self.metadata
    }

    pub(crate) fn len(&self) -> u64 {
        self.metadata.len()
    }

    fn tree(&self) -> Result<Tree<'_>> {
        self.volume.view().tree(&self.metadata.record.root)
    }

    pub(crate) fn run_at(&self, index: u64, mut most: u64) -> Run {
        let lost = |count, error: Error| Run {
            count,
            place: Place::Lost(crate::tree::Fault::Unreadable(error)),
        };
        let withheld = self.withheld.as_deref().unwrap_or_default();
        if let Some(next) = withheld.get(withheld.partition_point(|range| range.end <= index)) {
            if next.start <= index {
                let error = error!(Unreadable, "its blocks there were given to something else");
                return lost(next.end.saturating_sub(index).min(most), error);
            }
            most = most.min(next.start.saturating_sub(index));
        }
        self.tree().map_or_else(|error| lost(most, error), |tree| tree.extent_at(index, most))
    }

    /// Reads from `offset`, and returns how many bytes there were. Only the end of the file makes
    /// that fewer than `buf` holds.
    pub fn read_at(&self, buf: &mut [u8], offset: u64) -> Result<usize> {
        let buf = split_mut(buf, self.len().saturating_sub(offset)).0;
        let size = self.volume.block_size();
        let wanted = size.index(offset)..size.blocks_for(offset.saturating_add(buf.len() as u64));
        let withheld = self.withheld.as_deref().unwrap_or_default();
        let next = withheld.get(withheld.partition_point(|range| range.end <= wanted.start));
        if !buf.is_empty() && next.is_some_and(|range| range.start < wanted.end) {
            fail!(Unreadable, "its blocks there were given to something else");
        }
        self.tree()?.read(buf, offset)?;
        Ok(buf.len())
    }

    /// Lends what [`Self::read_at`] would read, if it lies in one piece in a mapped image.
    ///
    /// Hand the bytes straight to a system call, which fails if the image shrinks meanwhile. Code
    /// that reads them itself would see zeros then.
    pub fn lend(&self, offset: u64, len: usize) -> Option<&[u8]> {
        let blocks = &self.volume.view().blocks;
        let len = self.len().checked_sub(offset)?.min(len as u64);
        let skip = blocks.size().within(offset) as u64;
        let count = Some(blocks.size().blocks_for(skip.saturating_add(len))).filter(|_| len > 0)?;
        match self.run_at(blocks.size().index(offset), count) {
            Run { count: found, place: Place::Stored(block) } if found == count => {
                let address = blocks.geometry.address(block).saturating_add(skip);
                blocks.device.lend(address, crate::bytes::to_usize(len))
            }
            _ => None,
        }
    }

    /// Where the file's bytes lie.
    pub fn extents(&self) -> Extents<'_> {
        self.extents_from(0)
    }

    /// The extents from the block that holds `offset`.
    pub fn extents_from(&self, offset: u64) -> Extents<'_> {
        Extents { file: self, index: self.volume.block_size().index(offset) }
    }

    /// How many of its bytes are stored: its size without holes and unreadable extents.
    pub fn stored_len(&self) -> u64 {
        let stored = self.extents().filter(|extent| extent.kind == ExtentKind::Data);
        stored.fold(0, |sum: u64, extent| sum.saturating_add(extent.size))
    }
}

impl Read for File {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let len = self.read_at(buf, self.position)?;
        self.position = self.position.saturating_add(len as u64);
        Ok(len)
    }
}

impl Seek for File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(delta) => self.len().checked_add_signed(delta),
            SeekFrom::Current(delta) => self.position.checked_add_signed(delta),
        };
        self.position = position.ok_or_else(|| error!(InvalidInput, "seek out of range"))?;
        Ok(self.position)
    }
}
