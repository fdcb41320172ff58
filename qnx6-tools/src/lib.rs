//! The inside of the `qnx6` command. It is a library only so that the man pages and the Python
//! wheel can be built from it: it has no stable interface. Programs use `qnx6-core`.

mod advice;
#[cfg(feature = "browse")]
mod browse;
mod cli;
mod commands;
mod console;
mod csv;
mod edit;
mod evidence;
mod folders;
mod json;
mod numbers;
mod opening;
mod outfile;
mod output;
mod owners;
mod patterns;
mod platform;
mod select;
mod show;
mod undoable;
mod unread;
mod writing;

#[doc(hidden)]
pub use cli::{command, main, run_with};
