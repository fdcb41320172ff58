#![doc = include_str!("../README.md")]
#![cfg_attr(
    not(test),
    deny(
        clippy::arithmetic_side_effects,
        clippy::cast_possible_truncation,
        clippy::expect_used,
        clippy::indexing_slicing,
        clippy::panic,
        clippy::string_slice,
        clippy::unreachable,
        clippy::unwrap_used
    )
)]

#[macro_use]
mod error;
#[macro_use]
mod record;

mod diagnostic;
pub mod limits;
mod stored_hash;
mod text;

// Hidden modules are shared with the other qnx6 crates. They are not a stable API.
#[doc(hidden)]
pub mod attributes;
#[doc(hidden)]
pub mod bytes;
#[doc(hidden)]
pub mod count;
#[doc(hidden)]
pub mod progress;
#[doc(hidden)]
pub mod span;
#[doc(hidden)]
pub mod span_set;
#[doc(hidden)]
pub mod threads;

// The layers. Each uses only those before it.
#[cfg(any(unix, windows))]
#[doc(hidden)]
pub mod platform;

pub mod device;

mod bad_map;
#[doc(hidden)]
pub mod container;
#[doc(hidden)]
pub mod partition;
#[cfg(all(any(unix, windows), feature = "host"))]
#[doc(hidden)]
pub mod tar;

pub use attributes::{FileType, Timestamp};
pub use bad_map::BadMap;
pub use diagnostic::{Diagnostic, Property};
pub use error::{Error, ErrorKind, Remedy, Result};
pub use partition::Scheme;
pub use stored_hash::StoredHash;
pub use text::Escaped;
