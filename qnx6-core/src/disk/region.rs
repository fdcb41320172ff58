//! A range of a disk, and what it holds.

use std::fmt;
use std::sync::Arc;

use super::signatures;
use crate::device::{Device, Window};
use crate::format::Geometry;
use crate::partition::Partition;
use crate::read::Superblocks;
use crate::span::Span;
use crate::{Error, ErrorKind, Superblock};

/// A volume's first superblock ends here at the latest.
const FIRST_SUPERBLOCK_END: u64 = 0x2200;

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
    /// A partition table of its own, as in a disk image that was copied into a partition.
    Table,
}

impl fmt::Display for Content {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Qnx6 => "QNX6",
            Self::Extended => "extended",
            Self::Table => "partition table",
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
        /// The offset of a volume that it lies inside. It is then an image that is, or was, a file
        /// there.
        inside: Option<u64>,
        /// The path of that file. The volume is then read through it, wherever its blocks lie.
        file: Option<Vec<u8>> => as_deref -> Option<&[u8]>,
        /// Why the content here may be outdated, or may not be this volume's.
        doubt: Option<Error> => as_ref -> Option<&Error>,
    }
    hidden {
        window_size: u64,
        // Whether other content may follow what its start shows.
        may_hold_more: bool,
        // The volume's bytes, where they do not lie in one piece at `offset`.
        scattered: Option<Arc<dyn Device>>,
    }
}

/// The bytes of a disk, and whether to accept only the MMI layout on it.
#[derive(Clone, Debug)]
pub(super) struct DiskBytes {
    pub device: Arc<dyn Device>,
    pub only_mmi: bool,
}

impl DiskBytes {
    pub fn whole(&self) -> Span {
        Span::between(0, self.device.size())
    }

    pub fn window(&self, span: Span) -> Arc<dyn Device> {
        Arc::new(Window::new(Arc::clone(&self.device), span.start(), span.len()))
    }

    /// Identifies the content of a span from the usual offsets of superblocks and signatures.
    pub fn probe(&self, span: Span) -> Region {
        let window = self.window(span);
        let mut region = Region::unprobed(span);
        let is_cut_off = span.start() > 0 && window.size() < span.len().min(FIRST_SUPERBLOCK_END);
        let superblocks = Superblocks::find(&window, self.only_mmi);
        let identity = signatures::identify(&window);
        region.may_hold_more = identity.is_some_and(|identity| !identity.fills_region);
        region.content = match (superblocks, identity.map(|identity| identity.name)) {
            // What is left of a volume under a newer filesystem is not a volume.
            (Ok(found), Some(name)) if found.faults().next().is_some() => Content::Other(name),
            (Ok(found), _) => {
                region.superblocks = Some(found);
                Content::Qnx6
            }
            (Err(_), Some(name)) => Content::Other(name),
            (Err(error), None) if error.kind() == ErrorKind::Unreadable || is_cut_off => {
                Content::Unreadable
            }
            (Err(_), None) => Content::Unknown,
        };
        region
    }

    pub fn probe_partition(&self, partition: &Partition) -> Region {
        let region = if partition.is_extended {
            Region { content: Content::Extended, ..Region::unprobed(partition.span) }
        } else {
            self.probe(partition.span)
        };
        Region {
            number: Some(partition.number),
            partition_type: Some(partition.kind.clone()),
            name: partition.name.clone(),
            ..region
        }
    }

    /// The region with a volume that a search found, if that starts at its first byte.
    pub fn filled(&self, region: &Region, volume: &Region) -> Option<Region> {
        // Without a boot header, a search cannot tell whether a boot area comes first.
        let starts = [region.offset, region.span().skip(0x2000).start()];
        if volume.active().is_none() || !starts.contains(&volume.offset) {
            return None;
        }
        let mut filled = region.clone();
        self.confine(&mut filled, region.span().before(volume.room().end()).len());
        filled.active().is_some().then_some(filled)
    }

    /// Probes a region again, with its volume limited to `size` bytes.
    pub fn confine(&self, region: &mut Region, size: u64) {
        let Region { content, superblocks, .. } = self.probe(region.onward().first(size));
        (region.content, region.superblocks, region.window_size) = (content, superblocks, size);
        if region.number.is_none() {
            region.size = size;
        }
    }
}

