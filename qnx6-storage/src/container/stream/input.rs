//! Reads a device in order, as decoders need it.

use std::io::{self, BufRead, Read, Seek, SeekFrom};
use std::sync::Arc;

use crate::bytes::to_usize;
use crate::device::{Device, SECTOR};
use crate::progress::{Gauge, Meter, Task};
use crate::span::Span;

const BUFFER_BYTES: u64 = 32 << 10;
/// Smaller inputs take too little time to show progress.
const SHOWN_BYTES: u64 = 1 << 20;

pub(in crate::container) struct Input {
    device: Arc<dyn Device>,
    position: u64,
    buffer: Vec<u8>,
    /// The part of the device that `buffer` holds.
    buffered: Span,
    gauge: Gauge,
}

impl Input {
    pub fn at(device: Arc<dyn Device>, position: u64) -> Self {
        let (buffered, gauge) = (Span::default(), Gauge::default());
        Self { device, position, buffer: Vec::new(), buffered, gauge }
    }

    /// Starts at the first byte, and reports its progress.
    pub fn metered(device: Arc<dyn Device>, meter: &Meter) -> Self {
        let gauge = match device.size() {
            size @ SHOWN_BYTES.. => meter.start(Task::Unpacking, size),
            _ => Gauge::default(),
        };
        Self { gauge, ..Self::at(device, 0) }
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    /// Moves past a hole at the position, without reading it.
    pub fn skip_hole(&mut self) {
        self.position = self.device.next_data(self.position).max(self.position);
    }

    pub fn array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.read_exact(&mut bytes).map(|()| bytes)
    }

    fn load(&mut self, most_bytes: u64) -> io::Result<()> {
        let wanted = Span::between(self.position, self.device.size()).first(most_bytes);
        self.buffered = Span::default();
        self.buffer.resize(to_usize(wanted.len()), 0);
        self.device.read_exact_at(&mut self.buffer, wanted.start())?;
        self.buffered = wanted;
        self.gauge.advance(wanted.len());
        Ok(())
    }
}

impl BufRead for Input {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.position >= self.device.size() {
            return Ok(&[]);
        } else if !self.buffered.contains(self.position) {
            // The sectors before an unreadable one are still of use.
            self.load(BUFFER_BYTES).or_else(|_| self.load(SECTOR as u64))?;
        }
        let rest = self.buffered.place_of(self.buffered.after(self.position));
        Ok(self.buffer.get(rest).unwrap_or_default())
    }

    fn consume(&mut self, len: usize) {
        self.position = self.position.saturating_add(len as u64);
    }
}

impl Read for Input {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(buf)?;
        self.consume(len);
        Ok(len)
    }
}

impl Seek for Input {
    fn seek(&mut self, target: SeekFrom) -> io::Result<u64> {
        let position = match target {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::End(distance) => self.device.size().checked_add_signed(distance),
            SeekFrom::Current(distance) => self.position.checked_add_signed(distance),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}
