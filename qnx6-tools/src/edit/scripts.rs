//! Warns of a script that QNX could not start.

use std::io::Read;
use std::path::Path;

use qnx6_core::Escaped;

use super::Context;

/// No system reads a longer first line.
const LONGEST_LINE: u64 = 1024;

impl Context<'_, '_> {
    /// `content` is about to become the file `to`.
    pub fn check_line_ends(&self, content: impl Read, to: &[u8]) {
        let mut start = Vec::new();
        // A file that cannot be read fails the copy itself.
        let _ = content.take(LONGEST_LINE).read_to_end(&mut start);
        let mut lines = start.split_inclusive(|&byte| byte == b'\n');
        if lines.next().is_some_and(|line| line.starts_with(b"#!") && line.ends_with(b"\r\n")) {
            (self.note)(format!(
                "{}: its #! line has a Windows line end, so QNX will not find the interpreter",
                Escaped::new(to)
            ));
        }
    }

    /// As [`Self::check_line_ends`], for any entry of the host.
    pub fn check_copied(&self, from: &Path, to: &[u8]) {
        if from.symlink_metadata().is_ok_and(|found| found.is_file())
            && let Ok(file) = std::fs::File::open(from)
        {
            self.check_line_ends(file, to);
        }
    }
}
