//! One snapshot of a volume: its superblocks, inodes and directories.
//!
//! Nothing here writes, and nothing is read before it is asked for. Damage costs only what lies
//! behind it, and always shows as an error: never as a shorter listing or as silent zeros.

mod bitmap;
mod filesystem;
pub(crate) mod inference;
pub(crate) mod listing;
mod listing_cache;
mod name_index;
pub(crate) mod placement;
mod prefetch;
#[cfg(feature = "host")]
mod preload;
mod slot;
pub(crate) mod superblocks;
pub(crate) mod system;
pub(crate) mod table;
mod unowned;
mod view;
mod volume;

pub(crate) use crate::fs::{Metadata, path};
pub(crate) use bitmap::Bitmap;
pub use slot::Slot;
pub use superblocks::{Snapshot, Superblocks};
pub(crate) use view::View;
pub use volume::{OpenOptions, Volume};
