//! Opens a volume of a disk image for writing.

use std::path::Path;
use std::sync::Arc;

use qnx6_storage::container::{host, vhd};

use super::{Disk, DiskOptions, Region, outline};
use crate::device::{Device, FileDevice, Window, WritableDevice};
use crate::write::Editor;
use crate::{Remedy, Result};

impl DiskOptions {
    /// Opens one volume of a raw image, a block device or a flat VMDK for editing, with the same
    /// guards as the `qnx6` command. The image stays locked until the editor is dropped.
    ///
    /// `partition` can be `None` if the image has only one volume.
    ///
    /// ```
    /// use qnx6_core::disk::DiskOptions;
    ///
    /// # let folder = tempfile::tempdir()?;
    /// # let image = folder.path().join("disk.img");
    /// # let mut bytes = vec![0; 512];
    /// # bytes[450..462].copy_from_slice(&[0xB1, 0, 0, 0, 1, 0, 0, 0, 0, 8, 0, 0]);
    /// # bytes[510..].copy_from_slice(&[0x55, 0xAA]);
    /// # let volume = std::sync::Arc::new(qnx6_core::device::MemoryDevice::new(1 << 20));
    /// # qnx6_core::write::FormatOptions::new().format(volume.clone())?;
    /// # std::fs::write(&image, [bytes, volume.to_vec()].concat())?;
    /// let mut editor = DiskOptions::new().edit(&image, Some(1))?;
    /// let mut change = editor.transaction()?;
    /// change.write("/version", "2.0\n")?;
    /// change.commit()?;
    /// assert_eq!(editor.volume()?.read("/version")?, b"2.0\n");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Fails as [`open_writable`] and [`Disk::check_writable`] do, and if the partition does not
    /// exist or holds no QNX6 volume. Without `partition`, it also fails if there are several
    /// volumes, or if no sound partition table names the only one.
    pub fn edit(self, path: impl AsRef<Path>, partition: Option<u32>) -> Result<Editor> {
        let (device, region) = self.open_volume_for_editing(path.as_ref(), partition, None)?;
        Ok(Editor::from_device(region.window(device)).mmi(self.mmi))
    }

    /// The whole image and the volume that [`Self::edit`] would change, or else the one at `offset`.
    #[doc(hidden)]
    pub fn open_volume_for_editing(
        self,
        path: &Path,
        partition: Option<u32>,
        offset: Option<u64>,
    ) -> Result<(Arc<dyn WritableDevice>, Region)> {
        let (device, disk) = self.open_for_editing(path)?;
        let region = match (partition, offset) {
            (Some(number), _) => disk.partition(number).and_then(|named| volume_of(&disk, &named)),
            (None, Some(offset)) => disk.at(offset).and_then(|named| volume_of(&disk, &named)),
            (None, None) => only_volume(&disk),
        };
        // A failed read is the likelier cause of whatever else went wrong.
        disk.check_reads()?;
        let region = region?;
        disk.check_writable(&region)?;
        Ok((device, region))
    }

    /// The first step of [`Self::edit`], for a caller that chooses the volume itself.
    #[doc(hidden)]
    pub fn open_for_editing(self, path: &Path) -> Result<(Arc<dyn WritableDevice>, Disk)> {
        let device = open_writable(path)?;
        let disk = match fixed_vhd_size(&device).filter(|_| path.is_file()) {
            // Its offsets are those of the file. Leaving out the footer keeps edits away from that.
            Some(size) => {
                let raw = self.from_raw_device(Window::new(Arc::clone(&device), 0, size));
                Disk { containers: vec![vhd::NAME], ..raw }
            }
            None => self.from_device(Arc::clone(&device)),
        };
        Ok((device, disk))
    }

    /// Opens an image read-only, but refuses a container that could not be written.
    #[doc(hidden)]
    pub fn open_for_rehearsal(self, path: &Path) -> Result<Disk> {
        let file = FileDevice::open(path)?;
        if !is_vmdk_descriptor(&file) {
            check_raw(path, &file)?;
        }
        self.open(path)
    }
}

fn volume_of(disk: &Disk, named: &Region) -> Result<Region> {
    disk.volume_in(named, &mut |_| {}).ok_or_else(|| {
        let (place, content) = (named.place(), named.content());
        error!(NotQnx6, "{place} is not a QNX6 volume: its content is {content}")
    })
}

fn only_volume(disk: &Disk) -> Result<Region> {
    match disk.volumes(&mut |_| {})?.regions() {
        [only] if disk.needs_explicit_choice(only) => {
            let unsure = error!(InvalidInput, "no sound partition table names its volume");
            Err(unsure.with_remedy(Remedy::Offset(only.offset())))
        }
        [only] => Ok(only.clone()),
        several => fail!(InvalidInput, "it has {} QNX6 volumes; choose a partition", several.len()),
    }
}

/// Refuses a path that is a container, one segment of a split image or the base of an overlay.
#[doc(hidden)]
pub fn check_raw(path: impl AsRef<Path>, device: &dyn Device) -> Result<()> {
    host::check_raw(path.as_ref(), device, outline::of)
}

/// Refuses a file that an overlay in its folder is based on.
#[doc(hidden)]
pub fn check_childless(path: impl AsRef<Path>) -> Result<()> {
    host::check_childless(path.as_ref())
}

/// Refuses to let an output replace a file that is in use, or that an overlay is based on.
#[doc(hidden)]
pub fn check_replaceable(path: impl AsRef<Path>) -> Result<()> {
    host::check_replaceable(path.as_ref())
}

/// The size of the disk before the footer, if the file is a fixed VHD.
#[doc(hidden)]
pub fn fixed_vhd_size(file: &dyn Device) -> Option<u64> {
    vhd::fixed_size(file)
}

/// Whether a file is the text that describes a VMDK, and so stands for a disk in other files.
#[doc(hidden)]
pub fn is_vmdk_descriptor(file: &dyn Device) -> bool {
    host::is_vmdk_descriptor(file)
}

/// Opens a raw image, a block device or a flat VMDK for writing. Other containers are refused.
///
/// # Errors
///
/// Fails with [`Busy`](crate::ErrorKind::Busy) if the image is in use, and with
/// [`Unsupported`](crate::ErrorKind::Unsupported) for another container, a segment of a split image
/// or the base of an overlay.
pub fn open_writable(path: impl AsRef<Path>) -> Result<Arc<dyn WritableDevice>> {
    host::open_writable(path.as_ref(), outline::of)
}
