//! Zstandard (RFC 8878), in any number of frames.

use std::io::{self, BufRead, Read};
use std::sync::Arc;

use super::input::Input;
use super::{Unpacked, invalid};
use crate::Result;
use crate::container::folder::Location;
use crate::container::format::{Context, Layer};
use crate::device::Device;
use crate::limits::DICTIONARY_BYTES;

use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

/// An empty last block, and room for a checksum.
const END_OF_FRAME: [u8; 7] = [1, 0, 0, 0, 0, 0, 0];

pub(in crate::container) fn open(
    file: Arc<dyn Device>,
    _: &Location,
    context: &Context,
) -> Result<Layer> {
    let input = Input::metered(file, &context.meter);
    let mut frame = FrameDecoder::new();
    frame.set_max_window_size(DICTIONARY_BYTES.into());
    let frames = Frames { input, frame, frame_len: None, fault: None };
    Unpacked::from_reader(frames)?.into_layer("zstd")
}

struct Frames {
    input: Input,
    frame: FrameDecoder,
    /// How much the current frame has given. There is none between frames.
    frame_len: Option<u64>,
    /// It is returned once the bytes before it have been read.
    fault: Option<io::Error>,
}

impl Frames {
    fn explain(&mut self, error: &FrameDecoderError) -> io::Error {
        match (error, self.input.fill_buf()) {
            (FrameDecoderError::WindowSizeTooBig { .. }, _) => io::ErrorKind::OutOfMemory.into(),
            (_, Ok([])) => io::ErrorKind::UnexpectedEof.into(),
            (_, Err(unreadable)) => unreadable,
            _ => invalid("the compressed data is not valid"),
        }
    }

    fn begin_frame(&mut self) -> io::Result<()> {
        match self.frame.reset(&mut self.input) {
            Ok(()) => self.frame_len = Some(0),
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length,
                ..
            })) => {
                let mut skipped = self.input.by_ref().take(length.into());
                if io::copy(&mut skipped, &mut io::sink())? < length.into() {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
            }
            Err(error) => return Err(self.explain(&error)),
        }
        Ok(())
    }

    fn decode_block(&mut self) -> io::Result<()> {
        let one = || BlockDecodingStrategy::UptoBlocks(1);
        let Err(error) = self.frame.decode_blocks(&mut self.input, one()) else { return Ok(()) };
        let fault = self.explain(&error);
        // The decoder holds a whole window back until its frame ends, so the frame is ended for it.
        if self.frame.decode_blocks(&END_OF_FRAME[..], one()).is_err() {
            return Err(fault);
        }
        self.fault = Some(fault);
        Ok(())
    }

    fn end_frame(&mut self, len: u64) -> io::Result<()> {
        self.frame_len = None;
        let stored = self.frame.get_checksum_from_data();
        if let Some(fault) = self.fault.take() {
            Err(fault)
        } else if stored.is_some() && stored != self.frame.get_calculated_checksum() {
            Err(invalid("its checksum is wrong"))
        } else if ![0, len].contains(&self.frame.content_size()) {
            Err(invalid("a frame is not as long as it states"))
        } else {
            Ok(())
        }
    }
}

impl Read for Frames {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.frame_len {
                None if self.input.fill_buf()?.is_empty() => return Ok(0),
                None => self.begin_frame()?,
                Some(before) if self.frame.can_collect() > 0 => {
                    let len = self.frame.read(buf)?;
                    self.frame_len = Some(before.saturating_add(len as u64));
                    return Ok(len);
                }
                Some(len) if self.frame.is_finished() || self.fault.is_some() => {
                    self.end_frame(len)?
                }
                Some(_) => self.decode_block()?,
            }
        }
    }
}
