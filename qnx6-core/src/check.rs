//! Checks a volume, repairs it, and rolls it back.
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
pub use crate::repair::{Outcome, Repair, RepairMode, repair, rollback};
