//! A partition table as it was read: what it names, and which bytes it takes itself.

pub mod gpt;
pub mod mbr;

use std::fmt;

use crate::Error;
use crate::span::Span;

/// A kind of partition table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheme {
    /// The DOS table, with its chain of logical partitions.
    Mbr,
    /// The GUID table.
    Gpt,
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Mbr { "mbr" } else { "gpt" })
    }
}

/// The size of a disk's sectors. An MBR does not record it, and a GPT shows it only by the position
/// of its header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SectorSize {
    Small,
    Large,
    /// One that is never guessed, but that a device can state.
    Other(u32),
}

impl SectorSize {
    pub const BOTH: [Self; 2] = [Self::Small, Self::Large];

    /// `None` if no disk has such sectors.
    pub fn stated(bytes: u32) -> Option<Self> {
        match bytes {
            512 => Some(Self::Small),
            4096 => Some(Self::Large),
            1024..=0x1_0000 if bytes.is_power_of_two() => Some(Self::Other(bytes)),
            _ => None,
        }
    }

    pub fn get(self) -> u32 {
        match self {
            Self::Small => 512,
            Self::Large => 4096,
            Self::Other(bytes) => bytes,
        }
    }

    /// The bytes of some sectors. `None` if no disk can have them.
    pub fn span(self, first: u64, sectors: u64) -> Option<Span> {
        let bytes = |sectors: u64| sectors.checked_mul(self.get().into());
        Span::new(bytes(first)?, bytes(sectors)?)
    }

    /// How many sectors it takes to hold some bytes.
    pub fn sectors_for(self, bytes: u64) -> u64 {
        bytes.div_ceil(self.get().into())
    }
}

#[derive(Clone, Debug)]
pub struct Partition {
    pub number: u32,
    pub span: Span,
    /// A byte such as `0xb1`, or a GUID.
    pub kind: String,
    pub name: Option<String>,
    pub is_extended: bool,
}

#[derive(Clone, Debug)]
pub struct Table {
    pub scheme: Scheme,
    pub sector_size: SectorSize,
    /// Whether the other sector size fits the disk as well, so that every place is a guess.
    pub is_ambiguous: bool,
    pub partitions: Vec<Partition>,
    /// The bytes that the table itself takes.
    pub structures: Vec<Span>,
    pub is_backup: bool,
    pub warnings: Vec<Error>,
}

impl Table {
    pub fn new(scheme: Scheme, sector_size: SectorSize) -> Self {
        Self {
            scheme,
            sector_size,
            is_ambiguous: false,
            partitions: Vec::new(),
            structures: Vec::from_iter(sector_size.span(0, 1)),
            is_backup: false,
            warnings: Vec::new(),
        }
    }

    pub fn reserve(&mut self, first: u64, sectors: u64) {
        self.structures.extend(self.sector_size.span(first, sectors));
    }
}
