//! Decides which partition table an image has, if any, and probes what it names.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use super::{Content, Region, gpt, mbr};
use crate::Error;
use crate::device::{Device, read_array};

/// A kind of partition table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheme {
    /// The DOS table, with its chain of logical partitions.
    Mbr,
    /// The GUID table.
    Gpt,
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Mbr { "mbr" } else { "gpt" })
    }
}

#[derive(Debug)]
pub(super) struct Table {
    pub scheme: Scheme,
    pub sector_size: u32,
    /// Not probed yet.
    pub partitions: Vec<Region>,
    /// The bytes that the table itself takes.
    pub structures: Vec<Range<u64>>,
    pub is_backup: bool,
    pub warnings: Vec<Error>,
}

impl Table {
    pub fn new(scheme: Scheme, sector_size: u32) -> Self {
        let (partitions, structures, is_backup, warnings) = Default::default();
        let mut table = Self { scheme, sector_size, partitions, structures, is_backup, warnings };
        table.reserve(0, 1);
        table
    }

    pub fn bytes(&self, sectors: u64) -> u64 {
        sectors.saturating_mul(self.sector_size.into())
    }

    pub fn reserve(&mut self, first: u64, sectors: u64) {
        self.structures.push(self.bytes(first)..self.bytes(first.saturating_add(sectors)));
    }

    fn probe(mut self, device: &Arc<dyn Device>, mmi: bool) -> (Self, Vec<Region>) {
        let probe = |it: Region| {
            if it.content == Content::Extended {
                return it;
            }
            let Region { content, superblocks, .. } =
                Region::probe(device, it.offset, it.size, mmi);
            Region { content, superblocks, ..it }
        };
        let regions: Vec<Region> =
            std::mem::take(&mut self.partitions).into_iter().map(probe).collect();
        let mut plain: Vec<&Region> =
            regions.iter().filter(|it| it.content != Content::Extended).collect();
        plain.sort_by_key(|region| region.offset);
        for (before, after) in plain.iter().zip(plain.iter().skip(1)) {
            if after.offset < before.end() {
                self.warnings.push(error!(
                    Corrupt,
                    "partitions {} and {} overlap",
                    before.id(),
                    after.id()
                ));
            }
        }
        for region in plain.iter().filter(|it| it.content == Content::Unreadable) {
            let cause = if region.end() > device.size() {
                "lies past the end of the image"
            } else {
                "cannot be read"
            };
            self.warnings.push(error!(Unreadable, "partition {} {cause}", region.id()));
        }
        (self, regions)
    }
}

pub(super) fn read(device: &Arc<dyn Device>, mmi: bool) -> (Option<Table>, Vec<Region>) {
    let bare = || Region::probe(device, 0, device.size(), mmi);
    let Some((mut table, mut regions)) = choose(device, mmi) else { return (None, vec![bare()]) };
    // Boot code can look like a table, and a new table can lie over an old volume's boot sector.
    if regions.iter().all(|it| it.content != Content::Qnx6) {
        let bare = bare();
        if bare.superblocks.as_ref().is_some_and(|it| it.first.fault.is_none()) {
            if regions.is_empty()
                || !table.warnings.is_empty()
                || regions.iter().any(|it| it.end() > device.size())
            {
                return (None, vec![bare]);
            }
            table.warnings.push(error!(
                Corrupt,
                "the image has both a partition table and a volume at its start"
            ));
            regions.insert(0, bare);
        }
    }
    (Some(table), regions)
}

fn choose(device: &Arc<dyn Device>, mmi: bool) -> Option<(Table, Vec<Region>)> {
    let sector = read_array(device, 0).unwrap_or([0; 512]);
    let entries = mbr::entries(&sector).filter(|_| crate::Superblock::order_of(&sector).is_none());
    let is_protective =
        entries.is_some_and(|entries| entries.iter().any(mbr::Entry::is_protective));
    let Some(entries) = entries.filter(|it| !is_protective && it.iter().any(mbr::Entry::is_used))
    else {
        let blank =
            entries.filter(|_| mbr::is_blank_table(&sector)).map(|_| Table::new(Scheme::Mbr, 512));
        return gpt::read(device, is_protective).or(blank).map(|table| table.probe(device, mmi));
    };
    // An MBR does not say how large its sectors are. Take the size that finds the most.
    let score = |(table, regions): &(Table, Vec<Region>)| {
        let known = regions
            .iter()
            .filter(|it| matches!(it.content, Content::Qnx6 | Content::Other(_)))
            .count();
        let is_sound =
            table.warnings.is_empty() && regions.iter().all(|it| it.end() <= device.size());
        let starts_at_1_mib = regions.iter().map(|it| it.offset).min() == Some(1 << 20);
        (known, table.structures.len(), is_sound && starts_at_1_mib, table.sector_size == 512)
    };
    [512, 4096]
        .map(|size| mbr::read(device, &entries, size).probe(device, mmi))
        .into_iter()
        .max_by_key(score)
}
