//! Flat extents: ranges of plain files.
//!
//! No byte of a file stands for two of the disk. A disk opens for writing only if all its extents
//! are flat, whole and locked, so a write cannot stop half-way for want of one.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::super::folder::Folder;
use super::super::formats::QEMU;
use super::super::joined::Joined;
use super::super::overlays::check_childless;
use super::descriptor::{Access, Descriptor, Storage};
use super::head::is_given;
use crate::device::{Device, FileDevice, Window, WritableDevice};
use crate::span::Span;
use crate::{Error, Escaped, Result};

type FlatExtent = Window<Arc<FileDevice>>;

pub(super) fn incomplete(name: &str) -> Error {
    error!(Unreadable, "its extent \"{}\" is missing or cut short", Escaped::new(name))
}

/// The files of flat extents, each opened once.
pub(super) struct FlatFiles {
    open: fn(&Path) -> Result<FileDevice>,
    files: HashMap<PathBuf, FlatFile>,
}

struct FlatFile {
    file: Arc<FileDevice>,
    /// Going back would let a few bytes stand for a huge disk, and one write change two places.
    used_up_to: u64,
}

impl FlatFiles {
    pub fn opened_by(open: fn(&Path) -> Result<FileDevice>) -> Self {
        Self { open, files: HashMap::new() }
    }

    /// `None` if there is no such file.
    pub fn extent(
        &mut self,
        folder: &Folder,
        name: &str,
        span: Span,
    ) -> Result<Option<FlatExtent>> {
        let shown = Escaped::new(name);
        let Some(path) = folder.contained(OsStr::new(name))? else { return Ok(None) };
        let file = match self.files.remove(&path) {
            None => Arc::new((self.open)(&path).map_err(|error| error.within(shown))?),
            Some(known) if known.used_up_to <= span.start() => known.file,
            Some(_) => fail!(Corrupt, "it uses the same bytes of \"{shown}\" twice"),
        };
        self.files.insert(path, FlatFile { file: Arc::clone(&file), used_up_to: span.end() });
        Ok(Some(Window::new(file, span.start(), span.len())))
    }
}

/// The extents of a flat VMDK, open for writing.
struct Writable {
    extents: Joined<FlatExtent>,
    /// Holds the lock that readers ask for first.
    _descriptor: FileDevice,
}

/// `file` is the descriptor. It is locked, and stays as it is.
pub fn open_writable(path: &Path, file: FileDevice) -> Result<Arc<dyn WritableDevice>> {
    let extents = writable_extents(path, &file).map_err(|error| error.within("the VMDK image"))?;
    Ok(Arc::new(Writable { extents, _descriptor: file }))
}

fn writable_extents(path: &Path, file: &FileDevice) -> Result<Joined<FlatExtent>> {
    let refused = |what: &str| {
        error!(
            Unsupported,
            "it {what}, and only raw images and flat VMDKs can be written; convert it with `{QEMU}`"
        )
    };
    let folder = Folder::of(path)?;
    let descriptor = Descriptor::read(file, 0, file.size())?;
    if descriptor.has_parent() {
        return Err(refused("has a parent"));
    }
    check_childless(path)?;
    let mut joined = Joined::new();
    let mut flat_files = FlatFiles::opened_by(|path| FileDevice::open_writable(path));
    for extent in &descriptor.extents {
        let Storage::Flat { name, span } = &extent.storage else {
            return Err(refused("has an extent that is not flat"));
        };
        if extent.access != Access::ReadWrite {
            fail!(Unsupported, "its extent \"{}\" is not marked RW", Escaped::new(name));
        } else if is_given(&folder, name) {
            fail!(Corrupt, "it names its own descriptor as an extent");
        }
        let window = flat_files.extent(&folder, name, *span)?;
        let whole = window.filter(|window| window.size() == extent.size);
        joined.push(extent.size, whole.ok_or_else(|| incomplete(name))?)?;
    }
    if joined.size() == 0 {
        fail!(Corrupt, "its descriptor names no extent");
    }
    Ok(joined)
}

impl Device for Writable {
    fn size(&self) -> u64 {
        self.extents.size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.extents.read_exact_at(buf, offset)
    }

    fn next_data(&self, offset: u64) -> u64 {
        self.extents.next_data(offset)
    }
}

impl WritableDevice for Writable {
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.extents.write_all_at(buf, offset)
    }

    fn flush(&self) -> io::Result<()> {
        self.extents.flush()
    }
}
