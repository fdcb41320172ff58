//! Reads the content of a file. A read gives the stored bytes or fails: it never fills a lost range.

use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::sync::Arc;

use super::{Files, Holes, Location, Metadata};
use crate::bytes::{prefix_mut, split_mut, to_usize};
use crate::format::BlockNumber;
use crate::span::Span;
use crate::tree::Fault;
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
    pub(crate) files: Files,
    metadata: Metadata,
    position: u64,
    /// In a recovered file: sorted ranges of bytes that must not be read. A thin pointer keeps
    /// an extraction's plan of many files small.
    withheld: Option<Arc<Vec<Range<u64>>>>,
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
        self.offset..self.offset.saturating_add(self.size)
    }
}

/// The extents of a file, in order.
#[derive(Clone, Debug)]
pub struct Extents<'a> {
    file: &'a File,
    /// The bytes that are still to come.
    rest: Span,
}

impl Iterator for Extents<'_> {
    type Item = Extent;

    fn next(&mut self) -> Option<Extent> {
        let filesystem = self.file.files.filesystem();
        if self.rest.is_empty() {
            return None;
        }
        let (bytes, location) = self.file.locate(self.rest);
        self.rest = self.rest.after(bytes.end());
        let (kind, address) = match location {
            Location::Stored(address) => (ExtentKind::Data, Some(address)),
            Location::Hole => (ExtentKind::Hole, None),
            Location::Lost(_) => (ExtentKind::Unreadable, None),
        };
        let block = address.and_then(|address| filesystem.block_at(address));
        let image_offset = address.and_then(|address| filesystem.image_offset(address));
        Some(Extent { offset: bytes.start(), size: bytes.len(), kind, block, image_offset })
    }
}

impl File {
    /// The caller must make sure that the file names a bounded number of blocks.
    pub(crate) fn new(files: &Files, metadata: Metadata) -> Result<Self> {
        files.filesystem().check_content(&metadata)?;
        Ok(Self { files: files.clone(), metadata, position: 0, withheld: None })
    }

    pub(crate) fn withholding(self, bytes: Vec<Range<u64>>) -> Self {
        Self { withheld: Some(Arc::new(bytes)), ..self }
    }

    /// The same blocks, as a file with other attributes and no greater size.
    pub(crate) fn with_metadata(&self, metadata: Metadata) -> Self {
        Self { metadata, ..self.clone() }
    }

    /// The file's attributes.
    pub fn metadata(&self) -> &Metadata {
        &self.metadata
    }

    pub(crate) fn len(&self) -> u64 {
        self.metadata.len()
    }

    /// The file's bytes.
    pub(crate) fn bytes(&self) -> Span {
        Span::between(0, self.len())
    }

    /// The first withheld part of a range of bytes.
    fn first_withheld(&self, bytes: Span) -> Option<Span> {
        let withheld = self.withheld.as_deref()?;
        let next = withheld.get(withheld.partition_point(|range| range.end <= bytes.start()))?;
        Some(bytes.intersection(next.clone().into())).filter(|part| !part.is_empty())
    }

    /// The first part of `wanted` that lies in one place. `wanted` is not empty and within the file.
    pub(crate) fn locate(&self, wanted: Span) -> (Span, Location) {
        let lost = |error| Location::Lost(Fault::Unreadable(error));
        let readable = match self.first_withheld(wanted) {
            Some(withheld) if withheld.start() == wanted.start() => {
                return (withheld, lost(given_away()));
            }
            Some(withheld) => wanted.before(withheld.start()),
            None => wanted,
        };
        match self.files.filesystem().locate(&self.metadata, readable) {
            (bytes, Location::Hole) if self.are_holes_losses() => (bytes, lost(erased())),
            located => located,
        }
    }

    /// A recovered file has had its holes judged already, and a freed inode owns no blocks.
    fn are_holes_losses(&self) -> bool {
        self.withheld.is_none()
            && self.metadata.record.in_use()
            && self.files.filesystem().holes() == Holes::Lost
    }

    /// Reads from `offset`, and returns how many bytes there were. Only the end of the file makes
    /// that fewer than `buf` holds.
    ///
    /// # Errors
    ///
    /// Fails if any of those bytes is lost or cannot be read.
    pub fn read_at(&self, buf: &mut [u8], offset: u64) -> Result<usize> {
        let (filesystem, mut wanted) =
            (self.files.filesystem(), self.bytes().skip(offset).first(buf.len() as u64));
        let mut rest = prefix_mut(buf, wanted.len());
        let len = rest.len();
        while !wanted.is_empty() {
            let (bytes, location) = self.locate(wanted);
            let piece;
            (piece, rest) = split_mut(rest, bytes.len());
            match location {
                Location::Stored(address) => {
                    let read = filesystem.device().read_exact_at(piece, address);
                    read.map_err(|cause| filesystem.read_error(address, cause))?;
                }
                Location::Hole => piece.fill(0),
                Location::Lost(fault) => return Err(fault.into()),
            }
            wanted = wanted.after(bytes.end());
        }
        Ok(len)
    }

    /// Lends what [`Self::read_at`] would read, if it lies in one piece in a mapped image.
    ///
    /// Hand the bytes straight to a system call, which fails if the image shrinks meanwhile. Code
    /// that reads them itself would see zeros then.
    pub fn lend(&self, offset: u64, len: usize) -> Option<&[u8]> {
        let wanted =
            Some(self.bytes().skip(offset).first(len as u64)).filter(|bytes| !bytes.is_empty())?;
        match self.locate(wanted) {
            (bytes, Location::Stored(address)) if bytes == wanted => {
                self.files.filesystem().device().lend(address, to_usize(wanted.len()))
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
        let within_block = offset.checked_rem(self.files.usage().block_size.into()).unwrap_or(0);
        Extents { file: self, rest: self.bytes().after(offset.saturating_sub(within_block)) }
    }

    /// How many of its bytes are stored: its size without holes and unreadable extents.
    pub fn stored_len(&self) -> u64 {
        let stored = self.extents().filter(|extent| extent.kind == ExtentKind::Data);
        stored.map(|extent| extent.size).sum()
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
