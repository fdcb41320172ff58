//! A decoder of deflate and gzip (RFC 1951 and 1952) whose state can be copied and resumed.

use std::io::{self, BufRead, Read};

use crc32fast::Hasher;
use miniz_oxide::inflate::TINFLStatus;
use miniz_oxide::inflate::core::inflate_flags::{
    TINFL_FLAG_HAS_MORE_INPUT, TINFL_FLAG_USING_NON_WRAPPING_OUTPUT_BUF,
};
use miniz_oxide::inflate::core::{DecompressorOxide, decompress};

use super::input::Input;
use super::invalid;

/// How far back a match can reach.
const WINDOW_BYTES: usize = 32 << 10;

const HAS_HEADER_CRC: u8 = 1 << 1;
const HAS_EXTRA: u8 = 1 << 2;
const HAS_NAME: u8 = 1 << 3;
const HAS_COMMENT: u8 = 1 << 4;
const RESERVED_FLAGS: u8 = 0xe0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::container) enum Framing {
    /// One deflate stream, as in a zip.
    Bare,
    /// Any number of members, each with a header and a trailer.
    Gzip,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Header,
    Body,
    End,
}

/// A position in a stream, with all that is needed to go on from there.
#[derive(Clone)]
pub(super) struct Cursor {
    framing: Framing,
    phase: Phase,
    inflater: Box<DecompressorOxide>,
    window: Vec<u8>,
    /// Of the current member so far. gzip stores the length modulo 2^32.
    crc: Hasher,
    member_len: u64,
    pub input_offset: u64,
}

impl Cursor {
    pub fn new(framing: Framing) -> Self {
        Self {
            framing,
            phase: if framing == Framing::Gzip { Phase::Header } else { Phase::Body },
            inflater: Box::default(),
            window: Vec::new(),
            crc: Hasher::new(),
            member_len: 0,
            input_offset: 0,
        }
    }

    pub fn is_at_end(&self) -> bool {
        self.phase == Phase::End
    }

    /// The CRC-32 of what a bare stream has given.
    pub fn crc(&self) -> u32 {
        self.crc.clone().finalize()
    }

    /// Decodes the next `len` bytes, or fewer at the end or at a fault. `buffer` is working space.
    pub fn decode<'a>(
        &mut self,
        input: &mut Input,
        len: usize,
        buffer: &'a mut Vec<u8>,
    ) -> (&'a [u8], io::Result<()>) {
        let start = self.window.len();
        buffer.resize(start.saturating_add(len), 0);
        buffer.split_at_mut(start).0.copy_from_slice(&self.window);
        let mut end = start;
        let outcome = self.fill(input, buffer, &mut end);
        self.input_offset = input.position();
        self.window.clear();
        self.window.extend(buffer.get(end.saturating_sub(WINDOW_BYTES)..end).unwrap_or_default());
        (buffer.get(start..end).unwrap_or_default(), outcome)
    }

    fn fill(&mut self, input: &mut Input, buffer: &mut [u8], end: &mut usize) -> io::Result<()> {
        const FLAGS: u32 = TINFL_FLAG_HAS_MORE_INPUT | TINFL_FLAG_USING_NON_WRAPPING_OUTPUT_BUF;
        while *end < buffer.len() && !self.is_at_end() {
            if self.phase == Phase::Header {
                read_header(input)?;
                self.inflater.init();
                (self.phase, self.crc, self.member_len) = (Phase::Body, Hasher::new(), 0);
            }
            let packed = input.fill_buf()?;
            let is_exhausted = packed.is_empty();
            let (status, read, written) =
                decompress(&mut self.inflater, packed, buffer, *end, FLAGS);
            input.consume(read);
            self.crc.update(crate::bytes::slice(buffer, *end, written).unwrap_or_default());
            self.member_len = self.member_len.wrapping_add(written as u64);
            *end = end.saturating_add(written);
            match status {
                TINFLStatus::Done => self.phase = self.end_member(input)?,
                TINFLStatus::NeedsMoreInput if is_exhausted => {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
                TINFLStatus::NeedsMoreInput | TINFLStatus::HasMoreOutput => {}
                _ => return Err(invalid("the compressed data is not valid")),
            }
        }
        Ok(())
    }

    fn end_member(&self, input: &mut Input) -> io::Result<Phase> {
        if self.framing == Framing::Bare {
            return Ok(Phase::End);
        }
        let (crc, len) = (u32::from_le_bytes(input.array()?), u32::from_le_bytes(input.array()?));
        if crc != self.crc() || u64::from(len) != self.member_len & u64::from(u32::MAX) {
            return Err(invalid("its checksum is wrong"));
        }
        // Writers that keep to a block size pad the file with zeros.
        loop {
            let bytes = input.fill_buf()?;
            match bytes.iter().take_while(|&&byte| byte == 0).count() {
                0 if bytes.is_empty() => return Ok(Phase::End),
                0 => return Ok(Phase::Header),
                zeros => {
                    input.consume(zeros);
                    input.skip_hole();
                }
            }
        }
    }
}

fn read_header(input: &mut Input) -> io::Result<()> {
    let fixed: [u8; 10] = input.array()?;
    let [0x1f, 0x8b, 8, flags, ..] = fixed else {
        return Err(invalid("what follows a member is not gzip"));
    };
    if flags & RESERVED_FLAGS != 0 {
        return Err(invalid("a header has unknown flags"));
    }
    let mut header = fixed.to_vec();
    if flags & HAS_EXTRA != 0 {
        let len = input.array()?;
        let mut extra = vec![0; u16::from_le_bytes(len).into()];
        input.read_exact(&mut extra)?;
        header.extend(len.into_iter().chain(extra));
    }
    for _ in [HAS_NAME, HAS_COMMENT].into_iter().filter(|flag| flags & flag != 0) {
        let len = input.take(1 << 20).read_until(0, &mut header)?;
        if len == 0 || header.last() != Some(&0) {
            return Err(invalid("a name in a header has no end"));
        }
    }
    let [low, high, ..] = crc32fast::hash(&header).to_le_bytes();
    if flags & HAS_HEADER_CRC != 0 && input.array()? != [low, high] {
        return Err(invalid("the checksum of a header is wrong"));
    }
    Ok(())
}
