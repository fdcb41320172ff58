//! Every filesystem of a disk that can be read: its QNX6 volumes, boot images and QNX4 volumes.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Content, Disk, Found, Map, Region, signatures};
use crate::bytes::lock;
use crate::count::Budget;
use crate::device::Device;
use crate::span::Span;
use crate::{Files, Kind, OpenOptions, Result, limits};

/// Opens a filesystem. The budget limits the memory for its unpacked bytes and its entries.
type Open = fn(Arc<dyn Device>, &mut Budget) -> Result<Files>;

/// The filesystems besides QNX6, by the names that `signatures` gives them.
const READERS: [(&str, Kind, Open); 2] =
    [(signatures::IFS, Kind::Ifs, open_ifs), (signatures::QNX4, Kind::Qnx4, crate::qnx4::open)];

#[cfg(feature = "ifs")]
use crate::ifs::open as open_ifs;

#[cfg(not(feature = "ifs"))]
fn open_ifs(_: Arc<dyn Device>, _: &mut Budget) -> Result<Files> {
    fail!(Unsupported, "it is a boot image, and this build lacks the `ifs` feature")
}

/// The filesystems that were opened, by their offsets. Each is read and unpacked once.
#[derive(Debug)]
pub(super) struct Opened {
    files: HashMap<u64, Result<Files>>,
    memory: Budget,
}

impl Opened {
    pub fn new(disk_size: u64) -> Self {
        let memory =
            Budget::new(disk_size.saturating_mul(4).saturating_add(limits::UNPACKED_BYTES));
        Self { files: HashMap::new(), memory }
    }
}

impl Region {
    fn reader(&self) -> Option<(Kind, Open)> {
        let reader = READERS.into_iter().find(|(name, ..)| self.content == Content::Other(name));
        reader.map(|(_, kind, open)| (kind, open))
    }

    /// The filesystem that it holds, if that is one that [`Disk::files`] reads.
    pub fn kind(&self) -> Option<Kind> {
        if self.content == Content::Qnx6 {
            Some(Kind::Qnx6)
        } else {
            self.reader().map(|(kind, _)| kind)
        }
    }
}

impl Disk {
    /// Opens the filesystem in a region. Of a QNX6 volume that is the active snapshot, which is
    /// [inferred](OpenOptions::infer) if it has no superblock.
    ///
    /// # Errors
    ///
    /// Fails if the region holds none, or one that is too damaged to open or not supported.
    pub fn files(&self, region: &Region) -> Result<Files> {
        let Some((_, open)) = region.reader() else {
            let options = OpenOptions::new().mmi(self.disk_bytes.only_mmi).infer(true);
            return options.from_device(self.device(region)).map(Files::from);
        };
        let Opened { files, memory } = &mut *lock(&self.opened);
        files
            .entry(region.offset)
            .or_insert_with(|| open(region.device(&self.disk_bytes), memory))
            .clone()
    }

    /// As [`Self::volumes_on`], with the boot images and QNX4 volumes too, in the disk's order.
    ///
    /// # Errors
    ///
    /// Fails with [`NotQnx6`](crate::ErrorKind::NotQnx6) if there is none.
    pub fn filesystems_on(&self, map: &Map) -> Result<Found> {
        let mut found = map.volumes();
        found.warnings.extend_from_slice(self.table_warnings());
        found.regions.extend(map.regions().filter(|region| region.reader().is_some()).cloned());
        #[cfg(feature = "ifs")]
        super::further::add_to(&mut found, self, map);
        if found.regions.is_empty() {
            return Err(self.no_volume(&found));
        }
        found.regions.sort_by_key(Region::offset);
        Ok(found)
    }

    /// The bytes that a boot image or a QNX4 volume says it takes, if it says so.
    pub(super) fn stated_span(&self, region: &Region) -> Option<Span> {
        let own = match region.reader()? {
            #[cfg(feature = "ifs")]
            (Kind::Ifs, _) => crate::ifs::stored_span(&*region.device(&self.disk_bytes))?,
            _ => {
                let usage = self.files(region).ok()?.filesystem().usage();
                Span::new(0, usage.blocks.checked_mul(usage.block_size.into())?)?
            }
        };
        Some(region.span().part(own))
    }
}
