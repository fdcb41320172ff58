//! Reads the content of a file. A read gives the stored bytes or fails: it never fills a lost range.

use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::sync::Arc;

use super::{Metadata, Volume};
use crate::bytes::{prefix_mut, to_usize};
use crate::count::Tally;
use crate::format::BlockNumber;
use crate::span::Span;
use crate::tree::{Fault, Run, RunLocation, Tree};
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
    /// The pointers to it are bad or erased, it lies past the end of the image, or it is not this
    /// file's any more.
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
        Span::between(self.offset, u64::MAX).first(self.size).range()
    }
}

/// The extents of a file, in order.
#[derive(Clone, Debug)]
pub struct Extents<'a> {
    file: &'a File,
    /// The indexes of the blocks that are still to come.
    rest: Span,
}

impl Iterator for Extents<'_> {
    type Item = Extent;

    fn next(&mut self) -> Option<Extent> {
        let blocks = &self.file.volume.view().blocks;
        if self.rest.is_empty() {
            return None;
        }
        let run = self.file.run_at(self.rest.start(), self.rest.len());
        let bytes = blocks.size().bytes_of(self.rest.take(run.count)).before(self.file.len());
        let (kind, block) = match run.place {
            RunLocation::Stored(block) => (ExtentKind::Data, Some(block)),
            RunLocation::Hole => (ExtentKind::Hole, None),
            RunLocation::Lost(_) => (ExtentKind::Unreadable, None),
        };
        let image_offset = block.map(|block| blocks.image_offset(block));
        Some(Extent { offset: bytes.start(), size: bytes.len(), kind, block, image_offset })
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

    /// The file's bytes.
    pub(crate) fn bytes(&self) -> Span {
        Span::between(0, self.len())
    }

    /// The first withheld part of a range of block indexes.
    fn first_withheld(&self, indexes: Span) -> Option<Span> {
        let withheld = self.withheld.as_deref()?;
        let next = withheld.get(withheld.partition_point(|range| range.end <= indexes.start()))?;
        Some(indexes.intersection(next.clone().into())).filter(|part| !part.is_empty())
    }

    pub(crate) fn run_at(&self, index: u64, most: u64) -> Run {
        let lost = |count, error| Run { count, place: RunLocation::Lost(Fault::Unreadable(error)) };
        let wanted = Span::between(index, u64::MAX).first(most);
        let readable = match self.first_withheld(wanted) {
            Some(withheld) if withheld.start() == index => {
                return lost(withheld.len(), given_away());
            }
            Some(withheld) => wanted.before(withheld.start()),
            None => wanted,
        };
        match self.tree() {
            Ok(tree) => match tree.extent_at(index, readable.len()) {
                Run { count, place: RunLocation::Hole } if self.are_holes_losses() => {
                    lost(count, erased())
                }
                run => run,
            },
            Err(error) => lost(readable.len(), error),
        }
    }

    /// A recovered file has had its holes judged already, and a freed inode owns no blocks.
    fn are_holes_losses(&self) -> bool {
        self.withheld.is_none()
            && self.metadata.record.in_use()
            && self.volume.view().are_holes_losses()
    }

    /// Reads from `offset`, and returns how many bytes there were. Only the end of the file makes
    /// that fewer than `buf` holds.
    pub fn read_at(&self, buf: &mut [u8], offset: u64) -> Result<usize> {
        let wanted = self.bytes().skip(offset).first(buf.len() as u64);
        let buf = prefix_mut(buf, wanted.len());
        if !buf.is_empty()
            && self.first_withheld(self.volume.block_size().covering(wanted)).is_some()
        {
            return Err(given_away());
        }
        let on_hole = || if self.are_holes_losses() { Err(erased()) } else { Ok(()) };
        self.tree()?.read_checking_holes(buf, offset, on_hole)?;
        Ok(buf.len())
    }

    /// Lends what [`Self::read_at`] would read, if it lies in one piece in a mapped image.
    ///
    /// Hand the bytes straight to a system call, which fails if the image shrinks meanwhile. Code
    /// that reads them itself would see zeros then.
    pub fn lend(&self, offset: u64, len: usize) -> Option<&[u8]> {
        let blocks = &self.volume.view().blocks;
        let wanted =
            Some(self.bytes().skip(offset).first(len as u64)).filter(|bytes| !bytes.is_empty())?;
        let indexes = blocks.size().covering(wanted);
        match self.run_at(indexes.start(), indexes.len()) {
            Run { count, place: RunLocation::Stored(block) } if count == indexes.len() => {
                let address = blocks.geometry.address_in(block, blocks.size().within(offset));
                blocks.device.lend(address, to_usize(wanted.len()))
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
        let size = self.volume.block_size();
        Extents { file: self, rest: size.covering(self.bytes()).after(size.index(offset)) }
    }

    /// How many of its bytes are stored: its size without holes and unreadable extents.
    pub fn stored_len(&self) -> u64 {
        let stored = self.extents().filter(|extent| extent.kind == ExtentKind::Data);
        Tally::of(stored.map(|extent| extent.size)).get()
    }
}

fn given_away() -> Error {
    error!(Unreadable, "its blocks there were given to something else")
}

fn erased() -> Error {
    error!(Corrupt, "its pointers there are erased: the volume has used blocks that no file names")
}

impl Read for File {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let len = self.read_at(buf, self.position)?;
        self.position = Span::between(self.position, u64::MAX).skip(len as u64).start();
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
