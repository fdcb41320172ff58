//! Writes a tar in GNU's format, which keeps any bytes in names, large numbers and holes.
//!
//! It uses only what GNU tar, bsdtar, Python, 7-Zip and busybox read alike.

use std::io::{self, BufWriter, Write};

use zerocopy::{FromZeros, IntoBytes};

use super::batch::{Body, Context, Destination, Lacks, Leaf, Step};
use super::content;
use super::dirs::{DirId, Dirs};
use crate::Property;
use crate::fs::write_zeros;
use crate::span::Span;
use crate::{Error, ExtentKind, File, FileType, Metadata, Result};
use qnx6_storage::tar::header::{Header, MoreRegions, Number, Region, kind, padding};

pub(super) struct Tar<W: Write> {
    out: BufWriter<W>,
}

fn failed(error: io::Error) -> Error {
    Error::io("cannot write the tar", error)
}

fn header(kind: u8, metadata: Option<&Metadata>, size: u64) -> Header {
    let mut header = Header::new(kind);
    header.size = Number::new(size);
    header.mode = Number::new(metadata.map_or(0o755, Metadata::permissions));
    header.uid = Number::new(metadata.map_or(0, Metadata::uid));
    header.gid = Number::new(metadata.map_or(0, Metadata::gid));
    header.modified = Number::new(metadata.map_or(0, |metadata| metadata.modified().get()));
    header
}

/// bsdtar takes a first name such as `C:x` for a drive and `x`, on any system.
fn member_path(dirs: &Dirs, dir: DirId, name: &[u8]) -> Vec<u8> {
    let path = dirs.output_path(dir, name);
    if path.get(1) == Some(&b':') { [b"./", &path[..]].concat() } else { path }
}

/// The ranges of a file that have bytes in the image, joined where they touch.
fn stored_ranges(file: &File) -> Vec<Span> {
    let mut stored: Vec<Span> = Vec::new();
    for extent in file.extents().filter(|extent| extent.kind == ExtentKind::Data) {
        let before = stored.pop_if(|last| last.end() == extent.offset);
        stored.push(Span::between(before.map_or(extent.offset, Span::start), extent.range().end));
    }
    stored
}

impl<W: Write> Tar<W> {
    pub fn new(out: W) -> Self {
        Self { out: BufWriter::with_capacity(128 << 10, out) }
    }

    /// Writes a header, after members of their own for the texts that do not fit in it.
    fn start(&mut self, mut entry: Header, path: &[u8], target: &[u8]) -> io::Result<()> {
        let texts = [
            (kind::LONG_TARGET, &mut entry.target, target),
            (kind::LONG_NAME, &mut entry.name, path),
        ];
        for (kind, field, text) in texts {
            field.iter_mut().zip(text).for_each(|(to, byte)| *to = *byte);
            if text.len() > field.len() {
                let whole = [text, b"\0"].concat();
                self.start(header(kind, None, whole.len() as u64), b"././@LongLink", b"")?;
                self.out.write_all(&whole)?;
                write_zeros(&mut self.out, padding(whole.len() as u64))?;
            }
        }
        self.out.write_all(entry.sealed().as_bytes())
    }

    fn dir(&mut self, dirs: &Dirs, id: DirId) -> io::Result<()> {
        let entry = header(kind::DIRECTORY, dirs.get(id).metadata.as_ref(), 0);
        self.start(entry, &[&member_path(dirs, id, b"")[..], b"/"].concat(), b"")
    }

