//! Flat extents: ranges of plain files. No byte of a file may appear twice in the disk.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use super::super::folder::Folder;
use crate::device::{Device, Window};
use crate::span::Span;
use crate::{Error, Escaped, Result};

pub(super) fn incomplete(name: &str) -> Error {
    error!(Unreadable, "its extent \"{}\" is missing or cut short", Escaped::new(name))
}

/// The open files of flat extents, by canonical name. Several extents can share one file.
pub(super) struct FlatFiles<D: ?Sized>(HashMap<OsString, FlatFile<D>>);

struct FlatFile<D: ?Sized> {
    file: Arc<D>,
    /// Extents must ascend. Otherwise a small file could pose as a huge disk, and one write could
    /// change two places.
    used_up_to: u64,
}

impl<D: Device + ?Sized> FlatFiles<D> {
    pub fn new() -> Self {
        Self(HashMap::new())
    }

    /// `None` if there is no such file. `open` gets its canonical name, unless it is open already.
    pub fn extent(
        &mut self,
        folder: &dyn Folder,
        name: &str,
        span: Span,
        open: impl FnOnce(&OsStr) -> Result<Arc<D>>,
    ) -> Result<Option<Window<Arc<D>>>> {
        let shown = Escaped::new(name);
        let Some(resolved) = folder.resolve(OsStr::new(name))? else { return Ok(None) };
        let file = match self.0.remove(&resolved) {
            None => open(&resolved).map_err(|error| error.within(shown))?,
            Some(known) if known.used_up_to <= span.start() => known.file,
            Some(_) => fail!(Corrupt, "it uses the same bytes of \"{shown}\" twice"),
        };
        self.0.insert(resolved, FlatFile { file: Arc::clone(&file), used_up_to: span.end() });
        Ok(Some(Window::new(file, span.start(), span.len())))
    }
}
