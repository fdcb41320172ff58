//! Opens an image: its containers first, and then its partition tables.

use std::sync::Arc;

use qnx6_storage::container::{self, Location, Opened};

use super::map::{Map, SearchScope};
use super::region::DiskBytes;
use super::survey::Survey;
use super::{Disk, outline};
use crate::device::{Device, FailedReads};
use crate::partition::SectorSize;
use crate::{Result, limits};

/// How to open an image.
#[derive(Clone, Copy, Debug, Default)]
pub struct DiskOptions {
    cache_bytes: Option<u64>,
    pub(super) mmi: bool,
    pub(super) mmap: bool,
    search_bytes: Option<u64>,
    sector_size: Option<u32>,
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

    /// The size of the sectors that an MBR counts in, in place of what the device or the container
    /// states. It is ignored unless it is a power of two from 512 to 65536.
    #[must_use]
    pub fn sector_size(self, bytes: u32) -> Self {
        Self { sector_size: Some(bytes), ..self }
    }

    /// How much to search while opening, in place of [`limits::SEARCH_BYTES`].
    #[must_use]
    pub fn search_bytes(self, bytes: u64) -> Self {
        Self { search_bytes: Some(bytes), ..self }
    }

    /// The size of the cache of unpacked chunks, which all readers of a compressed image share.
    /// The default of 8 MiB suits reading in disk order; random access gains from more.
    #[must_use]
    pub fn cache_bytes(self, bytes: u64) -> Self {
        Self { cache_bytes: Some(bytes), ..self }
    }

    /// Opens a file or a block device read-only. Containers are recognised by their content, and
    /// their other files must lie in the same folder.
    ///
    /// # Errors
    ///
    /// Fails if the image cannot be opened or is being written, or if its container is
    /// unsupported, lacks its parent or is too damaged to open. Lesser damage is a
    /// [warning](Disk::warnings).
    #[cfg(any(unix, windows))]
    pub fn open(self, path: impl AsRef<std::path::Path>) -> Result<Disk> {
        Ok(self.survey(container::host::open(path.as_ref(), self.mmap, self.for_containers())?))
    }

    /// As [`Self::open`], for an image that ddrescue made. What it did not read fails to read.
    ///
    /// # Errors
    ///
    /// As for [`Self::open`].
    #[cfg(any(unix, windows))]
    pub fn open_rescued(
        self,
        path: impl AsRef<std::path::Path>,
        map: &super::BadMap,
    ) -> Result<Disk> {
        super::Opener::new(self).bad_map(map.clone()).open(path)
    }

    /// As [`Self::open`], for an image on any device. A container there has no other files.
    ///
    /// # Errors
    ///
    /// Fails if the container is unsupported, needs a parent or is too damaged to open.
    pub fn open_device(self, device: impl Device + 'static) -> Result<Disk> {
        let (device, failed_reads) = (Arc::new(device), FailedReads::default());
        let watched = Arc::new(failed_reads.watch(Arc::clone(&device)));
        let opened = container::open(watched, Location::none(), self.for_containers())?;
        if opened.containers.is_empty() {
            // A failure while looking for a signature counts among the disk's failed reads.
            return Ok(self.survey_after(Opened::raw(device), failed_reads));
        }
        // The caller may hold a writable handle of the device, on which the disk's offsets are wrong.
        Ok(Disk { is_writable: false, ..self.survey(opened) })
    }

    /// As [`Self::open_device`], but a container that cannot be opened is read as raw bytes, and
    /// the cause becomes a [warning](Disk::warnings).
    #[allow(clippy::wrong_self_convention)]
    pub fn from_device(self, device: impl Device + 'static) -> Disk {
        let device: Arc<dyn Device> = Arc::new(device);
        self.open_device(Arc::clone(&device)).unwrap_or_else(|cause| {
            let opened = Opened { warnings: vec![cause], ..Opened::raw(device) };
            Disk { is_writable: false, ..self.survey(opened) }
        })
    }

    /// Takes a device's bytes as the disk, even if they start like a container.
    #[allow(clippy::wrong_self_convention)]
    pub fn from_raw_device(self, device: impl Device + 'static) -> Disk {
        self.survey(Opened::raw(Arc::new(device)))
    }

    pub(super) fn for_containers(self) -> container::Options {
        let cache_bytes = self.cache_bytes.unwrap_or(container::CACHE_BYTES);
        container::Options {
            holds_filesystem: super::opener::holds_filesystem,
            ..container::Options::new(cache_bytes, outline::of)
        }
    }

    /// Reads the partition tables, and searches the gaps within the budget.
    pub(super) fn survey(self, opened: Opened) -> Disk {
        self.survey_after(opened, FailedReads::default())
    }

    fn survey_after(self, opened: Opened, failed_reads: FailedReads) -> Disk {
        let Opened {
            device,
            containers,
            warnings,
            notes,
            sector_size,
            acquisition,
            member,
            members,
            is_unpacked,
            ..
        } = opened;
        let stated = self.sector_size.or(sector_size).and_then(SectorSize::stated);
        let disk_bytes =
            DiskBytes { device: Arc::new(failed_reads.watch(device)), only_mmi: self.mmi };
        let survey = Survey::of(&disk_bytes, stated);
        let budget = self.search_bytes.unwrap_or(limits::SEARCH_BYTES);
        let initial_map = Map::new(&disk_bytes, &survey, SearchScope::Budget(budget), &mut |_| {});
        Disk {
            opened: super::filesystems::Opened::new(disk_bytes.device.size()).into(),
            disk_bytes,
            is_writable: containers.len() <= 1 && !is_unpacked,
            member,
            members: members.into_iter().map(|image| self.survey(image)).collect(),
            containers,
            container_warnings: warnings,
            container_notes: notes,
            acquisition,
            unread: Vec::new(),
            failed_reads,
            survey,
            initial_map,
        }
    }
}
