//! Compares the bytes of two images that belong to no file: boot loaders, tables and unread partitions.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use qnx6_core::Layout;
use qnx6_core::device::Device;
use qnx6_core::disk::{Content, Disk, Region};

use crate::console::Console;
use crate::folders::Shown;

/// The boot area of a standard volume, after the header that states the volume's own geometry.
const BOOT_LOADER: Range<u64> = 16..0x2000;
const CHUNK: u64 = 1 << 20;

/// The ranges of one image that are compared, by the name of their area.
#[derive(Default)]
pub struct Areas(BTreeMap<String, Vec<Range<u64>>>);

/// How an area differs.
pub struct Difference {
    pub area: String,
    pub bytes: u64,
    /// Where the first differing byte lies, in the first image if that has the area.
    pub offset: u64,
}

fn range_of(region: &Region, size: u64) -> Range<u64> {
    region.offset()..region.offset().saturating_add(size)
}

fn without(range: Range<u64>, holes: &[Range<u64>]) -> Vec<Range<u64>> {
    holes.iter().fold(vec![range], |rest, hole| {
        let around = |part: Range<u64>| {
            [part.start..part.end.min(hole.start), part.start.max(hole.end)..part.end]
        };
        rest.into_iter().flat_map(around).filter(|part| !part.is_empty()).collect()
    })
}

pub fn has_boot_area(shown: &Shown) -> bool {
    let layout = shown.files.volume().map(|volume| volume.superblock().layout());
    layout == Some(Layout::Standard) && !shown.region.is_scattered()
}

impl Areas {
    pub fn add_boot_area(&mut self, shown: &Shown) {
        let name = shown.folder.as_ref().map_or(String::new(), |name| format!(" of {name}"));
        let start = shown.region.offset();
        let range = start + BOOT_LOADER.start..start + BOOT_LOADER.end;
        self.0.entry(format!("boot area{name}")).or_default().push(range);
    }

    /// Adds all of a disk that lies in none of these volumes.
    pub fn add_rest(&mut self, disk: &Disk, volumes: &[Region]) {
        let mut known = Vec::from_iter(volumes.iter().map(|own| range_of(own, own.occupied())));
        for partition in disk.regions().iter().filter(|own| own.content() != Content::Extended) {
            let Some(number) = partition.number() else { continue };
            let range = range_of(partition, partition.size());
            let stored = range.start..range.end.min(disk.size());
            self.0.insert(format!("partition {number}"), without(stored, &known));
            known.push(range);
        }
        self.0.insert("tables and unassigned space".into(), without(0..disk.size(), &known));
    }
}

/// What one image lacks of an area counts as zeros, so that padding makes no difference.
pub fn compare(sides: [(&Disk, Areas); 2], console: &Console) -> Vec<Difference> {
    let devices = sides.each_ref().map(|(disk, _)| disk.whole());
    let names: std::collections::BTreeSet<&String> =
        sides.iter().flat_map(|(_, areas)| areas.0.keys()).collect();
    let mut differences = Vec::new();
    for name in names {
        let ranges =
            sides.each_ref().map(|(_, areas)| areas.0.get(name).map_or(&[][..], Vec::as_slice));
        let mut difference = Difference { area: name.clone(), bytes: 0, offset: 0 };
        for index in 0..ranges[0].len().max(ranges[1].len()) {
            let side = |side: usize| Side {
                device: &devices[side],
                range: ranges[side].get(index).cloned().unwrap_or_default(),
            };
            if let Err(error) = count_differences([side(0), side(1)], &mut difference) {
                console.damage(format_args!("{name}: not compared in full: {error}"));
            }
        }
        differences.extend(Some(difference).filter(|difference| difference.bytes > 0));
    }
    differences
}

/// A range of one image. Positions count from its start.
struct Side<'a> {
    device: &'a dyn Device,
    range: Range<u64>,
}

impl Side<'_> {
    /// The first position from `position` on that may hold other bytes than zeros.
    fn next_data(&self, position: u64) -> Option<u64> {
        let offset = self.range.start.checked_add(position).filter(|at| *at < self.range.end)?;
        let data = self.device.next_data(offset).max(offset);
        (data < self.range.end).then(|| data - self.range.start)
    }

    fn read_chunk(&self, position: u64) -> io::Result<Vec<u8>> {
        let offset = self.range.start.saturating_add(position);
        let mut chunk = vec![0; self.range.end.saturating_sub(offset).min(CHUNK) as usize];
        if !chunk.is_empty() {
            self.device.read_exact_at(&mut chunk, offset)?;
        }
        Ok(chunk)
    }
}

fn count_differences(sides: [Side<'_>; 2], difference: &mut Difference) -> io::Result<()> {
    let mut done = 0;
    while let Some(position) = sides.iter().filter_map(|side| side.next_data(done)).min() {
        let (old, new) = (sides[0].read_chunk(position)?, sides[1].read_chunk(position)?);
        let differs = |&index: &usize| old.get(index).unwrap_or(&0) != new.get(index).unwrap_or(&0);
        let len = if old == new { 0 } else { old.len().max(new.len()) };
        for index in (0..len).filter(differs) {
            if difference.bytes == 0 {
                let side = &sides[usize::from(index >= old.len())];
                difference.offset = side.range.start + position + index as u64;
            }
            difference.bytes += 1;
        }
        done = position.saturating_add(CHUNK);
    }
    Ok(())
}
