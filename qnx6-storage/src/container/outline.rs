//! A summary of the partitions and volumes on a device, used to decide whether numbered files are
//! one split disk or several disks.

use std::sync::Arc;

use crate::device::Device;
use crate::span::Span;

/// Less than this after a volume is padding.
const PADDING: u64 = 4096;

/// Finds the partitions and volumes on a device. It is supplied by the crate that knows the filesystems.
pub type Outliner = fn(&Arc<dyn Device>) -> Outline;

#[derive(Debug, Default)]
pub struct Outline {
    pub size: u64,
    pub first_sector: Option<[u8; 512]>,
    pub has_table: bool,
    pub is_table_sound: bool,
    /// Where the last partition or volume says that it ends.
    pub claimed_end: u64,
    pub volumes: Vec<VolumeOutline>,
}

impl Outline {
    /// Whether it starts with a sound partition table or volume. A container's signature before
    /// those is only left over from earlier content.
    pub(super) fn is_a_disk(&self) -> bool {
        let has_partitions = self.has_table && self.is_table_sound && self.claimed_end > 0;
        (has_partitions && self.claimed_end <= self.size)
            || self.volumes.iter().any(|volume| volume.is_sound && volume.span.start() == 0)
    }
}

#[derive(Debug)]
pub struct VolumeOutline {
    pub span: Span,
    pub is_sound: bool,
    pub is_partition: bool,
}

/// Ranks two ways to join the same files; greater is likelier.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Soundness {
    sound_volumes: usize,
    /// Whether the last partition and the last volume end within the image.
    fits: bool,
    pub is_perfect: bool,
}

impl Outline {
    fn first_volume(&self) -> Option<u64> {
        self.volumes.first().map(|volume| volume.span.start())
    }

    pub(super) fn starts_a_disk(&self) -> bool {
        self.has_table || self.first_volume() == Some(0)
    }

    pub(super) fn is_cut(&self) -> bool {
        self.claimed_end > self.size
    }

    pub(super) fn is_whole_disk(&self) -> bool {
        self.starts_a_disk() && !self.is_cut()
    }

    pub(super) fn is_one_whole_volume(&self) -> bool {
        matches!(&self.volumes[..], [only] if only.is_sound
            && only.span.start() == 0
            && self.size.saturating_sub(only.span.end()) < PADDING)
    }

    /// Whether both start with the same table or boot sector, as two dumps of one disk do.
    pub(super) fn starts_like(&self, other: &Self) -> bool {
        self.starts_a_disk() && self.first_sector == other.first_sector
    }

    /// Whether this is clearly a separate image, and not the continuation of `head`.
    pub(super) fn is_separate_from(&self, head: &Self) -> bool {
        let are_alike = self.first_volume().is_some() && self.first_volume() == head.first_volume();
        (self.has_table && self.starts_like(head))
            || (self.is_whole_disk() && (head.is_whole_disk() || self.size > head.size))
            || (are_alike && !self.is_cut() && !head.is_cut())
    }

    /// Whether a volume is sound only because files were joined at these offsets.
    pub(super) fn proves_joining(&self, boundaries: &[u64]) -> bool {
        self.volumes.iter().filter(|volume| volume.is_sound).any(|volume| {
            let from = if volume.is_partition { 0 } else { volume.span.start() };
            boundaries.iter().any(|&boundary| from < boundary && boundary < volume.span.end())
        })
    }

    pub(super) fn soundness(&self) -> Soundness {
        let sound_volumes = self.volumes.iter().filter(|volume| volume.is_sound).count();
        let are_all_sound = sound_volumes > 0 && sound_volumes == self.volumes.len();
        let fits = !self.is_cut();
        Soundness { sound_volumes, fits, is_perfect: are_all_sound && self.is_table_sound && fits }
    }
}
