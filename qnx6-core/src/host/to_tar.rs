//! Writes a tar in GNU's format, which keeps any bytes in names, large numbers and holes.

use std::io::{self, BufWriter, Write};
use std::ops::Range;

use tar::{EntryType, GnuExtSparseHeader, GnuSparseHeader, Header};

use super::output::{Body, DirId, Dirs, Leaf, Notice, Observer, Output, Written, copy_content};
use crate::bytes::{put, to_usize};
use crate::read::write_zeros;
use crate::{Error, ExtentKind, File, FileType, Metadata, Result};

const NAME_FIELD: usize = 100;

pub(super) struct Tar<W: Write> {
    out: BufWriter<W>,
    observer: Observer,
}

fn failed(error: io::Error) -> Error {
    Error::io("cannot write the tar", error)
}

fn header(kind: EntryType, metadata: Option<&Metadata>, size: u64) -> Header {
    let mut header = Header::new_gnu();
    header.set_entry_type(kind);
    header.set_size(size);
    header.set_mode(metadata.map_or(0o755, Metadata::permissions).into());
    header.set_uid(metadata.map_or(0, Metadata::uid).into());
    header.set_gid(metadata.map_or(0, Metadata::gid).into());
    header.set_mtime(metadata.map_or(0, |it| it.modified().0).into());
    if let (Some(gnu), Some(metadata)) = (header.as_gnu_mut(), metadata) {
        gnu.set_atime(metadata.accessed().0.into());
        gnu.set_ctime(metadata.changed().0.into());
    }
    header
}

impl<W: Write> Tar<W> {
    pub fn new(out: W, observer: Observer) -> Self {
        Self { out: BufWriter::with_capacity(128 << 10, out), observer }
    }

    fn pad(&mut self, len: u64) -> io::Result<()> {
        write_zeros(&mut self.out, len.wrapping_neg() % 512)
    }

    fn start(&mut self, mut entry: Header, path: &[u8], link: &[u8]) -> io::Result<()> {
        for (kind, text) in [(EntryType::GNULongLink, link), (EntryType::GNULongName, path)] {
            if text.len() > NAME_FIELD {
                let size = (text.len() as u64).saturating_add(1);
                self.start(header(kind, None, size), b"././@LongLink", b"")?;
                self.out.write_all(&[text, b"\0"].concat())?;
                self.pad(size)?;
            }
        }
        put(&mut entry.as_old_mut().name, 0, path);
        put(&mut entry.as_old_mut().linkname, 0, link);
        entry.set_cksum();
        self.out.write_all(entry.as_bytes())
    }

    fn file(&mut self, leaf: &Leaf, file: &File, path: &[u8]) -> io::Result<Written> {
        let mut stored: Vec<Range<u64>> = Vec::new();
        for extent in file.extents().filter(|extent| extent.kind == ExtentKind::Data) {
            match stored.last_mut() {
                Some(last) if last.end == extent.offset => last.end = extent.range().end,
                _ => stored.push(extent.range()),
            }
        }
        let size = stored.iter().map(|range| range.end.saturating_sub(range.start)).sum();
        if size == file.len() {
            self.start(header(EntryType::Regular, Some(&leaf.metadata), size), path, b"")?;
        } else {
            self.start_sparse(leaf, path, size, &stored)?;
        }
        // A failing disk may answer differently now, and the header must stay true.
        let (mut ranges, out) = (stored.into_iter().peekable(), &mut self.out);
        let written = copy_content(leaf, file, false, &self.observer, &mut |offset, bytes| {
            let end = offset.saturating_add(bytes.len() as u64);
            while let Some(range) = ranges.peek_mut().filter(|range| range.start < end) {
                let (from, to) = (range.start.max(offset).min(range.end), range.end.min(end));
                write_zeros(out, from.saturating_sub(range.start))?;
                let within =
                    to_usize(from.saturating_sub(offset))..to_usize(to.saturating_sub(offset));
                out.write_all(bytes.get(within).unwrap_or_default())?;
                range.start = to;
                ranges.next_if(Range::is_empty);
            }
            Ok(())
        })?;
        ranges.try_for_each(|range| write_zeros(out, range.end.saturating_sub(range.start)))?;
        self.pad(size).map(|()| written)
    }

    fn start_sparse(
        &mut self,
        leaf: &Leaf,
        path: &[u8],
        size: u64,
        stored: &[Range<u64>],
    ) -> io::Result<()> {
        let len = leaf.metadata.len();
        // An empty region marks the end of a file that ends with a hole.
        let end = stored.last().is_none_or(|last| last.end < len).then_some(len..len);
        let mut regions = stored.iter().cloned().chain(end).peekable();
        let mut fill = |slots: &mut [GnuSparseHeader]| {
            for (slot, region) in slots.iter_mut().zip(&mut regions) {
                slot.set_offset(region.start);
                slot.set_length(region.end.saturating_sub(region.start));
            }
            regions.peek().is_some()
        };
        let (mut entry, mut has_more) =
            (header(EntryType::GNUSparse, Some(&leaf.metadata), size), false);
        if let Some(gnu) = entry.as_gnu_mut() {
            has_more = fill(&mut gnu.sparse);
            gnu.set_real_size(len);
            gnu.set_is_extended(has_more);
        }
        self.start(entry, path, b"")?;
        while has_more {
            let mut more = GnuExtSparseHeader::new();
            has_more = fill(more.sparse_mut());
            more.set_is_extended(has_more);
            self.out.write_all(more.as_bytes())?;
        }
        Ok(())
    }
}

impl<W: Write> Output for Tar<W> {
    fn longest_name(&self) -> usize {
        usize::MAX
    }

    fn dir(&mut self, dirs: &Dirs, id: DirId) -> Result<()> {
        let entry =
            header(EntryType::Directory, dirs.get(id).and_then(|dir| dir.metadata.as_ref()), 0);
        self.start(entry, &[&dirs.path(id, b"")[..], b"/"].concat(), b"").map_err(failed)
    }

    fn leaf(&mut self, dirs: &Dirs, leaf: Leaf) -> Result<Option<Written>> {
        let path = dirs.path(leaf.dir, &leaf.name);
        let (kind, link) = match &leaf.body {
            Body::File(file) => return self.file(&leaf, file, &path).map(Some).map_err(failed),
            Body::Symlink(target) => (EntryType::Symlink, target.clone()),
            Body::Link(dir, name) => (EntryType::Link, dirs.path(*dir, name)),
            Body::Special if leaf.metadata.file_type() == FileType::Fifo => {
                (EntryType::Fifo, Vec::new())
            }
            Body::Special => {
                let notice = error!(Unsupported, "a tar cannot hold a socket, so it is left out");
                (self.observer)(Notice::Altered(&notice.at(&leaf.path)));
                return Ok(None);
            }
        };
        self.start(header(kind, Some(&leaf.metadata), 0), &path, &link).map_err(failed)?;
        Ok(Some(Written::default()))
    }

    fn finish(&mut self, _dirs: &Dirs) -> Result<()> {
        write_zeros(&mut self.out, 1024).and_then(|()| self.out.flush()).map_err(failed)
    }
}
