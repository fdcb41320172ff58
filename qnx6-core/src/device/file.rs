//! Image files and block devices.

use std::fs::{File, OpenOptions};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::OFlags;
use rustix::io::Errno;

use super::{Device, WritableDevice, check_range, lock};
use crate::{Error, Result};

/// An image file or a block device.
///
/// It holds an advisory lock: shared for reading and exclusive for writing. So no program that
/// uses this library sees a volume change under it.
#[derive(Debug)]
pub struct FileDevice {
    file: File,
    size: AtomicU64,
    is_block_device: bool,
    #[cfg(feature = "mmap")]
    mapping: Option<super::mapping::Mapping>,
    /// The locked other side of a loop device.
    _aliases: Vec<File>,
}

impl FileDevice {
    /// Opens an image read-only.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let mut device = Self::open_unlocked(path.as_ref())?;
        lock::shared(&device.file)?;
        device._aliases.extend(lock::backing_file(&device.file));
        device._aliases.iter().try_for_each(lock::shared)?;
        Ok(device)
    }

    pub(crate) fn open_unlocked(path: &Path) -> Result<Self> {
        Self::open_with(path, &mut OpenOptions::new(), OFlags::empty(), "")
    }

    /// Opens an image for writing. Fails with [`Busy`](crate::ErrorKind::Busy) if it is mounted,
    /// directly or through a loop device, or is open in another program that uses this library.
    pub fn open_writable(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let is_block_device = path.metadata().is_ok_and(|it| it.file_type().is_block_device());
        let flags = if is_block_device { OFlags::EXCL } else { OFlags::empty() };
        let mut device = lock::patiently(|| {
            let device =
                Self::open_with(path, OpenOptions::new().write(true), flags, " for writing")?;
            lock::exclusive(&device.file)?;
            Ok(device)
        })?;
        device._aliases = lock::patiently(|| lock::loop_aliases(&device.file))?;
        Ok(device)
    }

    /// Creates an empty image file, which must not exist. Give it a size with [`Self::reset`].
    pub fn create(path: impl AsRef<Path>) -> Result<Self> {
        let mut options = OpenOptions::new();
        let device = Self::open_with(
            path.as_ref(),
            options.write(true).create_new(true),
            OFlags::empty(),
            " for writing",
        )?;
        lock::exclusive(&device.file)?;
        Ok(device)
    }

    fn open_with(
        path: &Path,
        options: &mut OpenOptions,
        flags: OFlags,
        purpose: &str,
    ) -> Result<Self> {
        // Opening a FIFO would wait for a writer. A drive must not be opened that way, because
        // it would then open without a medium.
        let is_fifo = path.metadata().is_ok_and(|it| it.file_type().is_fifo());
        let flags = if is_fifo { flags | OFlags::NONBLOCK } else { flags };
        let opened = options.read(true).custom_flags(flags.bits().cast_signed()).open(path);
        let failed = |error| Error::io(format_args!("cannot open it{purpose}"), error);
        let mut file = opened.map_err(|error| match Errno::from_io_error(&error) {
            Some(Errno::BUSY) => lock::busy(),
            _ => failed(error),
        })?;
        let file_type = file.metadata().map_err(failed)?.file_type();
        if file_type.is_dir() {
            fail!(InvalidInput, "it is a folder, not an image; the image is the first argument");
        } else if !file_type.is_file() && !file_type.is_block_device() {
            fail!(InvalidInput, "an image must be a file or a block device; save it to a file");
        }
        Ok(Self {
            size: file.seek(SeekFrom::End(0)).map_err(failed)?.into(),
            file,
            is_block_device: file_type.is_block_device(),
            #[cfg(feature = "mmap")]
            mapping: None,
            _aliases: Vec::new(),
        })
    }

    /// Maps a regular file into memory, which makes reading faster. Other devices stay as they are.
    ///
    /// The first mapping installs a `SIGBUS` handler for the process, so that a file that shrinks
    /// gives errors instead of ending it. Faults elsewhere go to the handler that was there before.
    #[cfg(feature = "mmap")]
    #[must_use]
    pub fn mapped(mut self) -> Self {
        if !self.is_block_device {
            self.mapping = super::mapping::Mapping::new(&self.file);
        }
        self
    }

    /// Discards a regular file's content, and makes it a sparse file of `size` bytes.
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

impl Device for FileDevice {
    fn size(&self) -> u64 {
        self.size.load(Ordering::Relaxed)
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        check_range(self.size(), offset, buf.len())?;
        #[cfg(feature = "mmap")]
        if self.mapping.as_ref().is_some_and(|mapping| mapping.copy(buf, offset)) {
            return Ok(());
        }
        self.file.read_exact_at(buf, offset).map_err(|error| match error.kind() {
            kind @ io::ErrorKind::UnexpectedEof => {
                io::Error::new(kind, "the image shrank while it was being read")
            }
            _ => error,
        })
    }

    #[cfg(target_os = "linux")]
    fn next_data(&self, offset: u64) -> u64 {
        match rustix::fs::seek(&self.file, rustix::fs::SeekFrom::Data(offset)) {
            Ok(found) => found,
            // Only a hole follows. Ask for the size again, in case the file has shrunk.
            Err(Errno::NXIO) => self.file.metadata().map_or(offset, |it| it.len().max(offset)),
            Err(_) => offset,
        }
    }

    #[cfg(feature = "mmap")]
    fn lend(&self, offset: u64, len: usize) -> Option<&[u8]> {
        self.mapping.as_ref()?.lend(offset, len)
    }
}

impl WritableDevice for FileDevice {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        check_range(self.size(), offset, buf.len())?;
        self.file.write_all_at(buf, offset)
    }

    fn flush(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    #[cfg(target_os = "linux")]
    fn discard(&self, offset: u64, len: u64) -> io::Result<bool> {
        use rustix::fs::FallocateFlags;
        crate::span::Span::inside(self.size(), offset, len)?;
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        match rustix::fs::fallocate(&self.file, flags, offset, len) {
            // A block device takes only whole sectors.
            Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) => Ok(false),
            punched => Ok(punched.map(|()| true)?),
        }
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.file.set_len(size)?;
        self.size.store(size, Ordering::Relaxed);
        Ok(())
    }
}
