//! Several devices end to end, some of which may be missing.

use std::io;

use crate::bytes::split_mut;
use crate::device::{Device, check_range};

pub(super) enum Part {
    Stored(Box<dyn Device>),
    #[cfg(feature = "vmdk")]
    Zeros,
    Missing,
}

#[derive(Default)]
pub(super) struct Joined {
    /// Each with its end.
    parts: Vec<(u64, Part)>,
}

impl Joined {
    pub fn push(&mut self, size: u64, part: Part) {
        self.parts.push((self.size().saturating_add(size), part));
    }

    /// The part that holds an offset, with its start and end.
    fn part_at(&self, offset: u64) -> Option<(u64, u64, &Part)> {
        let index = self.parts.partition_point(|(end, _)| *end <= offset);
        let start =
            index.checked_sub(1).and_then(|before| self.parts.get(before)).map_or(0, |it| it.0);
        self.parts.get(index).map(|(end, part)| (start, *end, part))
    }
}

impl Device for Joined {
    fn size(&self) -> u64 {
        self.parts.last().map_or(0, |(end, _)| *end)
    }

    fn read_exact_at(&self, mut buf: &mut [u8], mut offset: u64) -> io::Result<()> {
        check_range(self.size(), offset, buf.len())?;
        while let Some((start, end, part)) = self.part_at(offset).filter(|_| !buf.is_empty()) {
            let (piece, rest) = split_mut(buf, end.saturating_sub(offset));
            match part {
                Part::Stored(device) => {
                    device.read_exact_at(piece, offset.saturating_sub(start))?
                }
                #[cfg(feature = "vmdk")]
                Part::Zeros => piece.fill(0),
                Part::Missing => return Err(io::Error::other("its segment is missing")),
            }
            (buf, offset) = (rest, end);
        }
        Ok(())
    }

    fn next_data(&self, mut offset: u64) -> u64 {
        while let Some((start, end, part)) = self.part_at(offset) {
            offset = match part {
                Part::Stored(device) => {
                    start.saturating_add(device.next_data(offset.saturating_sub(start))).min(end)
                }
                #[cfg(feature = "vmdk")]
                Part::Zeros => end,
                Part::Missing => offset,
            };
            if offset < end {
                break;
            }
        }
        offset
    }
}
