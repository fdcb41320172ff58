//! A device that holds writes back until the bytes under them are safe in the undo file.

use std::io;
use std::ops::Range;
use std::sync::Mutex;

use super::file::{Appender, FIRST_VERSION, UndoEntry, VERSION};
use super::image::{PIECE_SHIFT, pieces_with_data, read_image, salvage_image};
use super::samples::Samples;
use crate::bytes::{is_all, lock, prefix_mut};
use crate::device::{Device, SECTOR, WritableDevice};
use crate::overlay::Overlay;
use crate::span::Span;
use crate::span_set::SpanSet;
use crate::{Error, Result};

/// How much is held back, and so how much shares one flush of the undo file.
const HELD_BYTES: usize = 8 << 20;

/// An image that records in an undo file whatever is written to it.
///
/// As on any device, writes that were not flushed may be lost. Call [`Self::finish`] at the end.
#[derive(Debug)]
pub struct Recorder {
    image: Box<dyn WritableDevice>,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    file: Appender,
    /// Sectors that are not on the image yet.
    held: Overlay,
    has_written: bool,
    /// After an error or the end, nothing more is written.
    is_closed: bool,
    /// The ranges that could not be read, or `None` if an unreadable sector is an error.
    unreadable: Option<SpanSet>,
}

impl State {
    /// Reads what the image holds now. Unreadable sectors, if tolerated, are listed in `record`.
    fn read_old(
        &mut self,
        image: &dyn Device,
        bytes: Span,
        record: &mut Vec<u8>,
    ) -> Result<Vec<u8>> {
        let Some(unreadable) = &mut self.unreadable else { return read_image(image, bytes) };
        let mut lost = Vec::new();
        let content = salvage_image(image, bytes, |sector| {
            lost.push(sector);
            true
        })?;
        for bytes in Span::merged(lost) {
            unreadable.insert(bytes);
            UndoEntry::Unreadable(bytes).encode(record);
        }
        Ok(content)
    }
}

impl Recorder {
    /// Starts on an undo file, which must be empty and able to [grow](WritableDevice::set_size).
    /// `volume` is the part of the image that is to be changed.
    ///
    /// It reads up to 1 GiB of the image, so that an undo can tell whether it has the same one.
    /// A sector that cannot be read is an error, here or before it would be overwritten.
    ///
    /// # Errors
    ///
    /// `AlreadyExists` if the undo file is not empty, and `Io` if either device fails.
    pub fn new(
        image: impl WritableDevice + 'static,
        file: impl WritableDevice + 'static,
        volume: Range<u64>,
    ) -> Result<Self> {
        Self::start(Box::new(image), Box::new(file), volume.into(), ImageKind::Existing)
    }

    /// As [`Self::new`], for a repair. A sector that cannot be read is recorded as such, and may be
    /// overwritten. An undo cannot give its bytes back, and [says so](super::Undone::lost_bytes).
    ///
    /// # Errors
    ///
    /// `AlreadyExists` if the undo file is not empty, and `Io` if it cannot be written.
    pub fn despite_bad_sectors(
        image: impl WritableDevice + 'static,
        file: impl WritableDevice + 'static,
        volume: Range<u64>,
    ) -> Result<Self> {
        Self::start(Box::new(image), Box::new(file), volume.into(), ImageKind::Failing)
    }

    /// As [`Self::new`], for an empty image that was just created, and that an undo should remove.
    ///
    /// # Errors
    ///
    /// Those of [`Self::new`].
    pub fn for_new_file(
        image: impl WritableDevice + 'static,
        file: impl WritableDevice + 'static,
    ) -> Result<Self> {
        Self::start(Box::new(image), Box::new(file), Span::default(), ImageKind::NewFile)
    }

    fn start(
        image: Box<dyn WritableDevice>,
        file: Box<dyn WritableDevice>,
        volume: Span,
        kind: ImageKind,
    ) -> Result<Self> {
        let is_failing = kind == ImageKind::Failing;
        let mut state = State {
            file: Appender::new(file, if is_failing { VERSION } else { FIRST_VERSION })?,
            held: Overlay::default(),
            has_written: false,
            is_closed: false,
            unreadable: is_failing.then(SpanSet::default),
        };
        let (samples, mut record) = (Samples::choose(&*image, volume), Vec::new());
        let is_new_file = kind == ImageKind::NewFile && image.size() == 0;
        UndoEntry::Start { size: image.size(), is_fully_sampled: samples.is_all, is_new_file }
            .encode(&mut record);
        for bytes in samples.ranges {
            let checksum = crc32fast::hash(&state.read_old(&*image, bytes, &mut record)?);
            UndoEntry::Sample { bytes, checksum }.encode(&mut record);
        }
        state.file.append(&record)?;
        Ok(Self { image, state: Mutex::new(state) })
    }

    /// Whether the image may have changed.
    pub fn has_written(&self) -> bool {
        lock(&self.state).has_written
    }

    /// How many bytes of the image are recorded as unreadable.
    pub fn unreadable_bytes(&self) -> u64 {
        lock(&self.state).unreadable.iter().flat_map(SpanSet::spans).map(Span::len).sum()
    }

