//! Refuses writes that would harm something other than what they are meant for.

use std::ops::Range;

use super::Disk;
use super::map::{Map, SearchScope};
use super::region::{Content, Region};
use crate::bytes::to_usize;
use crate::device::{Device, FailedReads};
use crate::partition::Table;
use crate::span::Span;
use crate::{Error, ErrorKind, Remedy, Result};

impl Disk {
    /// Refuses a region that writing to would harm the table, another partition or another volume.
    /// It also refuses after any [failed read](Self::check_reads).
    ///
    /// # Errors
    ///
    /// Fails in those cases, and if the sector size is uncertain, the image ends before the
    /// partition, or the disk was found inside a container on the caller's device.
    pub fn check_writable(&self, region: &Region) -> Result<()> {
        let placed = self.check_place(region);
        self.check_reads().and(placed)
    }

    /// As [`Self::check_writable`], for a repair or a forced format: sectors in `bad` may be
    /// unreadable if they stay so. Returns the first such failure, which the user should see.
    ///
    /// # Errors
    ///
    /// As for [`Self::check_writable`], except for lasting read errors within `bad`.
    pub fn check_writable_despite(
        &self,
        region: &Region,
        bad: Range<u64>,
    ) -> Result<Option<Error>> {
        let placed = self.check_place(region);
        let first =
            check_failures_persist(&self.disk_bytes.device, &self.failed_reads, bad.into())?;
        placed.map(|()| first)
    }

    /// Fails if any read of this disk has failed. The map may then lack a table or a volume.
    ///
    /// # Errors
    ///
    /// Returns the first failure, as [`Unreadable`](ErrorKind::Unreadable).
    pub fn check_reads(&self) -> Result<()> {
        self.failed_reads.check()
    }

    fn check_place(&self, region: &Region) -> Result<()> {
        if !self.is_writable {
            let containers = self.containers.join(", ");
            fail!(
                Unsupported,
                "the disk lies inside a container ({containers}), and cannot be written there"
            );
        }
        let table = self.survey.table.as_ref();
        check_no_overlap(&self.initial_map, table, region)?;
        self.check_outside_other_filesystems(region)?;
        // A volume that holds this place may start where the budget did not reach.
        if region.number.is_none() && region.offset > 0 && self.initial_map.unsearched() > 0 {
            let map = self.map_to(SearchScope::Gaps(Span::between(0, region.offset)), &mut |_| {});
            check_no_overlap(&map, table, region)?;
        }
        if table.is_some() && region.span().end() > self.size() {
            fail!(Unreadable, "the image ends before the partition does");
        }
        Ok(())
    }

    /// A volume can be a file of a boot image or of a QNX4 volume, and those are never written.
    fn check_outside_other_filesystems(&self, region: &Region) -> Result<()> {
        let holds_it = |outer: &&Region| {
            outer.offset < region.offset
                && outer.span().contains(region.offset)
                && self.stated_span(outer).is_some_and(|span| span.contains(region.offset))
        };
        match self.regions().iter().find(holds_it) {
            Some(outer) => fail!(
                InvalidInput,
                "that place lies inside the {} filesystem at {}, which is never written",
                outer.content,
                outer.place()
            ),
            None => Ok(()),
        }
    }

    /// Refuses a range that holds any part of a QNX6 volume, of another known filesystem or of a
    /// partition table. It searches all of the range; `progress` gets the offset that it has reached.
    ///
    /// # Errors
    ///
    /// Fails with [`AlreadyExists`](ErrorKind::AlreadyExists) if the range is in use, and with
    /// another kind if it could not be searched in full.
    pub fn check_vacant(&self, range: Range<u64>, progress: &mut dyn FnMut(u64)) -> Result<()> {
        let range = Span::from(range);
        check_vacant(&self.initial_map, range)?;
        let is_listed = self.regions().iter().any(|region| region.span() == range);
        let searched = if is_listed { range } else { Span::between(0, range.end()) };
        check_searched(&self.map_to(SearchScope::Gaps(searched), progress), range)?;
        self.check_reads()
    }

