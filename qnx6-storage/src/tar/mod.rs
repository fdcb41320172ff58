//! The tar format: its headers, and a reader of its members.

#![allow(missing_docs, missing_debug_implementations, reason = "this is not a public interface")]

pub mod header;
pub mod pax;
pub mod reader;
pub mod stream;
