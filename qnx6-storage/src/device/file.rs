//! Image files and block devices.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::aligned::Sectors;
use super::{Device, WritableDevice, check_range};
use crate::platform::{self, Medium, Purpose};
use crate::{Error, ErrorKind, Result};

/// A busy image is tried for a second: a mount's process outlives `umount` by a moment, and udev
/// locks a device while it probes it.
const RETRIES: u32 = 50;
const PAUSE: Duration = Duration::from_millis(20);

/// An image file or a block device.
///
/// It holds an advisory lock: shared for reading and exclusive for writing. So no program that
/// uses this library sees a volume change under it.
#[derive(Debug)]
pub struct FileDevice {
    file: File,
    size: AtomicU64,
    is_block_device: bool,
    /// Of a drive that is read in whole sectors only.
    sectors: Option<Sectors>,
    sector_size: Option<u32>,
    #[cfg(all(unix, feature = "mmap"))]
    is_writable: bool,
    #[cfg(all(unix, feature = "mmap"))]
    mapping: Option<super::mapping::Mapping>,
    _locks: Option<platform::Locks>,
}

impl FileDevice {
    /// Opens an image read-only.
    ///
    /// # Errors
    ///
    /// Fails if the path cannot be opened or is no file or block device, and with
    /// [`Busy`](ErrorKind::Busy) if another program is writing to it.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_patiently(path.as_ref(), Purpose::Read)
    }

    /// Takes a file that is open already, for reading. Unlike [`Self::open`], it takes no lock.
    ///
    /// # Errors
    ///
    /// Fails with [`Io`](ErrorKind::Io) if the file cannot seek, as a pipe cannot.
    pub fn from_file(mut file: File) -> Result<Self> {
        let failed = |error| Purpose::Read.failed(error);
        let metadata = file.metadata().map_err(failed)?;
        if metadata.is_dir() {
            return Err(folder_is_no_image());
        }
        Ok(Self {
            size: file.seek(SeekFrom::End(0)).map_err(failed)?.into(),
            file,
            is_block_device: !metadata.is_file(),
            sectors: None,
            sector_size: None,
            // The caller may write through another handle, so the file is never mapped.
            #[cfg(all(unix, feature = "mmap"))]
            is_writable: true,
            #[cfg(all(unix, feature = "mmap"))]
            mapping: None,
            _locks: None,
        })
    }

    pub(crate) fn open_unlocked(path: &Path) -> Result<Self> {
        Self::open_for(path, Purpose::Peek)
    }

    /// Opens an image for writing.
    ///
    /// # Errors
    ///
    /// As for [`Self::open`], and with [`Busy`](ErrorKind::Busy) if it is mounted under any of its
    /// names, or is open in QEMU or in another program that uses this library.
    pub fn open_writable(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_patiently(path.as_ref(), Purpose::Write)
    }

    /// Creates an empty image file, which must not exist. Give it a size with [`Self::reset`].
    ///
    /// # Errors
    ///
    /// Fails if the file exists or cannot be created.
    pub fn create(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_for(path.as_ref(), Purpose::Create)
    }

    fn open_patiently(path: &Path, purpose: Purpose) -> Result<Self> {
        for _ in 0..RETRIES {
            match Self::open_for(path, purpose) {
                Err(error) if error.kind() == ErrorKind::Busy => std::thread::sleep(PAUSE),
                result => return result,
            }
        }
        Self::open_for(path, purpose)
    }

    fn open_for(path: &Path, purpose: Purpose) -> Result<Self> {
        let failed = |error| purpose.failed(error);
        let mut file = platform::open_image(path, purpose)?;
        let medium = platform::medium_of(path, &file).map_err(failed)?;
        let locks = match medium {
            Medium::Folder => return Err(folder_is_no_image()),
            Medium::Stream => {
                fail!(InvalidInput, "an image must be a file or a block device; save it to a file")
            }
            _ => platform::lock_image(&file, purpose)?,
        };
        let (size, sectors) = match medium {
            Medium::Drive { size, sector_size } => {
                (size, Some(Sectors::new(sector_size).map_err(failed)?))
            }
            _ => (file.seek(SeekFrom::End(0)).map_err(failed)?, None),
        };
        Ok(Self {
            file,
            size: size.into(),
            is_block_device: medium != Medium::File,
            sectors,
            sector_size: medium.sector_size(),
            #[cfg(all(unix, feature = "mmap"))]
            is_writable: purpose.writes(),
            #[cfg(all(unix, feature = "mmap"))]
            mapping: None,
            _locks: Some(locks),
        })
    }

    /// Maps a regular file into memory, which makes reading faster. Other devices stay as they are,
    /// and so does a file that is open for writing: a write would change bytes that were lent.
    ///
    /// The first mapping installs a `SIGBUS` handler for the process, so that a file that shrinks
    /// gives errors instead of ending it. Faults elsewhere go to the handler that was there before.
    #[cfg(all(unix, feature = "mmap"))]
    #[must_use]
    pub fn mapped(mut self) -> Self {
        if !self.is_block_device && !self.is_writable {
            self.mapping = super::mapping::Mapping::new(&self.file);
        }
        self
    }

    /// On Windows nothing is mapped.
    #[cfg(all(windows, feature = "mmap"))]
    #[must_use]
    pub fn mapped(self) -> Self {
        self
    }

    /// Discards a regular file's content, and makes it a sparse file of `size` bytes.
    ///
    /// # Errors
    ///
    /// Fails if the host refuses the size.
    pub fn reset(&mut self, size: u64) -> Result<()> {
        // Try the new size first: if the host refuses it, the content is still there.
        [size.max(self.size()), 0, size]
            .into_iter()
            .try_for_each(|len| self.set_size(len))
            .map_err(|error| Error::io(format_args!("cannot make it {size} bytes long"), error))
    }

    /// Whether this is a block device rather than a regular file.
    pub fn is_block_device(&self) -> bool {
        self.is_block_device
    }
}

