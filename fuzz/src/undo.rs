//! Changes a real undo file, and corrects its checksums so that the changes reach the entries.

use std::io;
use std::sync::{Arc, LazyLock};

use qnx6_core::device::{Device, MemoryDevice, WritableDevice};
use qnx6_core::undo::{Recorder, undo};

const RECORD_HEAD: usize = 20;

/// An image after some writes and changes of size, and their undo file.
static SEED: LazyLock<[Vec<u8>; 2]> = LazyLock::new(|| {
    let [image, file] = [[vec![7; 1024], vec![0; 2000]].concat(), Vec::new()]
        .map(|bytes| Arc::new(MemoryDevice::from(bytes)));
    let recorder = Recorder::new(image.clone(), file.clone(), 0..3024).unwrap();
    recorder.write_all_at(&[1; 700], 600).unwrap();
    recorder.set_size(1100).unwrap();
    recorder.set_size(5000).unwrap();
    recorder.write_all_at(&[2; 512], 4096).unwrap();
    recorder.finish().unwrap();
    [image.to_vec(), file.to_vec()]
});

/// Memory that refuses to grow as far as a sparse file could.
struct Small(MemoryDevice);

impl Device for Small {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_exact_at(buf, offset)
    }
}

impl WritableDevice for Small {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.0.write_all_at(buf, offset)
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        if size > 1 << 22 { Err(io::ErrorKind::FileTooLarge.into()) } else { self.0.set_size(size) }
    }
}

fn seal(file: &mut [u8]) -> Option<()> {
    let mut start = 12;
    loop {
        let (head, rest) = file.get_mut(start..)?.split_first_chunk_mut::<RECORD_HEAD>()?;
        let len = u32::from_le_bytes(*head[8..].first_chunk()?) as usize;
        head[12..16].copy_from_slice(&crc32fast::hash(rest.get(..len)?).to_le_bytes());
        let own = crc32fast::hash(&head[..16]);
        head[16..].copy_from_slice(&own.to_le_bytes());
        start = (start + RECORD_HEAD + len).next_multiple_of(512);
    }
}

/// The first byte says what else to do, and each three after it put a byte somewhere.
pub fn run(input: &[u8]) {
    let Some((&how, patches)) = input.split_first() else { return };
    let [image, mut file] = SEED.clone();
    for &[low, high, byte] in patches.as_chunks().0 {
        let index = usize::from(u16::from_le_bytes([low, high])) % file.len();
        file[index] = byte;
    }
    if how & 1 == 0 {
        seal(&mut file);
    }
    if how & 2 != 0 {
        file.resize(4096 * usize::from(how >> 6), 0);
    }
    let device = Small(image.clone().into());
    if undo(&device, &MemoryDevice::from(file)).is_err() {
        assert!(device.0.to_vec() == image, "a refused undo wrote to the image");
    }
}
