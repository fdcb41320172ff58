//! A range of a disk, and what it holds.

use std::fmt;
use std::sync::Arc;

use super::signatures;
use crate::device::{Device, Window};
use crate::read::{Snapshot, Superblocks};
use crate::{Error, ErrorKind};

/// What a region holds, going by its bytes and never by its partition type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Content {
    /// A QNX6 volume, perhaps a damaged one.
    Qnx6,
    /// The logical partitions of an MBR.
    Extended,
    /// Something else that was recognised, by name.
    Other(&'static str),
    /// Its start cannot be read, or lies past the end of the image.
    Unreadable,
    /// Nothing that was recognised.
    Unknown,
}

impl fmt::Display for Content {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Qnx6 => "QNX6",
            Self::Extended => "extended",
            Self::Other(name) => name,
            Self::Unreadable => "unreadable",
            Self::Unknown => "unknown",
        })
    }
}

record! {
    /// A partition, a whole image without a table, or a volume that a search found.
    #[derive(Clone, Debug)]
    pub struct Region {
        /// The partition's number. Logical partitions start at 5.
        number: Option<u32>,
        /// Where it starts in the image.
        offset: u64,
        /// Its size in bytes.
        size: u64,
        /// The partition's type: a byte such as `0xb1`, or a GUID.
        partition_type: Option<String> => as_deref -> Option<&str>,
        /// The partition's name in a GPT.
        name: Option<String> => as_deref -> Option<&str>,
        /// What it holds.
        content: Content,
        /// The superblocks of a QNX6 volume.
        superblocks: Option<Superblocks> => as_ref -> Option<&Superblocks>,
        /// Whether only a search found it.
        is_found: bool,
        /// The offset of a volume that it lies inside. It is then probably an image that is stored
        /// as a file there, and reads right in place only if that file is in one piece.
        inside: Option<u64>,
    }
    hidden {
        window_size: u64,
    }
}

impl Region {
    pub(super) fn probe(disk: &Arc<dyn Device>, offset: u64, size: u64, mmi: bool) -> Self {
        let window: Arc<dyn Device> = Arc::new(Window::new(Arc::clone(disk), offset, size));
        let (content, superblocks) =
            match (Superblocks::find(&window, mmi), signatures::identify(&window)) {
                // What is left of a volume under a newer filesystem is not a volume.
                (Ok(found), Some(name)) if found.faults().next().is_some() => {
                    (Content::Other(name), None)
                }
                (Ok(found), _) => (Content::Qnx6, Some(found)),
                (Err(_), Some(name)) => (Content::Other(name), None),
                (Err(error), None) if error.kind() == ErrorKind::Unreadable => {
                    (Content::Unreadable, None)
                }
                (Err(_), None) if offset > 0 && window.size() < size.min(0x2200) => {
                    (Content::Unreadable, None)
                }
                (Err(_), None) => (Content::Unknown, None),
            };
        Self { content, superblocks, ..Self::unprobed(offset, size) }
    }

    pub(super) fn unprobed(offset: u64, size: u64) -> Self {
        let (number, partition_type, name, superblocks, is_found, inside) = Default::default();
        let content = Content::Unknown;
        Self {
            number,
            offset,
            size,
            partition_type,
            name,
            content,
            superblocks,
            is_found,
            inside,
            window_size: size,
        }
    }

    /// A name for the region's folder: `p5`, or the offset where there is no number.
    pub fn id(&self) -> String {
        self.number.map_or_else(|| self.offset.to_string(), |number| format!("p{number}"))
    }

    /// How many of its bytes are in use: a QNX6 volume may be smaller than its region.
    pub fn occupied(&self) -> u64 {
        let geometry =
            self.superblocks.as_ref().and_then(|it| it.get(Snapshot::Active).ok()?.geometry().ok());
        geometry.map_or(self.size, |geometry| geometry.size().min(self.size))
    }

    /// Whether a search could find more than the usual places gave.
    pub(super) fn is_unexplained(&self) -> bool {
        matches!(self.content, Content::Unknown | Content::Qnx6) && self.volume_span().is_none()
    }

    /// Whether it is a volume with both superblocks and all its blocks.
    #[cfg(unix)]
    pub(super) fn is_sound(&self) -> bool {
        self.superblocks.as_ref().is_some_and(|it| it.warnings().is_empty())
    }

    pub(super) fn end(&self) -> u64 {
        self.offset.saturating_add(self.size)
    }

    /// The start and the end of the volume's blocks, with its first superblock.
    pub(super) fn volume_span(&self) -> Option<(u64, u64)> {
        let geometry = self.superblocks.as_ref()?.get(Snapshot::Active).ok()?.geometry().ok()?;
        Some((self.offset, self.offset.saturating_add(geometry.data_end().min(self.size))))
    }
}

record! {
    /// Volumes, and why there may be more.
    #[derive(Clone, Debug, Default)]
    pub struct Found {
        /// The volumes.
        regions: Vec<Region> => as_slice -> &[Region],
        /// Why volumes may be missing.
        warnings: Vec<Error> => as_slice -> &[Error],
    }
}
