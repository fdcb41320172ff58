//! A sparse temporary file, for bytes that can be read only once and in order.
//!
//! The file has no name, or on Windows is deleted when it is closed, so none is left behind however
//! the process ends.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::PathBuf;
use std::sync::Arc;

use crate::bytes::is_all;
use crate::device::{Device, FileDevice};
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
