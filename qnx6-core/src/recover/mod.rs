//! Forensics: what changed, what was deleted, and what lies in free space.
//!
//! Nothing here writes to an image, and each result is the same on every run. Functions that take
//! `damage` call it for each part of the volume that they could not read, and go on.
//!
//! ```
//! use qnx6_core::recover::{self, Verdict};
//!
//! # let volume = qnx6_core::Volume::open("../fixtures/demo.img")?;
//! let recovery = recover::find(&volume, &mut |damage| eprintln!("{damage}"))?;
//! let item = recovery.items().iter().find(|item| item.path() == Some(b"/logs/trip.log")).unwrap();
//! assert_eq!(item.verdict(), Verdict::Free);
//! let mut content = Vec::new();
//! assert!(item.file().unwrap().copy_to(&mut content)?.ranges().is_empty());
//! # Ok::<(), qnx6_core::Error>(())
//! ```

mod assess;
mod change;
mod compare;
mod content;
mod contest;
mod diff;
mod file_type;
mod find;
#[cfg(feature = "grep")]
mod grep;
mod item;
mod locator;
mod long_names;
mod lookalike;
mod moves;
mod names;
mod naming;
mod pointer_files;
mod pointer_search;
mod records;
mod runs;
mod side;
mod timeline;
mod unallocated;

pub use change::{Change, ChangeKind};
pub use compare::{Times, compare, compare_files};
pub use diff::diff;
pub use find::{Recovery, find};
#[cfg(feature = "grep")]
pub use grep::{Encoding, Hit, Query, QueryOptions, SearchEvent};
pub use item::{Item, Source, Verdict};
pub use locator::{Locator, Place, State};
pub use names::{Fate, RemovedName};
pub use timeline::{Event, Presence, timeline, timeline_of_files};
pub use unallocated::{Area, AreaKind, copy_range, unallocated};
