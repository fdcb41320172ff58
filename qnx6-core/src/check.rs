//! Checks a volume, repairs it, and rolls it back.
//!
//! A check only reads. A repair uses every copy that the volume has, destroys none of them before
//! what it took from them is committed, and is rehearsed in memory. It is written only if the
//! result is clean, and passes an audit against what either snapshot could give before.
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