impl Region {
    pub(super) fn unprobed(span: Span) -> Self {
        Self {
            number: None,
            offset: span.start(),
            size: span.len(),
            partition_type: None,
            name: None,
            content: Content::Unknown,
            superblocks: None,
            is_found: false,
            inside: None,
            file: None,
            doubt: None,
            window_size: span.len(),
            scattered: None,
            may_hold_more: false,
        }
    }

    /// A name for the region's folder: `p5`, or the offset where there is no number.
    pub fn id(&self) -> String {
        self.number.map_or_else(|| self.offset.to_string(), |number| format!("p{number}"))
    }

    /// The region in words: `partition 5`, or `offset 4096`.
    pub fn place(&self) -> String {
        match self.number {
            Some(number) => format!("partition {number}"),
            None => format!("offset {}", self.offset),
        }
    }

    /// How many of its bytes are in use: a QNX6 volume may be smaller than its region.
    pub fn occupied(&self) -> u64 {
        self.geometry().map_or(self.size, |geometry| geometry.size().min(self.size))
    }

    /// The part of a disk's device that holds this region's volume, for reading or writing.
    pub fn window<D: Device>(&self, disk: D) -> Window<D> {
        Window::new(disk, self.offset, self.window_size)
    }

    /// Whether its blocks are out of place, so that offsets in it count from its own start.
    pub fn is_scattered(&self) -> bool {
        self.scattered.is_some()
    }

    pub(super) fn device(&self, disk_bytes: &DiskBytes) -> Arc<dyn Device> {
        self.scattered.clone().unwrap_or_else(|| disk_bytes.window(self.room()))
    }

    pub(super) fn active(&self) -> Option<&Superblock> {
        self.superblocks.as_ref()?.active()
    }

    /// `None` unless it holds a volume with a usable superblock.
    pub(super) fn geometry(&self) -> Option<Geometry> {
        self.active()?.geometry().into_iter().next()
    }

    /// Whether it is a volume with both superblocks and all its blocks.
    pub(super) fn is_sound(&self) -> bool {
        self.superblocks.as_ref().is_some_and(|found| found.warnings().is_empty())
    }

    /// Whether the volume's end was found where its superblock says, so that nothing else starts
    /// sooner.
    pub(super) fn has_its_end(&self) -> bool {
        self.superblocks.as_ref().is_some_and(Superblocks::has_its_end)
    }

    /// Whether both describe one volume. They may differ on whether it has a boot area.
    pub(super) fn is_same_volume(&self, other: &Self) -> bool {
        let first = |region: &Self| region.superblocks.as_ref().map(|found| found.first.offset);
        self.offset == other.offset || first(self).is_some_and(|own| Some(own) == first(other))
    }

    /// Where in the image its valid superblocks are.
    pub(super) fn superblock_offsets(&self) -> impl Iterator<Item = u64> {
        let slots = self.superblocks.iter().flat_map(Superblocks::slots);
        slots.filter(|slot| slot.valid().is_some()).map(|slot| slot.offset)
    }

    fn onward(&self) -> Span {
        Span::between(self.offset, u64::MAX)
    }

    pub(super) fn span(&self) -> Span {
        self.onward().first(self.size)
    }

    /// The bytes in which its volume is looked for.
    pub(super) fn room(&self) -> Span {
        self.onward().first(self.window_size)
    }

    /// The bytes that the volume says it has, whether or not they are there.
    pub(super) fn claimed(&self) -> Span {
        let size = self.superblocks.as_ref().and_then(Superblocks::volume_size);
        self.onward().first(size.unwrap_or(0))
    }

    /// The part of the claimed range that lies within the region. It is empty without a usable
    /// superblock.
    pub(super) fn footprint(&self) -> Span {
        self.claimed().intersection(self.room())
    }

    /// The footprint without the second superblock's area.
    pub(super) fn blocks(&self) -> Span {
        self.footprint().first(self.geometry().map_or(0, |geometry| geometry.data_end()))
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
        /// What was passed over, though it is no sign of damage.
        notes: Vec<Error> => as_slice -> &[Error],
    }
}

/// Whether QNX's own tools give this type to QNX6 partitions.
pub(super) fn is_qnx6_type(kind: &str) -> bool {
    matches!(kind, "0xb1" | "0xb2" | "0xb3" | "CEF5A9AD-73BC-4601-89F3-CDEEEEE321A1")
}
