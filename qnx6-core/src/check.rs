//! Checks a volume, repairs it, and rolls it back.
//!
//! A check only reads. A repair uses every copy that the volume has, and destroys none of them
//! until what it took from them is committed. It is rehearsed in memory first, and is written only
//! if the result is clean and an audit finds that it keeps what either snapshot still held.
//!
//! ```
//! # let volume = qnx6_core::Volume::open("../fixtures/demo.img")?;
//! let report = qnx6_core::check::check(&volume)?;
//! for problem in report.problems() {
//!     println!("{problem}");
//! }
//! assert!(report.is_clean());
//! # Ok::<(), qnx6_core::Error>(())
//! ```

pub use crate::passes::{Code, Problem, Report, check};
pub use crate::repair::{
    AffectedFile, Effect, Origin, Outcome, Repair, RepairMode, Restoration, rehearse, repair,
    rollback,
};
