//! Whole disks: containers, partition tables and searching, down to a device for each volume.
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

#[cfg(unix)]
pub(crate) mod container;
mod gpt;
mod mbr;
#[cfg(unix)]
mod outline;
mod region;
mod search;
mod signatures;
mod table;

use std::sync::Arc;

pub use region::{Content, Found, Region};
pub use table::Scheme;

use crate::device::{Device, Window};
use crate::{Error, Result};
use table::Table;

/// Partitions of unknown content are searched without being asked, up to this many bytes in all.
const QUIET_SEARCH: u64 = 128 << 20;

/// How to open an image.
#[derive(Clone, Copy, Debug, Default)]
pub struct DiskOptions {
    mmi: bool,
    mmap: bool,
}

impl DiskOptions {
    /// Positional reads, and volumes in any layout.
    pub fn new() -> Self {
        Self::default()
    }

    /// Accepts only the Audi MMI layout, which is otherwise detected.
    #[must_use]
    pub fn mmi(self, mmi: bool) -> Self {
        Self { mmi, ..self }
    }

    /// Maps a raw image file into memory, if the `mmap` feature is on. That installs a `SIGBUS`
    /// handler: see `FileDevice::mapped`.
    #[must_use]
    pub fn mmap(self, mmap: bool) -> Self {
        Self { mmap, ..self }
    }

    /// Opens a file or a block device read-only. A container is recognised by its content, and its
    /// further files must lie in the same folder.
    #[cfg(unix)]
    pub fn open(self, path: impl AsRef<std::path::Path>) -> Result<Disk> {
        let opened = container::open(path.as_ref(), self.mmap)?;
        let disk = self.from_device(opened.device);
        Ok(Disk { container: opened.format, container_warnings: opened.warnings, ..disk })
    }

    /// Takes a raw disk on any device.
    #[allow(clippy::wrong_self_convention)]
    pub fn from_device(self, device: impl Device + 'static) -> Disk {
        let device: Arc<dyn Device> = Arc::new(device);
        let (table, regions) = table::read(&device, self.mmi);
        let mut disk = Disk {
            device,
            container: "raw",
            container_warnings: Vec::new(),
            table,
            regions,
            mmi: self.mmi,
        };
        disk.search_unknown_partitions();
        disk
    }
}

/// Refuses a path that is a container or one segment of a split image: those cannot be written.
#[cfg(unix)]
pub fn check_raw(path: impl AsRef<std::path::Path>, device: &dyn Device) -> Result<()> {
    container::check_raw(path.as_ref(), device)
}

/// Opens a raw image, a block device or a flat VMDK for writing. Other containers are refused.
#[cfg(unix)]
pub fn open_writable(
    path: impl AsRef<std::path::Path>,
) -> Result<Arc<dyn crate::device::WritableDevice>> {
    container::open_writable(path.as_ref())
}

/// An image of a disk, or of a bare volume.
#[derive(Debug)]
pub struct Disk {
    device: Arc<dyn Device>,
    container: &'static str,
    container_warnings: Vec<Error>,
    table: Option<Table>,
    regions: Vec<Region>,
    mmi: bool,
}

impl Disk {
    /// Opens an image with the default [`DiskOptions`].
    #[cfg(unix)]
    pub fn open(path: impl AsRef<std::path::Path>) -> Result<Self> {
        DiskOptions::new().open(path)
    }