    /// Flushes the image, and marks the undo file as whole.
    ///
    /// # Errors
    ///
    /// `Io` if either device fails, or failed earlier.
    pub fn finish(&self) -> Result<()> {
        self.flush().map_err(|error| Error::io("cannot flush the image", error))?;
        let mut state = lock(&self.state);
        state.is_closed = true;
        state.file.close()
    }

    /// Runs a step, unless one has failed before.
    fn step(&self, step: impl FnOnce(&mut State) -> io::Result<()>) -> io::Result<()> {
        let mut state = lock(&self.state);
        if state.is_closed {
            return Err(io::Error::other(
                "its undo file is closed, so nothing more can be written",
            ));
        }
        step(&mut state).inspect_err(|_| state.is_closed = true)
    }

    fn record_old_content(
        &self,
        state: &mut State,
        bytes: Span,
        record: &mut Vec<u8>,
    ) -> Result<()> {
        let content = state.read_old(&*self.image, bytes, record)?;
        let (sectors, _) = content.as_chunks::<SECTOR>();
        let mut rest = bytes;
        for run in
            sectors.chunk_by(|one, next| is_all(one, 0) == is_all(next, 0)).map(<[_]>::as_flattened)
        {
            let bytes = rest.take(run.len() as u64);
            if is_all(run, 0) {
                UndoEntry::OldZeros(bytes)
            } else {
                UndoEntry::Old { bytes, content: run }
            }
            .encode(record);
        }
        Ok(())
    }

    /// Records the held sectors, and then writes them.
    fn write_held_sectors(&self, state: &mut State) -> io::Result<()> {
        let mut runs = state.held.take_runs();
        if runs.is_empty() {
            return Ok(());
        }
        let mut record = Vec::new();
        for (bytes, content) in &runs {
            self.record_old_content(state, *bytes, &mut record)?;
            let checksums: Vec<u8> = content
                .chunks(SECTOR)
                .flat_map(|sector| crc32fast::hash(sector).to_le_bytes())
                .collect();
            UndoEntry::New { bytes: *bytes, checksums: &checksums }.encode(&mut record);
        }
        state.file.append(&record)?;
        state.has_written = true;
        runs.iter_mut().try_for_each(|(bytes, content)| {
            self.image
                .write_all_at(prefix_mut(content, bytes.before(self.size()).len()), bytes.start())
        })
    }

    /// Records what a smaller size cuts off.
    fn record_truncation(&self, state: &mut State, size: u64) -> Result<()> {
        let cut = Span::between(size & !511, self.size().next_multiple_of(512));
        let (mut record, mut rest) = (Vec::new(), cut);
        for piece in pieces_with_data(&*self.image, cut) {
            let piece = Span::between(piece.start(), piece.end().next_multiple_of(512));
            UndoEntry::OldZeros(rest.before(piece.start())).encode(&mut record);
            self.record_old_content(state, piece, &mut record)?;
            rest = rest.after(piece.end());
            if record.len() >= HELD_BYTES {
                state.file.append(&std::mem::take(&mut record))?;
            }
        }
        UndoEntry::OldZeros(rest).encode(&mut record);
        UndoEntry::NewZeros(cut).encode(&mut record);
        let first = cut.first(SECTOR as u64);
        let mut kept = state.read_old(&*self.image, first.before(size), &mut record)?;
        kept.resize(SECTOR, 0);
        UndoEntry::New { bytes: first, checksums: &crc32fast::hash(&kept).to_le_bytes() }
            .encode(&mut record);
        state.file.append(&record)
    }
}

#[derive(PartialEq, Eq)]
enum ImageKind {
    Existing,
    /// An existing image that may have bad sectors.
    Failing,
    NewFile,
}

impl Device for Recorder {
    fn size(&self) -> u64 {
        self.image.size()
    }

    fn origin(&self) -> u64 {
        self.image.origin()
    }

    fn next_data(&self, offset: u64) -> u64 {
        lock(&self.state).held.next_data(&*self.image, offset)
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        lock(&self.state).held.read(&*self.image, buf, offset)
    }
}

impl WritableDevice for Recorder {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        let given = Span::inside(self.size(), offset, buf.len() as u64)?;
        self.step(|state| {
            for piece in given.pieces(PIECE_SHIFT) {
                let bytes = buf.get(given.place_of(piece)).ok_or_else(crate::span::past_the_end)?;
                state.held.write(&*self.image, bytes, piece.start())?;
                if state.held.sector_count() >= HELD_BYTES / SECTOR {
                    self.write_held_sectors(state)?;
                }
            }
            Ok(())
        })
    }

    fn flush(&self) -> io::Result<()> {
        self.step(|state| self.write_held_sectors(state).and_then(|()| self.image.flush()))
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.step(|state| {
            self.write_held_sectors(state)?;
            if size < self.size() {
                self.record_truncation(state, size)?;
            }
            let mut record = Vec::new();
            UndoEntry::Size(size).encode(&mut record);
            state.file.append(&record)?;
            state.has_written = true;
            self.image.set_size(size)
        })
    }
}
