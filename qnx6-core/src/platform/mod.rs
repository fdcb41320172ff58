//! All that differs between hosts. Each system has the same functions, and nothing above this
//! module asks which system it runs on.

#[cfg(unix)]
mod unix;
#[cfg(unix)]
pub(crate) use unix::*;

#[cfg(feature = "host")]
mod types;
#[cfg(feature = "host")]
pub(crate) use types::*;
