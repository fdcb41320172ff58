//! What a run of bytes says of its own extent: the evidence on whether files are one disk or several.

use std::sync::Arc;

use super::map::{Map, Reach};
use super::region::{Medium, Region};
use super::survey::Survey;
use crate::device::{Device, read_array};
use crate::span::Span;

/// How much to search of what the start does not explain.
const SEARCHED: u64 = 16 << 20;
/// Less than this after a volume is padding.
const PADDING: u64 = 4096;

pub(super) struct Outline {
    size: u64,
    first_sector: Option<[u8; 512]>,
    has_table: bool,
    is_table_sound: bool,
    /// Where the last partition or volume ends by its own account.
    reach: u64,
    volumes: Vec<Piece>,
}

struct Piece {
    span: Span,
    is_sound: bool,
    is_partition: bool,
}

/// The greater is the likelier reading of the same files.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Soundness {
    sound_volumes: usize,
    /// Whether the last partition and the last volume end within the image.
    fits: bool,
    pub is_perfect: bool,
}

impl Outline {
    pub fn of(device: &Arc<dyn Device>) -> Self {
        let medium = Medium { device: Arc::clone(device), only_mmi: false };
        let survey = Survey::of(&medium, None);
        let map = Map::new(&medium, &survey, Reach::Budget(SEARCHED), &mut |_| {});
        let piece = |volume: &Region| Piece {
            span: volume.claimed(),
            is_sound: volume.is_sound(),
            is_partition: volume.number.is_some(),
        };
        let usable = map.settled.taken().filter(|volume| volume.active().is_some());
        let volumes: Vec<Piece> = usable.map(piece).collect();
        let partitions = survey.regions.iter().map(Region::span);
        let spans = partitions.chain(volumes.iter().map(|volume| volume.span));
        Self {
            size: device.size(),
            first_sector: read_array(device, 0).into_iter().next(),
            has_table: survey.table.is_some(),
            is_table_sound: survey.table.as_ref().is_none_or(|table| table.warnings.is_empty()),
            reach: spans.map(Span::end).max().unwrap_or(0),
            volumes,
        }
    }

    fn first_volume(&self) -> Option<u64> {
        self.volumes.first().map(|volume| volume.span.start())
    }

    pub fn starts_a_disk(&self) -> bool {
        self.has_table || self.first_volume() == Some(0)
    }

    pub fn is_cut(&self) -> bool {
        self.reach > self.size
    }

    pub fn is_whole_disk(&self) -> bool {
        self.starts_a_disk() && !self.is_cut()
    }

    pub fn is_one_whole_volume(&self) -> bool {
        matches!(&self.volumes[..], [only] if only.is_sound
            && only.span.start() == 0
            && Span::between(only.span.end(), self.size).len() < PADDING)
    }

    /// Whether both start with the same table or boot sector, as two dumps of one disk do.
    pub fn starts_like(&self, other: &Self) -> bool {
        self.starts_a_disk() && self.first_sector == other.first_sector
    }

    /// Whether this is plainly an image of its own, and not what follows `head`.
    pub fn is_rival_of(&self, head: &Self) -> bool {
        let are_alike = self.first_volume().is_some() && self.first_volume() == head.first_volume();
        (self.has_table && self.starts_like(head))
            || (self.is_whole_disk() && (head.is_whole_disk() || self.size > head.size))
            || (are_alike && !self.is_cut() && !head.is_cut())
    }

    /// Whether a volume is sound only because files were joined at these offsets.
    pub fn proves_joining(&self, seams: &[u64]) -> bool {
        self.volumes.iter().filter(|volume| volume.is_sound).any(|volume| {
            let from = if volume.is_partition { 0 } else { volume.span.start() };
            seams.iter().any(|&seam| from < seam && seam < volume.span.end())
        })
    }

    pub fn soundness(&self) -> Soundness {
        let sound_volumes = self.volumes.iter().filter(|volume| volume.is_sound).count();
        let are_all_sound = sound_volumes > 0 && sound_volumes == self.volumes.len();
        let fits = !self.is_cut();
        Soundness { sound_volumes, fits, is_perfect: are_all_sound && self.is_table_sound && fits }
    }
}
