//! A device over anything that can read and seek.

use std::io::{self, Read, Seek, SeekFrom};
use std::sync::Mutex;

use super::{Device, check_range};
use crate::bytes::lock;

/// A read-only [`Device`] over any `Read + Seek`. Threads take turns with the one reader.
///
/// ```
/// use qnx6_storage::device::{Device, ReaderDevice};
///
/// let device = ReaderDevice::new(std::io::Cursor::new("boot data"))?;
/// let mut bytes = [0; 4];
/// device.read_exact_at(&mut bytes, 5)?;
/// assert_eq!(&bytes, b"data");
/// assert!(device.read_exact_at(&mut bytes, 6).is_err());
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
pub struct ReaderDevice<R> {
    reader: Mutex<R>,
    size: u64,
}

impl<R: Read + Seek + Send> ReaderDevice<R> {
    /// Takes all of the reader's bytes, whatever its current position.
    ///
    /// # Errors
    ///
    /// Fails if the reader cannot seek to its end.
    pub fn new(mut reader: R) -> io::Result<Self> {
        let size = reader.seek(SeekFrom::End(0))?;
        Ok(Self { reader: Mutex::new(reader), size })
    }
}

impl<R: Read + Seek + Send> Device for ReaderDevice<R> {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        check_range(self.size, offset, buf.len())?;
        let mut reader = lock(&self.reader);
        reader.seek(SeekFrom::Start(offset))?;
        reader.read_exact(buf)
    }
}