    fn leaf(&mut self, dirs: &Dirs, leaf: &mut Leaf, context: Context<'_>) -> io::Result<()> {
        let path = member_path(dirs, leaf.dir, &leaf.name);
        let empty = |kind| header(kind, Some(leaf.metadata()), 0);
        if let Some(first) = leaf.first_name() {
            self.start(
                empty(kind::LINK),
                &path,
                &member_path(dirs, first.dir, &first.output_name),
            )?;
            leaf.set_linked();
            return Ok(());
        }
        match &leaf.body {
            Body::File(file) => {
                let stored = stored_ranges(file);
                self.file(leaf, &path, &stored, context)?;
            }
            Body::Symlink { target, .. } => self.start(empty(kind::SYMLINK), &path, target)?,
            Body::Special(metadata) if metadata.file_type() == FileType::Fifo => {
                self.start(empty(kind::FIFO), &path, b"")?;
            }
            Body::Special(_) => {
                leaf.outcome.lacks.add(Property::Special);
                return Ok(());
            }
        }
        leaf.set_written();
        Ok(())
    }

    fn file(
        &mut self,
        leaf: &mut Leaf,
        path: &[u8],
        stored: &[Span],
        context: Context<'_>,
    ) -> io::Result<()> {
        let size = stored.iter().map(|range| range.len()).sum();
        if size == leaf.metadata().len() {
            self.start(header(kind::FILE, Some(leaf.metadata()), size), path, b"")?;
        } else {
            self.start_sparse(leaf.metadata(), path, size, stored)?;
        }
        // A failing disk may answer differently now, and the header must stay true.
        let (mut unwritten, out) = (stored.iter().copied().peekable(), &mut self.out);
        content::copy(leaf, context, &mut |offset, bytes| {
            let piece = Span::inside(u64::MAX, offset, bytes.len() as u64)?;
            while let Some(range) = unwritten.peek_mut().filter(|range| range.start() < piece.end())
            {
                write_zeros(out, range.before(offset).len())?;
                out.write_all(
                    bytes.get(piece.place_of(*range)).ok_or(io::ErrorKind::InvalidData)?,
                )?;
                *range = range.after(piece.end());
                unwritten.next_if(|range| range.is_empty());
            }
            Ok(())
        })?;
        unwritten.try_for_each(|range| write_zeros(out, range.len()))?;
        write_zeros(out, padding(size))
    }

    fn start_sparse(
        &mut self,
        metadata: &Metadata,
        path: &[u8],
        size: u64,
        stored: &[Span],
    ) -> io::Result<()> {
        let len = metadata.len();
        // An empty region marks the end of a file that ends with a hole.
        let end =
            stored.last().is_none_or(|last| last.end() < len).then(|| Span::between(len, len));
        let mut regions = stored.iter().copied().chain(end).peekable();
        let mut fill = |slots: &mut [Region]| {
            for (slot, region) in slots.iter_mut().zip(&mut regions) {
                *slot =
                    Region { offset: Number::new(region.start()), len: Number::new(region.len()) };
            }
            regions.peek().is_some()
        };
        let mut entry = header(kind::SPARSE, Some(metadata), size);
        let mut has_more = fill(&mut entry.gnu.regions);
        entry.gnu.real_size = Number::new(len);
        entry.gnu.has_more_regions = has_more.into();
        self.start(entry, path, b"")?;
        while has_more {
            let mut more = MoreRegions::new_zeroed();
            has_more = fill(&mut more.regions);
            more.has_more_regions = has_more.into();
            self.out.write_all(more.as_bytes())?;
        }
        Ok(())
    }
}

impl<W: Write> Destination for Tar<W> {
    fn write(&mut self, dirs: &mut Dirs, steps: &mut [Step], context: Context<'_>) -> Result<()> {
        let write_step = |step: &mut Step, context: Context<'_>| match step {
            Step::Dir(id) => self.dir(dirs, *id),
            Step::Leaf(leaf) => self.leaf(dirs, leaf, context),
            Step::Damage(_) => Ok(()),
        };
        super::stages::write_in_order(steps, context, write_step).map_err(failed)
    }

    fn finish(&mut self, _: &Dirs, _: &mut dyn FnMut(DirId, Lacks)) -> Result<()> {
        write_zeros(&mut self.out, 1024).and_then(|()| self.out.flush()).map_err(failed)
    }
}
