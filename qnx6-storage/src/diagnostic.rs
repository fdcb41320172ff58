//! What a warning or a partial success is about, so that a program need not read its wording.

/// The subject of an [`Error`](crate::Error) that is a warning, or that ends a partial success.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Diagnostic {
    /// The destination got this name instead of the file's own.
    Renamed(Vec<u8>),
    /// The destination could not hold this property of so many files.
    NotKept(Property, u64),
    /// A file was left out on purpose: it is a device or a socket, or the image itself.
    LeftOut,
    /// A time was set to the nearest that can be stored.
    TimeClamped,
    /// A name has a control character, which QNX 8 forbids.
    ControlCharacter,
    /// A file has holes, though its volume is not marked as having any.
    UnexpectedHoles,
    /// A superblock is bad, so the snapshot that is read may not be the newest.
    BadSuperblock,
    /// The image ends before the volume does.
    Truncated,
    /// So many files could not be written. All others were.
    FilesNotWritten(u64),
}

/// Something about a file that not every destination can hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Property {
    /// Being a symbolic link.
    Symlink,
    /// Being a FIFO or a socket.
    Special,
    /// Being a further name of another file.
    HardLink,
    /// The owner and the group.
    Owner,
    /// The permission bits.
    Mode,
    /// The exact times.
    Time,
    /// A name that stays apart from its siblings wherever an archive is unpacked.
    DistinctName,
    /// Access control lists.
    AccessLists,
    /// Extended attributes.
    ExtendedAttributes,
    /// The file flags of BSD.
    Flags,
}
