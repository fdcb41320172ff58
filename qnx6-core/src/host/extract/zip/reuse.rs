//! Keeps the deflated content of files that have several names, so that each is deflated once.
//!
//! This only saves time. A file that does not fit, or that the temporary file fails to take, is
//! deflated again for each name.

use std::collections::HashMap;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::sync::Arc;

use tempfile::SpooledTempFile;

use super::super::batch::Links;

const IN_MEMORY: usize = 4 << 20;
const MOST_BYTES: u64 = 1 << 30;

/// A deflate stream that was kept.
#[derive(Clone, Copy)]
pub(super) struct Stream {
    offset: u64,
    pub len: u64,
    /// Of the content before it was deflated.
    pub crc: u32,
}

pub(super) struct Streams {
    file: SpooledTempFile,
    /// Where the last complete stream ends.
    end: u64,
    /// How far the stream that is being kept has come, if there is one.
    position: Option<u64>,
    /// By the address of a file's links, which are held so that no other file gets that address.
    kept: HashMap<usize, (Arc<Links>, Stream)>,
}

impl Streams {
    pub fn new() -> Self {
        Self { file: SpooledTempFile::new(IN_MEMORY), end: 0, position: None, kept: HashMap::new() }
    }

    pub fn of(&self, links: &Arc<Links>) -> Option<Stream> {
        self.kept.get(&Arc::as_ptr(links).addr()).map(|&(_, stream)| stream)
    }

    /// Starts to keep what [`Self::append`] is given.
    pub fn begin(&mut self) {
        self.position = self.file.seek(SeekFrom::Start(self.end)).ok();
    }

    pub fn append(&mut self, bytes: &[u8]) {
        let next = self.position.and_then(|position| position.checked_add(bytes.len() as u64));
        self.position =
            next.filter(|&next| next <= MOST_BYTES && self.file.write_all(bytes).is_ok());
    }

    pub fn finish(&mut self, links: &Arc<Links>, crc: u32) {
        let Some(end) = self.position.take() else { return };
        let stream = Stream { offset: self.end, len: end.saturating_sub(self.end), crc };
        self.kept.insert(Arc::as_ptr(links).addr(), (Arc::clone(links), stream));
        self.end = end;
    }

    pub fn copy(&mut self, stream: Stream, out: &mut impl Write) -> io::Result<()> {
        self.file.seek(SeekFrom::Start(stream.offset))?;
        let copied = io::copy(&mut (&mut self.file).take(stream.len), out)?;
        if copied == stream.len { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }
}