    /// Whether the user must name this volume before it is written, even if it is the only one.
    /// Without a sound table, the volume that was found may not be the one that was meant.
    #[doc(hidden)]
    pub fn needs_explicit_choice(&self, region: &Region) -> bool {
        !self.table_warnings().is_empty() || (region.offset > 0 && region.is_found)
    }
}

/// Refuses a region that shares bytes with the table, another partition or another volume.
fn check_no_overlap(map: &Map, table: Option<&Table>, region: &Region) -> Result<()> {
    if table.is_some_and(|table| table.is_ambiguous) {
        let guess = error!(
            InvalidInput,
            "its partition table fits sectors of both 512 and 4096 bytes, so a write could land in the wrong place"
        );
        return Err(guess.with_remedy(Remedy::StateSectorSize));
    }
    let span = region.span();
    if let Some(outer) = map.resolved.volume_around(region.offset) {
        let inside = error!(
            InvalidInput,
            "that place lies inside the volume at {}, whose files a write could overwrite",
            outer.place()
        );
        return Err(inside.with_remedy(Remedy::EditOutside));
    }
    let is_harmed = |partition: &&Region| {
        let holds_it = region.number.is_none() && partition.span().intersection(span) == span;
        partition.number.is_some()
            && partition.number != region.number
            && partition.content != Content::Extended
            && partition.span().overlaps(span)
            && !holds_it
    };
    let is_rival = |volume: &&Region| {
        !volume.is_same_volume(region) && volume.footprint().overlaps(region.footprint())
    };
    if let Some(partition) = map.resolved.listed.iter().find(is_harmed) {
        fail!(Corrupt, "that place overlaps {}, which a write could harm", partition.place());
    } else if table.is_some_and(|table| table.structures.iter().any(|part| part.overlaps(span))) {
        fail!(InvalidInput, "that place overlaps the partition table, which a write could harm");
    } else if let Some(rival) = map.resolved.taken().find(is_rival) {
        let place = rival.place();
        fail!(Corrupt, "that place overlaps the volume at {place}, which a write could harm");
    }
    Ok(())
}

/// Fails unless each failed read lies in `bad` and fails again, and returns the first failure. If a
/// read succeeds now, the map was built without bytes that it could have had.
fn check_failures_persist(
    device: &dyn Device,
    failed: &FailedReads,
    bad: Span,
) -> Result<Option<Error>> {
    let failures = failed.all();
    for failure in &failures {
        let bytes = failure.bytes;
        if bad.intersection(bytes) != bytes
            || device.read_exact_at(&mut vec![0; to_usize(bytes.len())], bytes.start()).is_ok()
        {
            return Err(failure.error.clone());
        }
    }
    Ok(failures.into_iter().next().map(|failure| failure.error))
}

/// Refuses a range in which the map has a filesystem, or any part of any partition table.
fn check_vacant(map: &Map, range: Span) -> Result<()> {
    let held = |region: &Region| match region.content {
        Content::Qnx6 if region.active().is_some() => region.footprint(),
        // Without a usable superblock, only a volume's start is known.
        Content::Qnx6 => region.span().first(1),
        Content::Other(_) => region.span(),
        _ => Span::default(),
    };
    let refusal = if map.tables().iter().any(|part| part.overlaps(range)) {
        error!(AlreadyExists, "there is a partition table, or part of one, in that place")
    } else if let Some(region) = map.regions().find(|region| held(region).overlaps(range)) {
        error!(AlreadyExists, "there is a filesystem at {} ({})", region.place(), region.content)
    } else {
        return Ok(());
    };
    Err(refusal.with_remedy(Remedy::Overwrite))
}

/// As [`check_vacant`], and refuses a range that the map's search could not get through.
fn check_searched(map: &Map, range: Span) -> Result<()> {
    check_vacant(map, range)?;
    let is_failure = |warning: &&Error| warning.kind() != ErrorKind::Corrupt;
    match map.search_warnings().iter().find(is_failure) {
        Some(failure) => {
            Err(failure.clone().within("it may hold a volume").with_remedy(Remedy::Overwrite))
        }
        None => Ok(()),
    }
}