pub(crate) fn folder_is_no_image() -> Error {
    error!(InvalidInput, "it is a folder, not an image; the image is the first argument")
}

impl Device for FileDevice {
    fn size(&self) -> u64 {
        self.size.load(Ordering::Relaxed)
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        check_range(self.size(), offset, buf.len())?;
        #[cfg(all(unix, feature = "mmap"))]
        if self.mapping.as_ref().is_some_and(|mapping| mapping.copy(buf, offset)) {
            return Ok(());
        }
        let read = |buf: &mut [u8], offset| platform::read_exact_at(&self.file, buf, offset);
        let result = match self.sectors {
            Some(sectors) => sectors.read(buf, offset, read),
            None => read(buf, offset),
        };
        result.map_err(|error| match error.kind() {
            kind @ io::ErrorKind::UnexpectedEof => {
                io::Error::new(kind, "the image shrank while it was being read")
            }
            _ => error,
        })
    }

    fn sector_size(&self) -> Option<u32> {
        self.sector_size
    }

    fn next_data(&self, offset: u64) -> u64 {
        platform::next_data(&self.file, offset)
    }

    fn prefetch(&self, ranges: &[std::ops::Range<u64>]) {
        for span in ranges.iter().cloned().map(crate::span::Span::from) {
            platform::prefetch(&self.file, span.start(), span.len());
        }
    }

    #[cfg(all(unix, feature = "mmap"))]
    fn lend(&self, offset: u64, len: usize) -> Option<&[u8]> {
        self.mapping.as_ref()?.lend(offset, len)
    }
}

impl WritableDevice for FileDevice {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        check_range(self.size(), offset, buf.len())?;
        platform::write_all_at(&self.file, buf, offset)
    }

    fn flush(&self) -> io::Result<()> {
        platform::flush(&self.file)
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<bool> {
        crate::span::Span::inside(self.size(), offset, len)?;
        platform::punch_hole(&self.file, offset, len)
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        // A file that has no content yet, or loses it all, is about to become a new image.
        if self.size() == 0 || size == 0 {
            platform::allow_holes(&self.file);
        }
        self.file.set_len(size)?;
        self.size.store(size, Ordering::Relaxed);
        Ok(())
    }
}
