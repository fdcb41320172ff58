//! The records on disk and their checksums: the only layer that knows offsets and byte order.

pub(crate) mod boot;
pub(crate) mod checksum;
pub(crate) mod entry;
pub(crate) mod fields;
pub(crate) mod flags;
mod geometry;
mod inode;
mod order;
mod owner;
mod root;
pub(crate) mod superblock;
mod superblock_bytes;
mod superblock_mending;
mod units;

pub use geometry::Layout;
pub(crate) use geometry::{Geometry, MAX_BLOCKS, Start};
pub(crate) use inode::{INODE_SIZE, Inode, MAX_TARGET, table_size};
pub use order::ByteOrder;
pub use owner::Owner;
pub use root::Root;
pub(crate) use root::{MAX_LEVELS, MAX_SIZE, Pointer, ROOT_POINTERS, UNUSED};
pub(crate) use superblock::Inferred;
pub use superblock::Superblock;
pub use units::{BlockNumber, BlockSize, InodeNumber};

pub(crate) use qnx6_storage::attributes::PERMISSION_BITS;
pub use qnx6_storage::{FileType, Timestamp};
