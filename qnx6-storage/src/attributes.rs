//! The attributes of a file that every filesystem and the host have in common.

use std::fmt;
use std::time::{Duration, SystemTime};

/// The bits of a Unix mode that are not the file's type.
pub const PERMISSION_BITS: u16 = 0o7777;

/// What an inode is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FileType {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A named pipe.
    Fifo,
    /// A Unix socket.
    Socket,
    /// A character device. The format has no place for its number.
    CharDevice,
    /// A block device. The format has no place for its number.
    BlockDevice,
    /// Type bits that mean nothing: the inode is damaged or was never used.
    Unknown,
}

/// How a type is stored and shown.
#[derive(Clone, Copy)]
struct TypeRow {
    file_type: FileType,
    mode_bits: u16,
    /// As in `ls -l`.
    letter: char,
    name: &'static str,
}

const fn row(file_type: FileType, mode_bits: u16, letter: char, name: &'static str) -> TypeRow {
    TypeRow { file_type, mode_bits, letter, name }
}

const UNKNOWN: TypeRow = row(FileType::Unknown, 0, '?', "unknown");
const TYPES: [TypeRow; 7] = [
    row(FileType::File, 0o100_000, '-', "file"),
    row(FileType::Directory, 0o040_000, 'd', "directory"),
    row(FileType::Symlink, 0o120_000, 'l', "symlink"),
    row(FileType::Fifo, 0o010_000, 'p', "fifo"),
    row(FileType::Socket, 0o140_000, 's', "socket"),
    row(FileType::CharDevice, 0o020_000, 'c', "char-device"),
    row(FileType::BlockDevice, 0o060_000, 'b', "block-device"),
];

impl FileType {
    #[doc(hidden)]
    pub fn of_mode(mode: u16) -> Self {
        let known = TYPES.iter().find(|row| row.mode_bits == mode & !PERMISSION_BITS);
        known.unwrap_or(&UNKNOWN).file_type
    }

    fn row(self) -> &'static TypeRow {
        TYPES.iter().find(|row| row.file_type == self).unwrap_or(&UNKNOWN)
    }

    #[doc(hidden)]
    pub fn with_permissions(self, permissions: u16) -> u16 {
        self.row().mode_bits | (permissions & PERMISSION_BITS)
    }

    #[doc(hidden)]
    pub fn letter(self) -> char {
        self.row().letter
    }
}

impl fmt::Display for FileType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.row().name)
    }
}

/// Unsigned seconds since 1970 in UTC, so it reaches the year 2106.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(u32);

impl Timestamp {
    /// Wraps the number.
    pub const fn new(number: u32) -> Self {
        Self(number)
    }

    /// The number.
    pub const fn get(self) -> u32 {
        self.0
    }

    /// The time on the host's clock, or the nearest that can be stored if it is outside 1970 to 2106.
    pub fn now() -> Self {
        let seconds = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs());
        Self(seconds.try_into().unwrap_or(u32::MAX))
    }
}

impl From<Timestamp> for SystemTime {
    #[expect(clippy::arithmetic_side_effects, reason = "every host's time reaches the year 2106")]
    fn from(time: Timestamp) -> Self {
        Self::UNIX_EPOCH + Duration::from_secs(time.0.into())
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
