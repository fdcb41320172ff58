//! The types that the folder operations of every platform share.

use crate::Timestamp;

/// What a name in a folder stands for. Links are not followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    Folder,
    File,
    Other,
}

/// A file that never has a name, so that nothing of it outlasts the program.
#[derive(Debug)]
pub struct Scratch {
    pub file: std::fs::File,
    /// The bytes that are free on its filesystem.
    pub room: u64,
}

/// Who may enter a new folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Private,
    /// As for any folder that this user makes.
    Usual,
}

/// The attributes to give a file of the host. What is `None` is left alone.
#[derive(Clone, Copy, Debug)]
pub struct Wanted {
    pub owner: Option<Owner>,
    pub permissions: Option<u16>,
    pub accessed: Timestamp,
    pub modified: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    pub uid: u32,
    pub gid: u32,
}

/// Which of the wanted attributes a file has afterwards. Some filesystems accept one and drop it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Kept {
    pub owner: bool,
    pub permissions: bool,
    pub time: bool,
}

/// The owner, mode and times that a file brings into a volume, before they are checked to fit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    pub mode: u32,
    pub uid: u64,
    pub gid: u64,
    pub modified: i64,
    /// Where it is not known, or must not count, the time of modification stands in.
    pub accessed: Option<i64>,
}

#[derive(Clone, Copy, Debug)]
pub struct Identity {
    pub id: super::FileId,
    pub has_other_names: bool,
}
