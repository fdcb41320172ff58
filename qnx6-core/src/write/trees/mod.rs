//! The tree writer: the only code that encodes pointer blocks.
//!
//! It can change the path to one leaf (`edit`), move a tree into a range of blocks (`relocate`),
//! and write a whole system tree (`layout`). None of the three changes a block of the
//! active snapshot. A data block goes wherever the allocator has room, and a `Placement` decides
//! where a system block goes.

mod edit;
pub(crate) mod layout;
mod relocate;

pub(crate) use relocate::{Destination, Mover};
