//! Describes the partitions and volumes on a device, so that the container layer can tell whether
//! numbered files are one split disk or several disks.

use std::sync::Arc;

use qnx6_storage::container::outline::{Outline, VolumeOutline};

use super::map::{Map, SearchScope};
use super::region::{DiskBytes, Region};
use super::survey::Survey;
use crate::device::{Device, read_array};
use crate::span::Span;

/// How much to search of what the start does not explain.
const SEARCHED: u64 = 16 << 20;

pub(super) fn of(device: &Arc<dyn Device>) -> Outline {
    let disk_bytes = DiskBytes { device: Arc::clone(device), only_mmi: false };
    let survey = Survey::of(&disk_bytes, None);
    let map = Map::new(&disk_bytes, &survey, SearchScope::Budget(SEARCHED), &mut |_| {});
    let describe = |volume: &Region| VolumeOutline {
        span: volume.claimed(),
        is_sound: volume.is_sound(),
        is_partition: volume.number.is_some(),
    };
    let usable = map.resolved.taken().filter(|volume| volume.active().is_some());
    let volumes: Vec<VolumeOutline> = usable.map(describe).collect();
    let partitions = survey.regions.iter().map(Region::span);
    let spans = partitions.chain(volumes.iter().map(|volume| volume.span));
    Outline {
        size: device.size(),
        first_sector: read_array(device, 0).into_iter().next(),
        has_table: survey.table.is_some(),
        is_table_sound: survey.table.as_ref().is_none_or(|table| table.warnings.is_empty()),
        claimed_end: spans.map(Span::end).max().unwrap_or(0),
        volumes,
    }
}
