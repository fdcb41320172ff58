//! The purpose of opening an image and the kinds of image file, for every platform.

use std::fs::OpenOptions;
use std::io;

use crate::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// To read it without a lock, even if another program has it open.
    Peek,
    Read,
    Write,
    Create,
}

impl Purpose {
    pub fn writes(self) -> bool {
        matches!(self, Self::Write | Self::Create)
    }

    pub(super) fn options(self) -> OpenOptions {
        let mut options = OpenOptions::new();
        options.read(true).write(self.writes()).create_new(self == Self::Create);
        options
    }

    pub fn failed(self, error: io::Error) -> Error {
        let doing = if self.writes() { "cannot open it for writing" } else { "cannot open it" };
        match error.kind() {
            io::ErrorKind::NotFound => {
                Error::io(doing, error).with_remedy(crate::Remedy::CheckPath)
            }
            _ => Error::io(doing, error),
        }
    }

    pub(super) fn busy(self) -> Error {
        if self.writes() {
            error!(
                Busy,
                "it is mounted, or in use by another program; unmount it or wait, then try again"
            )
        } else {
            error!(Busy, "another program is writing to it; try again when that has finished")
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(dead_code, reason = "no system has every kind")]
pub enum Medium {
    File,
    /// Linux reads and writes any range of one.
    BlockDevice {
        sector_size: Option<u32>,
    },
    /// It is read in whole sectors only, and not written.
    Drive {
        size: u64,
        sector_size: u32,
    },
    Folder,
    Stream,
}

impl Medium {
    pub fn sector_size(self) -> Option<u32> {
        match self {
            Self::BlockDevice { sector_size } => sector_size,
            Self::Drive { sector_size, .. } => Some(sector_size),
            Self::File | Self::Folder | Self::Stream => None,
        }
    }
}

/// The size of a filesystem of the host, and how much of it this user can still fill, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    pub total: u64,
    pub available: u64,
}

#[cfg(any(windows, target_vendor = "apple"))]
pub(super) fn drives_are_read_only() -> Error {
    error!(Unsupported, "on this system a drive is only read; copy it to a file, and change that")
}