    /// The container: `raw`, `split`, `ewf`, `qcow2` or `vmdk`.
    pub fn container(&self) -> &'static str {
        self.container
    }

    /// The disk's size in bytes.
    pub fn size(&self) -> u64 {
        self.device.size()
    }

    /// The kind of partition table and its sector size, if there is one.
    pub fn scheme(&self) -> Option<(Scheme, u32)> {
        self.table.as_ref().map(|table| (table.scheme, table.sector_size))
    }

    /// Every partition, or the whole image where there is no table.
    pub fn regions(&self) -> &[Region] {
        &self.regions
    }

    /// What is missing from the container. Any result may be incomplete because of it.
    pub fn warnings(&self) -> &[Error] {
        &self.container_warnings
    }

    /// What is wrong with the partition table, so that partitions may be missing.
    pub fn table_warnings(&self) -> &[Error] {
        self.table.as_ref().map_or(&[], |table| &table.warnings)
    }

    /// Whether the table is a GPT whose first copy is bad, and whose backup was read.
    pub fn uses_backup_table(&self) -> bool {
        self.table.as_ref().is_some_and(|table| table.is_backup)
    }

    /// The bytes of the whole disk, without its container.
    pub fn whole(&self) -> impl Device + use<> {
        Arc::clone(&self.device)
    }

    /// The bytes of a region's volume.
    pub fn device(&self, region: &Region) -> impl Device + use<> {
        region.window(Arc::clone(&self.device))
    }

    /// The partition with this number.
    pub fn partition(&self, number: u32) -> Result<Region> {
        let numbers: Vec<String> =
            self.regions.iter().filter_map(|it| Some(it.number?.to_string())).collect();
        match self.regions.iter().find(|region| region.number == Some(number)) {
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

    /// What starts at an offset. It ends with the partition that it lies in, or else where the next
    /// one starts, or else with the image.
    pub fn at(&self, offset: u64) -> Result<Region> {
        if offset >= self.size() {
            fail!(
                InvalidInput,
                "offset {offset} is past the end of the image, which has {} bytes",
                self.size()
            );
        }
        let partitions = || {
            self.regions.iter().filter(|it| it.number.is_some() && it.content != Content::Extended)
        };
        if let Some(region) = partitions().find(|region| region.offset == offset) {
            return Ok(region.clone());
        }
        let edges = partitions().flat_map(|it| [it.offset, it.end()]).filter(|&edge| edge > offset);
        let size = edges.fold(self.size(), u64::min).saturating_sub(offset);
        Ok(Region::probe(&self.device, offset, size, self.mmi))
    }

    /// Refuses a region that writing to would harm the table or another partition.
    pub fn check_writable(&self, region: &Region) -> Result<()> {
        let Some(table) = &self.table else { return Ok(()) };
        let overlaps =
            |range: &std::ops::Range<u64>| range.start < region.end() && region.offset < range.end;
        let holds = |it: &Region| {
            region.number.is_none() && it.offset <= region.offset && region.end() <= it.end()
        };
        let mut others = self
            .regions
            .iter()
            .filter(|it| it.number != region.number && it.content != Content::Extended);
        if let Some(number) = others
            .find_map(|it| it.number.filter(|_| overlaps(&(it.offset..it.end())) && !holds(it)))
        {
            fail!(Corrupt, "that place overlaps partition {number}, which a write could harm");
        } else if table.structures.iter().any(overlaps) {
            fail!(
                InvalidInput,
                "that place overlaps the partition table, which a write could harm"
            );
        } else if region.end() > self.size() {
            fail!(Unreadable, "the image ends before the partition does");
        }
        Ok(())
    }

    /// Searches the whole image, at every 512 bytes, for volumes that [`Self::regions`] lacks.
    /// `progress` gets the number of bytes searched so far.
    pub fn search(&self, progress: &mut dyn FnMut(u64)) -> Found {
        let mut found = search::run(&self.device, 0..self.size(), self.mmi, progress);
        let start = |region: &Region| region.superblocks.as_ref().map(|it| it.first.offset);
        found.regions.retain(|new| !self.regions.iter().any(|old| start(old) == start(new)));
        let mut outer: Vec<(u64, u64)> =
            self.regions.iter().filter_map(Region::volume_span).collect();
        for region in &mut found.regions {
            region.inside =
                outer.iter().find(|it| (it.0..it.1).contains(&region.offset)).map(|it| it.0);
            outer.extend(region.volume_span().filter(|_| region.inside.is_none()));
        }
        found
    }

    /// Searches one region for the volume that starts at its first byte.
    pub fn search_in(&self, region: &Region, progress: &mut dyn FnMut(u64)) -> Option<Region> {
        let found = search::run(&self.device, region.offset..region.end(), self.mmi, progress);
        // Without a boot header, the search cannot tell whether a boot area comes first.
        let starts = [region.offset, region.offset.saturating_add(0x2000)];
        let volume = found.regions.into_iter().find(|it| starts.contains(&it.offset))?;
        let size = volume.end().saturating_sub(region.offset);
        let probed = Region::probe(&self.device, region.offset, size, self.mmi);
        let Region { content, superblocks, .. } =
            Some(probed).filter(|it| it.volume_span().is_some())?;
        Some(Region { content, superblocks, window_size: size, ..region.clone() })
    }

    /// A volume that is smaller than its partition and has lost its start is found by search only.
    fn search_unknown_partitions(&mut self) {
        let mut budget = QUIET_SEARCH;
        let mut regions = std::mem::take(&mut self.regions);
        for region in regions.iter_mut().filter(|it| it.number.is_some() && it.is_unexplained()) {
            if let Some(left) = budget.checked_sub(region.size) {
                budget = left;
                *region = self.search_in(region, &mut |_| {}).unwrap_or_else(|| region.clone());
            }
        }
        self.regions = regions;
    }

    /// The volumes to read: those of [`Self::regions`], or else those that a search finds. There is
    /// at least one, and none overlaps another.
    pub fn volumes(&self, progress: &mut dyn FnMut(u64)) -> Result<Found> {
        let mut found = Found::default();
        found.regions.extend(self.regions.iter().filter(|it| it.content == Content::Qnx6).cloned());
        if found.regions.is_empty() {
            found = self.search(progress);
            found.regions.retain(|region| region.inside.is_none());
        }
        let mut spans: Vec<(u64, u64)> = Vec::new();
        found.regions.retain(|region| {
            let Some((start, end)) = region.volume_span() else { return true };
            let overlaps = spans.iter().any(|it| it.0 < end && start < it.1);
            if overlaps {
                found.warnings.push(error!(
                    Corrupt,
                    "{} is left out: it overlaps another volume",
                    region.id()
                ));
            } else {
                spans.push((start, end));
            }
            !overlaps
        });
        found.warnings.extend_from_slice(self.table_warnings());
        if found.regions.is_empty() {
            return Err(self.no_volume(&found));
        }
        Ok(found)
    }

    fn no_volume(&self, found: &Found) -> Error {
        let what = match self.regions.as_slice() {
            _ if self.size() == 0 => "it is empty".to_owned(),
            _ if self.mmi => "it has no superblock in the MMI layout".to_owned(),
            [Region { number: None, content: Content::Other(name), .. }] => {
                format!("it holds {name}")
            }
            [Region { number: None, .. }] => {
                signatures::hint(&self.device).unwrap_or("it has no superblock").to_owned()
            }
            _ => "none of its partitions holds one; `qnx6 scan` lists them".to_owned(),
        };
        let causes: Vec<String> = self
            .warnings()
            .iter()
            .chain(&found.warnings)
            .take(3)
            .map(|it| format!("; {it}"))
            .collect();
        error!(NotQnx6, "not a QNX6 volume: {what}{}", causes.concat())
    }
}

impl Region {
    /// The part of a disk's device that holds this region's volume, for reading or writing.
    pub fn window<D: Device>(&self, disk: D) -> Window<D> {
        Window::new(disk, self.offset, self.window_size)
    }
}
