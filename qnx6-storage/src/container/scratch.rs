//! A sparse temporary file: for bytes that can be read only once and in order, or for writes that
//! must not reach an image.
//!
//! The file has no name, or on Windows is deleted when it is closed, so none is left behind however
//! the process ends.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use crate::bytes::{is_all, lock};
use crate::device::{Device, FileDevice, WritableDevice};
use crate::span::{Span, past_the_end};
use crate::span_set::SpanSet;
use crate::{Error, Escaped, Result, platform};

const BUFFER_BYTES: usize = 256 << 10;
/// Zeros become a hole in pieces of this size.
const BLOCK_BYTES: usize = 4096;
/// This much of the host's filesystem is left free, or a twentieth of it if that is less.
const RESERVE_BYTES: u64 = 256 << 20;

/// A temporary file that is being filled.
#[derive(Debug)]
pub struct Scratch {
    folder: PathBuf,
    file: File,
    len: u64,
    buffer: Vec<u8>,
}

impl Scratch {
    /// Creates the file in `TMPDIR`, or else in the system's folder for temporary files.
    pub fn new() -> Result<Self> {
        let chosen = std::env::var_os("TMPDIR").filter(|folder| !folder.is_empty());
        let folder = chosen.map_or_else(std::env::temp_dir, PathBuf::from);
        let file = tempfile::tempfile_in(&folder)
            .map_err(|error| Error::at_host(&folder, "create a temporary file", error))?;
        platform::allow_holes(&file);
        Ok(Self { folder, file, len: 0, buffer: vec![0; BUFFER_BYTES] })
    }

    pub fn size(&self) -> u64 {
        self.len
    }

    /// Appends all that `source` gives. A failure of the source is returned inside `Ok`, because
    /// the bytes before it are kept.
    pub fn append(&mut self, source: &mut dyn Read) -> Result<Option<io::Error>> {
        loop {
            let (mut filled, mut fault) = (0, None);
            while let Some(room @ [_, ..]) =
                self.buffer.get_mut(filled..).filter(|_| fault.is_none())
            {
                match source.read(room) {
                    Ok(0) => break,
                    Ok(len) => filled = filled.saturating_add(len),
                    Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                    Err(error) => fault = Some(error),
                }
            }
            self.store(self.buffer.get(..filled).unwrap_or_default())?;
            self.len = self.len.saturating_add(filled as u64);
            if filled < BUFFER_BYTES || fault.is_some() {
                return Ok(fault);
            }
        }
    }

    fn store(&self, bytes: &[u8]) -> Result<()> {
        let blocks: Vec<bool> = bytes.chunks(BLOCK_BYTES).map(|block| is_all(block, 0)).collect();
        if blocks.contains(&false) {
            self.check_room()?;
        }
        let (mut rest, mut offset) = (bytes, self.len);
        for run in blocks.chunk_by(|one, next| one == next) {
            let piece;
            (piece, rest) = rest.split_at(run.len().saturating_mul(BLOCK_BYTES).min(rest.len()));
            if run.contains(&false) {
                platform::write_all_at(&self.file, piece, offset)
                    .map_err(|error| self.failed(error))?;
            }
            offset = offset.saturating_add(piece.len() as u64);
        }
        Ok(())
    }

    fn check_room(&self) -> Result<()> {
        let Some(space) = platform::space_in(&self.folder) else { return Ok(()) };
        let reserve = RESERVE_BYTES.min(space.total / 20);
        if space.total > 0 && space.available < reserve.saturating_add(BUFFER_BYTES as u64) {
            fail!(
                Io,
                "{} is nearly full after {} bytes were unpacked there; set TMPDIR to a folder with more room",
                Escaped::path(&self.folder),
                self.len
            );
        }
        Ok(())
    }

    fn failed(&self, error: io::Error) -> Error {
        Error::at_host(&self.folder, "write a temporary file (TMPDIR sets the folder)", error)
    }

    /// Copies all of a stream that must not fail, such as a pipe.
    pub fn of(stream: &mut dyn Read) -> Result<Self> {
        let mut scratch = Self::new()?;
        match scratch.append(stream)? {
            Some(fault) => Err(Error::io("cannot read the input", fault)),
            None => Ok(scratch),
        }
    }

    /// The file, positioned at its start.
    pub fn into_file(mut self) -> Result<File> {
        let finished = self.file.set_len(self.len).and_then(|()| self.file.rewind());
        finished.map_err(|error| self.failed(error))?;
        Ok(self.file)
    }

    pub fn into_device(self) -> Result<Arc<dyn Device>> {
        Ok(Arc::new(FileDevice::from_file(self.into_file()?)?))
    }
}

/// A device whose writes go to a temporary file, at the same offsets. The device below is only read.
#[derive(Debug)]
pub struct ScratchDevice {
    below: Arc<dyn Device>,
    scratch: Scratch,
    written: Mutex<SpanSet>,
}

impl ScratchDevice {
    pub fn over(below: Arc<dyn Device>) -> Result<Self> {
        Ok(Self { below, scratch: Scratch::new()?, written: Mutex::default() })
    }
}

impl Device for ScratchDevice {
    fn size(&self) -> u64 {
        self.below.size()
    }

    fn origin(&self) -> u64 {
        self.below.origin()
    }

    fn next_data(&self, offset: u64) -> u64 {
        let in_below = self.below.next_data(offset);
        let written = lock(&self.written).within(Span::between(offset, in_below));
        written.first().map_or(in_below, |first| first.start())
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let wanted = Span::inside(self.size(), offset, buf.len() as u64)?;
        let written = lock(&self.written).within(wanted);
        for part in wanted.without(written.iter().copied()) {
            let piece = buf.get_mut(wanted.place_of(part)).ok_or_else(past_the_end)?;
            self.below.read_exact_at(piece, part.start())?;
        }
        for part in written {
            let piece = buf.get_mut(wanted.place_of(part)).ok_or_else(past_the_end)?;
            platform::read_exact_at(&self.scratch.file, piece, part.start())?;
        }
        Ok(())
    }
}

impl WritableDevice for ScratchDevice {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        let given = Span::inside(self.size(), offset, buf.len() as u64)?;
        platform::write_all_at(&self.scratch.file, buf, offset)
            .map_err(|error| self.scratch.failed(error))?;
        lock(&self.written).insert(given);
        Ok(())
    }

    /// Nothing here is meant to outlast the process.
    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}
