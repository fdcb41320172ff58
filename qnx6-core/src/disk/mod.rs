//! Whole disks: containers, partition tables and searching, down to a device for each volume.
//!
//! All partition tables and superblocks are collected first, and then combined into one [`Map`] of
//! the disk. Where two of them conflict, a warning names the one that was rejected.
//!
//! ```
//! use qnx6_core::{Volume, disk::Disk};
//!
//! let disk = Disk::open("../fixtures/demo.img")?;
//! for region in disk.volumes(&mut |_bytes_searched| {})?.regions() {
//!     let volume = Volume::from_device(disk.device(region))?;
//!     assert!(volume.metadata("/.boot")?.is_dir());
//! }
//! # Ok::<(), qnx6_core::Error>(())
//! ```

#[cfg(any(unix, windows))]
mod edit;
mod filesystems;
#[cfg(feature = "ifs")]
mod further;
mod guard;
#[cfg(feature = "ifs")]
mod headers;
mod inferred;
mod map;
mod marks;
mod nested;
mod opener;
mod options;
mod outline;
mod piece;
mod region;
mod remains;
mod resolve;
mod search;
mod signatures;
mod stretch;
mod survey;
mod sweep;

use std::ops::Range;
use std::sync::Arc;

#[cfg(any(unix, windows))]
pub use edit::{
    check_childless, check_raw, check_replaceable, fixed_vhd_size, is_vmdk_descriptor,
    open_writable,
};
pub use map::Map;
use map::SearchScope;
pub use opener::Opener;
pub use options::DiskOptions;
use qnx6_storage::container::Acquisition;
pub use qnx6_storage::{BadMap, Scheme, StoredHash};
use region::DiskBytes;
pub use region::{Content, Found, Region};
pub use stretch::{Stretch, Use};
use survey::Survey;

use crate::device::{Device, FailedReads};
use crate::span::Span;
use crate::{Error, Remedy, Result};

/// How hard to look for volumes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Depth {
    /// Space that no table, volume or known filesystem accounts for is searched up to
    /// [`SEARCH_BYTES`](crate::limits::SEARCH_BYTES), and in full if no partition holds a volume.
    #[default]
    Usual,
    /// Every byte is searched, and every volume is taken, even one inside another.
    Deep,
}

/// An image of a disk, or of a bare volume.
#[derive(Debug)]
pub struct Disk {
    disk_bytes: DiskBytes,
    containers: Vec<&'static str>,
    member: Option<String>,
    members: Vec<Disk>,
    container_warnings: Vec<Error>,
    container_notes: Vec<Error>,
    acquisition: Option<Acquisition>,
    /// False if the disk's offsets are not those of the device that a writer would use.
    is_writable: bool,
    /// The ranges that a ddrescue map does not mark as finished.
    unread: Vec<Span>,
    failed_reads: FailedReads,
    opened: std::sync::Mutex<filesystems::Opened>,
    survey: Survey,
    /// The map that a search within the budget gave.
    initial_map: Map,
}

impl Disk {
    /// Opens an image with the default [`DiskOptions`].
    ///
    /// # Errors
    ///
    /// As for [`DiskOptions::open`].
    #[cfg(any(unix, windows))]
    pub fn open(path: impl AsRef<std::path::Path>) -> Result<Self> {
        DiskOptions::new().open(path)
    }

