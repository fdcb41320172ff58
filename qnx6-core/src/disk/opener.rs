//! The ways of opening an image that need more than [`DiskOptions`], which is `Copy`, can hold.

use std::path::PathBuf;
use std::sync::Arc;

use qnx6_storage::container::{self, Location, Opened};

use super::{BadMap, Depth, Disk, DiskOptions};
use crate::device::Device;
use crate::progress::{Meter, Progress};
use crate::{Error, Result};

/// Opens an image with a choice of member, named parents, a map of its rescue or a report of progress.
///
/// ```
/// use qnx6_core::disk::{DiskOptions, Opener};
///
/// let opener = Opener::new(DiskOptions::new()).on_progress(|progress| eprintln!("{progress:?}"));
/// let disk = opener.open("../fixtures/demo.img")?;
/// for image in disk.images() {
///     println!("{:?} has {} bytes", image.member(), image.size());
/// }
/// # Ok::<(), qnx6_core::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Opener {
    options: DiskOptions,
    member: Option<String>,
    parents: Vec<PathBuf>,
    bad_map: Option<BadMap>,
    meter: Meter,
}

impl Opener {
    /// Opens images as these options do.
    pub fn new(options: DiskOptions) -> Self {
        Self { options, ..Self::default() }
    }

    /// Takes one member of an archive: by its path, or by its file name if no other has that.
    #[must_use]
    pub fn member(self, path: impl Into<String>) -> Self {
        Self { member: Some(path.into()), ..self }
    }

    /// Names the backing file or parent of an overlay, which may then lie anywhere. Call it once
    /// for each such file of a chain, nearest first. Opening fails if one of them is not needed.
    #[cfg(any(unix, windows))]
    #[must_use]
    pub fn parent(mut self, path: impl Into<PathBuf>) -> Self {
        self.parents.push(path.into());
        self
    }

    /// Applies a ddrescue map to the disk. What it does not mark as finished fails to read.
    #[must_use]
    pub fn bad_map(self, map: BadMap) -> Self {
        Self { bad_map: Some(map), ..self }
    }

    /// Reports how far the unpacking of a compressed stream or an archive is.
    #[must_use]
    pub fn on_progress(self, observer: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { meter: Meter::new(observer), ..self }
    }

    /// As [`DiskOptions::open`].
    ///
    /// # Errors
    ///
    /// As for [`DiskOptions::open`], and if there is no such member.
    #[cfg(any(unix, windows))]
    pub fn open(&self, path: impl AsRef<std::path::Path>) -> Result<Disk> {
        self.survey(container::host::open(
            path.as_ref(),
            self.options.mmap,
            self.for_containers()?,
        )?)
    }

    /// As [`Self::open`], for an image on any device. A container there has no other files.
    ///
    /// # Errors
    ///
    /// As for [`Self::open`].
    pub fn open_device(&self, device: impl Device + 'static) -> Result<Disk> {
        let opened = container::open(Arc::new(device), Location::none(), self.for_containers()?)?;
        Ok(Disk { is_writable: false, ..self.survey(opened)? })
    }

    /// As [`Self::open`], for a pipe. It is first read to its end, into a sparse temporary file.
    ///
    /// # Errors
    ///
    /// As for [`Self::open`], and if the stream fails or the temporary file has no room.
    #[cfg(all(any(unix, windows), feature = "host"))]
    pub fn open_stream(&self, mut stream: impl std::io::Read) -> Result<Disk> {
        self.survey(container::host::open_stream(&mut stream, self.for_containers()?)?)
    }

    fn for_containers(&self) -> Result<container::Options> {
        let (member, meter) = (self.member.clone(), self.meter.clone());
        let parents = self.parents.iter().map(|path| Location::of_parent(path));
        let parents = parents.collect::<Result<_>>()?;
        Ok(container::Options { member, meter, parents, ..self.options.for_containers() })
    }

    fn survey(&self, mut opened: Opened) -> Result<Disk> {
        let Some(map) = &self.bad_map else { return Ok(self.options.survey(opened)) };
        if !opened.members.is_empty() {
            fail!(
                InvalidInput,
                "a ddrescue map is of one image, so choose a member of the archive"
            );
        }
        let (size, read) = (opened.device.size(), map.finished_end());
        if read > size {
            opened.warnings.push(error!(
                Unreadable,
                "its map says that {read} bytes were read, and it has {size}; it is cut short, or the map is another image's"
            ));
        }
        opened.device = Arc::new(map.apply(opened.device));
        if let Some(container::Acquisition { stored, .. }) = &mut opened.acquisition {
            *stored = Arc::new(map.apply(Arc::clone(stored)));
        }
        Ok(Disk { unread: map.unread(size).collect(), ..self.options.survey(opened) })
    }
}

impl Disk {
    /// The disk's path in the archive that held it. For an archive in an archive, the inner path
    /// follows the outer one. It is relative, printable and free of `..`.
    pub fn member(&self) -> Option<&str> {
        self.member.as_deref()
    }

    /// The disks of an archive that holds several, in order of path. This disk is then empty, and
    /// only its [containers](Self::containers) and [warnings](Self::warnings) are of use.
    pub fn members(&self) -> &[Self] {
        &self.members
    }

    /// The [members](Self::members) if there are several, and otherwise this disk itself.
    pub fn images(&self) -> &[Self] {
        if self.members.is_empty() { std::slice::from_ref(self) } else { &self.members }
    }

    /// The error for a caller that looks for filesystems on an archive of several disks.
    pub(super) fn several_images(&self) -> Option<Error> {
        let names: Vec<&str> = self.members.iter().filter_map(Self::member).collect();
        let (count, listed) = (names.len(), names.join(", "));
        (count > 0).then(|| error!(InvalidInput, "it is an archive of {count} images: {listed}"))
    }
}

/// Whether a member of an archive is a disk image. It is searched as it would be on its own.
/// If it has only the remains of a volume, the error describes them.
pub(super) fn holds_filesystem(device: &Arc<dyn Device>) -> Result<bool> {
    let disk = DiskOptions::new().from_raw_device(Arc::clone(device));
    let map = disk.map(Depth::Usual, &mut |_| {});
    if disk.filesystems_on(&map).is_ok() {
        return Ok(true);
    }
    map.warnings().into_iter().next().map_or(Ok(false), Err)
}
