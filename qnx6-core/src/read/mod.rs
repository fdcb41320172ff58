//! One snapshot of a volume: inodes, directories, paths and files.
//!
//! Nothing here writes, and nothing is read before it is asked for. Damage costs only what lies
//! behind it, and always shows as an error: never as a shorter listing or as silent zeros.

mod bitmap;
mod dir;
mod file;
pub(crate) mod listing;
mod listing_cache;
mod metadata;
mod name_index;
pub(crate) mod path;
pub(crate) mod placement;
mod salvage;
mod slot;
pub(crate) mod superblocks;
pub(crate) mod system;
pub(crate) mod table;
mod unowned;
mod view;
mod volume;
mod walk;

pub(crate) use bitmap::Bitmap;
pub use dir::{DirEntry, ReadDir};
pub use file::{Extent, ExtentKind, Extents, File};
pub use metadata::Metadata;
pub use salvage::Losses;
#[cfg(all(any(unix, windows), feature = "host"))]
pub(crate) use salvage::{Piece, write_zeros};
pub use slot::Slot;
pub use superblocks::{Snapshot, Superblocks};
pub(crate) use view::View;
pub use volume::{OpenOptions, Volume};
pub use walk::{Walk, WalkEntry};