    /// The outermost container: `raw`, `split`, `ewf`, `qcow2` or `vmdk`.
    pub fn container(&self) -> &'static str {
        self.containers.first().unwrap_or(&"raw")
    }

    /// Every container around the disk, outermost first. A raw image has none.
    pub fn containers(&self) -> &[&'static str] {
        &self.containers
    }

    /// The disk's size in bytes.
    pub fn size(&self) -> u64 {
        self.disk_bytes.device.size()
    }

    /// The kind of partition table and its sector size, if there is one.
    pub fn scheme(&self) -> Option<(Scheme, u32)> {
        self.survey.table.as_ref().map(|table| (table.scheme, table.sector_size.get()))
    }

    /// Every partition, or the whole image where there is no table.
    pub fn regions(&self) -> &[Region] {
        &self.initial_map.resolved.listed
    }

    /// What is missing from the container. Any result may be incomplete because of it.
    pub fn warnings(&self) -> &[Error] {
        &self.container_warnings
    }

    /// What its containers may hold beyond this disk. It is no sign of damage.
    pub fn notes(&self) -> &[Error] {
        &self.container_notes
    }

    /// The hashes of the whole disk that its container stores, or why one cannot be read.
    pub fn stored_hashes(&self) -> &[Result<StoredHash>] {
        self.acquisition.as_ref().map_or(&[], |acquisition| &acquisition.hashes)
    }

    /// What an E01 image records of its acquisition: any of `case_number`, `evidence_number`,
    /// `description`, `examiner`, `notes` and `software_version`. The values are untrusted text.
    pub fn case_details(&self) -> &[(&'static str, String)] {
        self.acquisition.as_ref().map_or(&[], |acquisition| &acquisition.case)
    }

    /// The bytes that the [stored hashes](Self::stored_hashes) cover. They are those of
    /// [`Self::whole`], and the filler that the container has for each [`Self::unacquired`] range.
    /// If an E01 image holds another container, they are the bytes of that container's file.
    pub fn stored_bytes(&self) -> impl Device + use<> {
        Arc::clone(
            self.acquisition
                .as_ref()
                .map_or(&self.disk_bytes.device, |acquisition| &acquisition.stored),
        )
    }

    /// The ranges that the container lists as unread by its acquisition, in order.
    pub fn unacquired(&self) -> impl Iterator<Item = Range<u64>> {
        let size = self.stored_bytes().size();
        let ranges = self.acquisition.iter().flat_map(|acquisition| &acquisition.unacquired);
        let within = ranges.map(move |span| span.before(size));
        within.filter(|span| !span.is_empty()).map(Span::range)
    }

    /// The parts of a range that the [map of its rescue](DiskOptions::open_rescued) calls unread.
    pub fn unread(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let mut rest = Span::from(range);
        std::iter::from_fn(move || {
            let unread = rest.first_overlap(&self.unread)?.intersection(rest);
            rest = rest.after(unread.end());
            Some(unread.range())
        })
    }

    /// What is wrong with the partition table, so that partitions may be missing.
    pub fn table_warnings(&self) -> &[Error] {
        self.survey.table.as_ref().map_or(&[], |table| &table.warnings)
    }

    /// Whether the table is a GPT whose first copy is bad, and whose backup was read.
    pub fn uses_backup_table(&self) -> bool {
        self.survey.table.as_ref().is_some_and(|table| table.is_backup)
    }

    /// The bytes of the whole disk, without its container.
    pub fn whole(&self) -> impl Device + use<> {
        Arc::clone(&self.disk_bytes.device)
    }

    /// The bytes of a region's volume.
    pub fn device(&self, region: &Region) -> impl Device + use<> {
        region.device(&self.disk_bytes)
    }

    /// The partition with this number.
    ///
    /// # Errors
    ///
    /// Fails if there is no such partition, or if it is an extended one.
    pub fn partition(&self, number: u32) -> Result<Region> {
        let numbers: Vec<String> =
            self.regions().iter().filter_map(|region| Some(region.number?.to_string())).collect();
        match self.regions().iter().find(|region| region.number == Some(number)) {
            Some(region) if region.content == Content::Extended => {
                fail!(
                    InvalidInput,
                    "partition {number} is an extended one; its volumes are numbered from 5"
                )
            }
            Some(region) => Ok(region.clone()),
            None if numbers.is_empty() => {
                fail!(NotFound, "there is no partition {number}: the image has no partition table")
            }
            None => {
                fail!(NotFound, "there is no partition {number}; there are {}", numbers.join(", "))
            }
        }
    }

    /// The region that starts at an offset. It ends with the partition that it lies in; outside any
    /// partition, it ends at the next partition or table structure, or with the image.
    ///
    /// # Errors
    ///
    /// Fails if the offset is past the end of the image.
    pub fn at(&self, offset: u64) -> Result<Region> {
        if offset >= self.size() {
            fail!(
                InvalidInput,
                "offset {offset} is past the end of the image, which has {} bytes",
                self.size()
            );
        }
        let is_plain =
            |region: &&Region| region.number.is_some() && region.content != Content::Extended;
        let partitions = || self.regions().iter().filter(is_plain);
        if let Some(partition) = partitions().find(|partition| partition.offset == offset) {
            return Ok(partition.clone());
        }
        let edges = partitions().flat_map(|partition| [partition.offset, partition.span().end()]);
        let structures = self.survey.table.iter().flat_map(|table| &table.structures);
        let edges = edges.chain(structures.map(|structure| structure.start()));
        let end = edges.filter(|&edge| edge > offset).fold(self.size(), u64::min);
        Ok(self.initial_map.region_at(&self.disk_bytes, Span::between(offset, end)))
    }

    fn map_to(&self, scope: SearchScope, progress: &mut dyn FnMut(u64)) -> Map {
        Map::new(&self.disk_bytes, &self.survey, scope, progress)
    }

    /// Classifies every byte of the disk. `progress` gets the offset that a search has reached.
    pub fn map(&self, depth: Depth, progress: &mut dyn FnMut(u64)) -> Map {
        let is_volume = |region: &Region| region.content == Content::Qnx6;
        match depth {
            Depth::Deep => self.map_to(SearchScope::Everything, progress),
            Depth::Usual if self.regions().iter().any(is_volume) => self.initial_map.clone(),
            Depth::Usual => self.map_to(SearchScope::Gaps(self.disk_bytes.whole()), progress),
        }
    }

    /// Searches the whole image for volumes that [`Self::regions`] lacks.
    /// `progress` gets the number of bytes searched so far.
    pub fn search(&self, progress: &mut dyn FnMut(u64)) -> Found {
        let map = self.map(Depth::Deep, progress);
        let is_new = |volume: &&Region| {
            let is_listed =
                |listed: &Region| listed.active().is_some() && listed.is_same_volume(volume);
            volume.active().is_some() && !self.regions().iter().any(is_listed)
        };
        let regions = map.regions().filter(is_new).cloned().collect();
        Found { regions, warnings: map.search_warnings().to_vec(), notes: Vec::new() }
    }

    /// Searches one region for the volume that starts at its first byte.
    pub fn search_in(&self, region: &Region, progress: &mut dyn FnMut(u64)) -> Option<Region> {
        let mut within = |offset| progress(region.span().offset_of(offset));
        let map = self.map_to(SearchScope::Gaps(region.span()), &mut within);
        map.regions().find_map(|volume| self.disk_bytes.filled(region, volume))
    }

    /// The QNX6 volume that a partition or offset holds, found by a search if its start is damaged.
    #[doc(hidden)]
    pub fn volume_in(&self, region: &Region, progress: &mut dyn FnMut(u64)) -> Option<Region> {
        match region.content {
            Content::Qnx6 => Some(region.clone()),
            Content::Other(_) if !region.may_hold_more => None,
            _ => self.search_in(region, progress),
        }
    }

    /// The volumes to read: those of the usual [`Self::map`]. There is at least one, and none
    /// overlaps another.
    ///
    /// # Errors
    ///
    /// Fails with [`NotQnx6`](crate::ErrorKind::NotQnx6) if there is none.
    pub fn volumes(&self, progress: &mut dyn FnMut(u64)) -> Result<Found> {
        self.volumes_on(&self.map(Depth::Usual, progress))
    }

    /// The volumes to read according to a map of this disk. There is at least one.
    ///
    /// # Errors
    ///
    /// As for [`Self::volumes`].
    pub fn volumes_on(&self, map: &Map) -> Result<Found> {
        let mut found = map.volumes();
        found.warnings.extend_from_slice(self.table_warnings());
        if found.regions.is_empty() {
            return Err(self.no_volume(&found));
        }
        Ok(found)
    }

    fn no_volume(&self, found: &Found) -> Error {
        const NO_SUPERBLOCK: &str = "it has no superblock";
        if let Some(error) = self.several_images() {
            return error;
        }
        let what = match self.regions() {
            _ if self.size() == 0 => "it is empty".to_owned(),
            _ if self.disk_bytes.only_mmi => "it has no superblock in the MMI layout".to_owned(),
            [Region { number: None, content: Content::Other(name), .. }] => {
                format!("it holds {name}")
            }
            [Region { number: None, .. }] => {
                signatures::hint(&self.disk_bytes.device).unwrap_or(NO_SUPERBLOCK).to_owned()
            }
            _ => "none of its partitions holds one".to_owned(),
        };
        let causes = self.warnings().iter().chain(&found.warnings).take(3);
        let causes: String = causes.map(|cause| format!("; {cause}")).collect();
        let error = error!(NotQnx6, "not a QNX6 volume: {what}{causes}");
        match self.survey.table {
            Some(_) => error.with_remedy(Remedy::Scan),
            None if what == NO_SUPERBLOCK && causes.is_empty() => {
                error.with_remedy(Remedy::CheckPath)
            }
            None => error,
        }
    }
}
