//! The one error type.

use std::sync::Arc;
use std::{fmt, io};

use crate::Diagnostic;
use crate::text::Escaped;

/// The result of everything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What sort of failure an [`Error`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The path, partition or snapshot does not exist.
    NotFound,
    /// The name is taken.
    AlreadyExists,
    /// A directory was needed.
    NotADirectory,
    /// Something other than a directory was needed.
    IsADirectory,
    /// The directory still has entries.
    DirectoryNotEmpty,
    /// A path passes through too many symbolic links.
    SymlinkLoop,
    /// The caller asked for something that cannot be done.
    InvalidInput,
    /// The volume has too few free blocks or inodes.
    NoSpace,
    /// The image is mounted, or another program has locked it.
    Busy,
    /// There is no QNX6 volume here.
    NotQnx6,
    /// The image uses a feature that this library does not handle.
    Unsupported,
    /// The content or the name is encrypted.
    Encrypted,
    /// The image contradicts the format.
    Corrupt,
    /// The image goes past one of the limits on untrusted input.
    LimitExceeded,
    /// Bytes of the image are missing, or the device failed to read them.
    Unreadable,
    /// The host failed: opening, writing or flushing.
    Io,
}

/// What could resolve an [`Error`]. A program translates it into its own commands and flags.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Remedy {
    /// A check tells more.
    Check,
    /// A check of the previous snapshot tells more.
    CheckPrevious,
    /// The volume needs a repair first.
    Repair,
    /// The files can still be copied out.
    Extract,
    /// The disk's map tells more.
    Scan,
    /// A search of the whole disk may find more.
    DeepSearch,
    /// The volume can be opened by its offset.
    Offset(u64),
    /// The volume is a file of another. A copy of that file can be changed, and put back.
    EditOutside,
    /// What is there can be overwritten, if that is meant.
    Overwrite,
    /// An extraction can be told to replace files.
    ReplaceFiles,
    /// The limit on writing holes out as zeros can be raised.
    RaiseZeroLimit,
    /// A repair that may lose something would go through.
    LossyRepair,
    /// The volume needs more room: fewer files, or more blocks.
    MakeRoom,
    /// The volume needs more inodes.
    MoreInodes,
    /// The new volume must be made larger, or with more inodes.
    LargerFormat,
    /// The size of the disk's sectors must be given.
    StateSectorSize,
    /// The image was not found, so its path may be mistyped.
    CheckPath,
    /// The parent of an overlay was not found beside it, and can be named by the caller.
    NameParent,
}

/// A failure: its kind, its cause in words and, where there is one, the path inside the volume.
///
/// Its text is safe to print, because everything taken from an image is [`Escaped`].
#[derive(Clone, Debug)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug)]
struct Details {
    kind: ErrorKind,
    message: String,
    path: Option<Vec<u8>>,
    host: Option<Arc<io::Error>>,
    remedy: Option<Remedy>,
    diagnostic: Option<Diagnostic>,
}

impl Error {
    #[doc(hidden)]
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Details {
            kind,
            message: message.into(),
            path: None,
            host: None,
            remedy: None,
            diagnostic: None,
        }))
    }

    /// A failure of the host while `doing` something.
    #[doc(hidden)]
    pub fn io(doing: impl fmt::Display, error: impl Into<io::Error>) -> Self {
        Self::caused(ErrorKind::Io, doing, error.into())
    }

    #[doc(hidden)]
    pub fn caused(kind: ErrorKind, doing: impl fmt::Display, error: io::Error) -> Self {
        let mut this = Self::new(kind, format!("{doing}: {error}"));
        this.0.host = Some(Arc::new(error));
        this
    }

    /// A failure of the host at one of its own paths.
    #[doc(hidden)]
    pub fn at_host(path: &std::path::Path, doing: &str, error: io::Error) -> Self {
        Self::io(format_args!("{}: cannot {doing}", Escaped::path(path)), error)
    }

    /// Names the path, unless a more exact one is named already.
    #[doc(hidden)]
    pub fn at(mut self, path: &[u8]) -> Self {
        self.0.path.get_or_insert_with(|| if path.is_empty() { b"/" } else { path }.to_vec());
        self
    }

    /// Says which structure was being read.
    #[doc(hidden)]
    pub fn within(mut self, what: impl fmt::Display) -> Self {
        self.0.message = format!("{what}: {}", self.0.message);
        self
    }

    #[doc(hidden)]
    pub fn with_remedy(mut self, remedy: Remedy) -> Self {
        self.0.remedy = Some(remedy);
        self
    }

    #[doc(hidden)]
    pub fn with_diagnostic(mut self, diagnostic: Diagnostic) -> Self {
        self.0.diagnostic = Some(diagnostic);
        self
    }

    /// What it is about, if it is a warning or ends a partial success.
    pub fn diagnostic(&self) -> Option<&Diagnostic> {
        self.0.diagnostic.as_ref()
    }

    /// What could help, where that is known.
    pub fn remedy(&self) -> Option<Remedy> {
        self.0.remedy
    }

    /// The sort of failure.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The path inside the volume that failed.
    pub fn path(&self) -> Option<&[u8]> {
        self.0.path.as_deref()
    }

    /// The cause, without the path.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The host's own error, where that is the cause.
    pub fn io_error(&self) -> Option<&io::Error> {
        self.0.host.as_deref()
    }

    /// Whether the image is at fault, so that other files may still be readable.
    pub fn is_damage(&self) -> bool {
        use ErrorKind::{Corrupt, Encrypted, LimitExceeded, Unreadable};
        matches!(self.kind(), Corrupt | Encrypted | LimitExceeded | Unreadable)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(path) = self.path() {
            write!(f, "{}: ", Escaped::new(path))?;
        }
        f.write_str(self.message())
    }
}

impl std::error::Error for Error {}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error.kind() {
            ErrorKind::NotFound => io::ErrorKind::NotFound,
            ErrorKind::AlreadyExists => io::ErrorKind::AlreadyExists,
            ErrorKind::NotADirectory => io::ErrorKind::NotADirectory,
            ErrorKind::IsADirectory => io::ErrorKind::IsADirectory,
            ErrorKind::DirectoryNotEmpty => io::ErrorKind::DirectoryNotEmpty,
            ErrorKind::InvalidInput => io::ErrorKind::InvalidInput,
            ErrorKind::NoSpace => io::ErrorKind::StorageFull,
            ErrorKind::Busy => io::ErrorKind::ResourceBusy,
            ErrorKind::Unsupported | ErrorKind::Encrypted => io::ErrorKind::Unsupported,
            ErrorKind::Corrupt | ErrorKind::NotQnx6 => io::ErrorKind::InvalidData,
            ErrorKind::Io => error.io_error().map_or(io::ErrorKind::Other, io::Error::kind),
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

/// Builds an [`Error`] of a kind from a format string.
#[doc(hidden)]
#[macro_export]
macro_rules! error {
    ($kind:ident, $($message:tt)+) => {
        $crate::Error::new($crate::ErrorKind::$kind, format!($($message)+))
    };
}

/// Returns an [`Error`] of a kind from a format string.
#[doc(hidden)]
#[macro_export]
macro_rules! fail {
    ($($error:tt)+) => {
        return Err($crate::error!($($error)+))
    };
}
