//! What a copy tells its caller on the way.

use crate::{Error, File, Losses, Metadata};

/// Something that happened while files were copied.
#[derive(Debug)]
#[non_exhaustive]
pub enum Notice<'a> {
    /// So many more bytes of content were copied.
    Progress(u64),
    /// The image is damaged, so something is missing or incomplete.
    Damage(&'a Error),
    /// Something could not be kept as it was (a name, an owner, a time, a kind of file), or is odd.
    Altered(&'a Error),
    /// The destination has no room for a file. The others are still written, and then
    /// [`Extractor::finish`](super::Extractor::finish) fails.
    NoRoom(&'a Error),
    /// An entry was dealt with. Only [`ExtractOptions::records`](super::ExtractOptions::records)
    /// gives these, and in the same order on every run.
    Extracted(&'a Extracted),
    /// An entry of the host was created in a volume, or has replaced a file's content there.
    #[non_exhaustive]
    Copied {
        /// Its path on the host.
        from: &'a std::path::Path,
        /// Its path in the volume.
        to: &'a [u8],
    },
}

record! {
    /// The record of one entry.
    #[derive(Clone, Debug)]
    pub struct Extracted {
        /// Its path in the volume.
        path: Vec<u8> => as_slice -> &[u8],
        /// Its path in the folder or the archive. It is empty if that could not hold the entry.
        output_path: Vec<u8> => as_slice -> &[u8],
        /// Its attributes.
        metadata: Metadata => borrow -> &Metadata,
        /// The target of a symbolic link.
        target: Option<Vec<u8>> => as_deref -> Option<&[u8]>,
        /// A regular file, for its extents.
        file: Option<File> => as_ref -> Option<&File>,
        /// The SHA-256 of a regular file as it was written, with zeros for its losses.
        sha256: Option<[u8; 32]>,
        /// What could not be read.
        losses: Losses => borrow -> &Losses,
    }
}
