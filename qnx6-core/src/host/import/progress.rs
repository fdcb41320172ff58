//! Copies a file's content into a volume, and reports each piece as it is read.

use std::io::{self, Read};

use crate::host::Notice;
use crate::write::Transaction;
use crate::{InodeNumber, Result};

struct Counted<'a> {
    source: &'a mut dyn Read,
    observer: &'a dyn Fn(Notice<'_>),
}

impl Read for Counted<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        self.source.read(buf).inspect(|&len| (self.observer)(Notice::Progress(len as u64)))
    }
}

/// Replaces a file's content with `len` bytes of `source`.
pub(super) fn copy_content(
    change: &mut Transaction<'_>,
    number: InodeNumber,
    len: u64,
    source: &mut dyn Read,
    observer: &dyn Fn(Notice<'_>),
) -> Result<()> {
    let mut source = Counted { source, observer };
    change.editor.edit_inode(number, |change, inode| change.rewrite(inode, 0, 0, len, &mut source))
}
