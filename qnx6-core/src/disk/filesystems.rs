//! Every filesystem of a disk that can be read: its QNX6 volumes, boot images and QNX4 volumes.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Content, Disk, Found, Map, Region, signatures};
use crate::bytes::lock;
use crate::count::Budget;
use crate::device::Device;
use crate::{Files, Kind, OpenOptions, Result, limits};

/// How far after a boot image the next one is looked for.
#[cfg(feature = "ifs")]
const NEXT_IMAGE_BYTES: u64 = 64 << 20;
#[cfg(feature = "ifs")]
const MOST_FILESYSTEMS: usize = 1024;

/// Opens a filesystem. The budget is for the bytes that it unpacks into memory.
type Open = fn(Arc<dyn Device>, &mut Budget) -> Result<Files>;

/// The filesystems besides QNX6, by the names that `signatures` gives them.
const READERS: [(&str, Kind, Open); 2] = [
    (signatures::IFS, Kind::Ifs, open_ifs),
    (signatures::QNX4, Kind::Qnx4, |device, _| crate::qnx4::open(device)),
];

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
    /// Opens the filesystem in a region. Of a QNX6 volume that is the active snapshot.
    ///
    /// # Errors
    ///
    /// Fails if the region holds none, or one that is too damaged to open or not supported.
    pub fn files(&self, region: &Region) -> Result<Files> {
        let Some((_, open)) = region.reader() else {
            let options = OpenOptions::new().mmi(self.disk_bytes.only_mmi);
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
        let volumes = found.regions.clone();
        let holds_volume =
            |region: &Region| volumes.iter().any(|volume| region.span().contains(volume.offset));
        for region in map.regions().filter(|region| region.content != Content::Qnx6) {
            found.regions.extend(region.reader().map(|_| region.clone()));
            // Unexplained bytes may be what is left of a volume, with boot images among its files.
            let is_searched =
                region.content == Content::Unknown && map.is_deep() && !holds_volume(region);
            if is_searched || region.kind() == Some(Kind::Ifs) {
                self.add_boot_images(region, &mut found);
            }
        }
        // A deep search also finds QNX6 volumes after a boot image, and those keep their files.
        let is_inside_volume = |region: &Region| {
            volumes.iter().any(|volume| volume.footprint().contains(region.offset))
        };
        found.regions.retain(|region| {
            region.content == Content::Qnx6 || !region.is_found || !is_inside_volume(region)
        });
        if found.regions.is_empty() {
            return Err(self.no_volume(&found));
        }
        found.regions.sort_by_key(Region::offset);
        Ok(found)
    }

    /// Adds the boot images that follow the one at the start of a region, if there is one.
    #[cfg(feature = "ifs")]
    fn add_boot_images(&self, region: &Region, found: &mut Found) {
        let mut rest = region.room().intersection(self.disk_bytes.whole());
        let size_at = |rest| crate::ifs::stored_size(&*self.disk_bytes.window(rest));
        rest = rest.skip(size_at(rest).unwrap_or(0).next_multiple_of(4));
        while found.regions.len() < MOST_FILESYSTEMS {
            let offset =
                match crate::ifs::search(&*self.disk_bytes.device, rest.first(NEXT_IMAGE_BYTES)) {
                    Ok(Some(offset)) => offset,
                    Ok(None) => return,
                    Err(error) => {
                        return found
                            .warnings
                            .push(error.within("further boot images may be missing"));
                    }
                };
            rest = rest.after(offset);
            let image = rest.take(size_at(rest).unwrap_or(0).max(4).next_multiple_of(4));
            found.regions.push(Region {
                content: Content::Other(signatures::IFS),
                is_found: true,
                ..Region::unprobed(image)
            });
        }
        found.warnings.push(error!(
            LimitExceeded,
            "boot images past the first {MOST_FILESYSTEMS} are left out"
        ));
    }

    #[cfg(not(feature = "ifs"))]
    fn add_boot_images(&self, _: &Region, _: &mut Found) {}
}
