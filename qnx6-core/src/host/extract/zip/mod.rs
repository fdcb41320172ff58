//! Writes a zip from front to back, so that it can go down a pipe.
//!
//! A zip has no holes and no hard links, so both are spelled out, within limits. No name in it
//! leads out of the folder in which it is unpacked, on Windows either.

mod records;
mod reuse;

use std::collections::HashSet;
use std::io::{self, BufWriter, Seek, Write};

use flate2::{Compress, Compression, FlushCompress, Status};
use tempfile::SpooledTempFile;

use self::records::{Member, Method};
use self::reuse::{Stream, Streams};
use super::batch::{Body, Context, Destination, Lacks, Leaf, Step};
use super::content;
use super::contested::Contested;
use super::dirs::{DirId, Dirs};
use super::names::{Candidates, looks_generated};
use crate::Property;
use crate::fs::write_zeros;
use crate::span::Span;
use crate::{Error, Metadata, Result};

const BUFFER: usize = 128 << 10;
/// A longer central directory waits in a temporary file.
const DIRECTORY_IN_MEMORY: usize = 8 << 20;
const LEVEL: Compression = Compression::new(2);

pub(super) struct Zip<W: Write> {
    out: Packer<W>,
    directory: BufWriter<SpooledTempFile>,
    count: u64,
    /// The names that look like substitutes, so that none is given twice.
    marked: HashSet<(DirId, Box<[u8]>)>,
    /// The directories that some filesystem would merge with a sibling.
    contested_dirs: Vec<DirId>,
}

/// The output. What is written to it is deflated, and [`Self::put`] passes that by.
struct Packer<W: Write> {
    out: BufWriter<W>,
    position: u64,
    deflater: Compress,
    packed: Vec<u8>,
    crc: crc32fast::Hasher,
    streams: Streams,
}

impl<W: Write> Packer<W> {
    fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.position = self.position.saturating_add(bytes.len() as u64);
        self.out.write_all(bytes)
    }

    fn deflate(&mut self, bytes: &[u8], flush: FlushCompress) -> io::Result<Status> {
        self.packed.clear();
        let status = self.deflater.compress_vec(bytes, &mut self.packed, flush)?;
        self.position = self.position.saturating_add(self.packed.len() as u64);
        self.streams.append(&self.packed);
        self.out.write_all(&self.packed).map(|()| status)
    }

    /// Gives an entry the content that was deflated for another name of its file.
    fn repeat(&mut self, stream: Stream, entry: &mut Member<'_>) -> io::Result<()> {
        self.streams.copy(stream, &mut self.out)?;
        self.position = self.position.saturating_add(stream.len);
        (entry.crc, entry.packed_len) = (stream.crc, stream.len);
        self.put(&entry.descriptor())
    }

    /// Fills a hole.
    fn zeros_up_to(&mut self, offset: u64) -> io::Result<()> {
        let hole = Span::between(self.deflater.total_in(), offset);
        write_zeros(self, hole.len())
    }

    /// Ends an entry's content, and notes its sizes.
    fn end(&mut self, entry: &mut Member<'_>) -> io::Result<()> {
        self.zeros_up_to(entry.len)?;
        while self.deflate(b"", FlushCompress::Finish)? != Status::StreamEnd {}
        entry.crc = std::mem::take(&mut self.crc).finalize();
        entry.packed_len = self.deflater.total_out();
        self.deflater.reset();
        self.put(&entry.descriptor())
    }
}

impl<W: Write> Write for Packer<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.crc.update(bytes);
        let all = Span::inside(u64::MAX, self.deflater.total_in(), bytes.len() as u64)?;
        while let Some(rest @ [_, ..]) =
            bytes.get(all.place_of(all.after(self.deflater.total_in())))
        {
            self.deflate(rest, FlushCompress::None)?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

fn failed(error: io::Error) -> Error {
    Error::io("cannot write the zip", error)
}

/// Windows reads a backslash as a slash, and a letter with a colon as a drive.
fn leads_elsewhere(dir: DirId, name: &[u8]) -> bool {
    let has_drive = dir == Dirs::TOP && name.get(1) == Some(&b':');
    has_drive || name.contains(&b'\\') || name.trim_ascii_end() == b".."
}

/// A reader decodes a whole path either as UTF-8 or in a code page. So a name that is not UTF-8
/// would be unpacked into a second, differently spelled copy of a folder such as `é`.
fn respells_its_folder(dirs: &Dirs, dir: DirId, name: &[u8]) -> bool {
    str::from_utf8(name).is_err()
        && str::from_utf8(&dirs.output_path(dir, b"")).is_ok_and(|folder| !folder.is_ascii())
}

impl<W: Write> Zip<W> {
    pub fn new(out: W) -> Self {
        let out = Packer {
            out: BufWriter::with_capacity(BUFFER, out),
            position: 0,
            deflater: Compress::new(LEVEL, false),
            packed: Vec::with_capacity(BUFFER),
            crc: crc32fast::Hasher::new(),
            streams: Streams::new(),
        };
        let directory = BufWriter::new(SpooledTempFile::new(DIRECTORY_IN_MEMORY));
        Self { out, directory, count: 0, marked: HashSet::new(), contested_dirs: Vec::new() }
    }

    fn substitute(
        &mut self,
        dirs: &Dirs,
        dir: DirId,
        name: &[u8],
    ) -> io::Result<Option<Box<[u8]>>> {
        let mut candidates = Candidates::new(name);
        loop {
            let current = candidates.current();
            let has_another =
                if leads_elsewhere(dir, current) || respells_its_folder(dirs, dir, current) {
                    candidates.after_refusal()
                } else if looks_generated(current) && !self.marked.insert((dir, current.into())) {
                    candidates.after_clash()
                } else {
                    return Ok(candidates.into_substitute());
                };
            if !has_another {
                return Err(io::ErrorKind::InvalidFilename.into());
            }
        }
    }

    /// `None` if the path is too long for a zip.
    fn entry<'a>(&self, path: &'a [u8], metadata: Option<&'a Metadata>) -> Option<Member<'a>> {
        let Ok(path_len) = path.len().try_into() else { return None };
        let (method, offset) = (Method::Stored, self.out.position);
        Some(Member { path, path_len, metadata, method, offset, len: 0, packed_len: 0, crc: 0 })
    }

    fn stored(&mut self, entry: Member<'_>, content: &[u8]) -> io::Result<()> {
        let (len, crc) = (content.len() as u64, crc32fast::hash(content));
        let entry = Member { len, packed_len: len, crc, ..entry };
        self.out.put(&entry.local_header())?;
        self.out.put(content)?;
        self.list(&entry)
    }

    fn deflated(
        &mut self,
        entry: Member<'_>,
        leaf: &mut Leaf,
        context: Context<'_>,
    ) -> io::Result<()> {
        let mut entry = Member { method: Method::Deflated, len: leaf.metadata().len(), ..entry };
        self.out.put(&entry.local_header())?;
        let kept = leaf.links.as_ref().and_then(|links| self.out.streams.of(links));
        if let Some((stream, first)) = kept.zip(leaf.first_name()) {
            self.out.repeat(stream, &mut entry)?;
            leaf.outcome.sha256 = first.sha256;
            if let Some(losses) = &first.losses {
                leaf.outcome.rare().losses = Some(losses.clone());
            }
            return self.list(&entry);
        }
        if leaf.links.is_some() {
            self.out.streams.begin();
        }
        content::copy(leaf, context, &mut |offset, bytes| {
            self.out.zeros_up_to(offset)?;
            self.out.write_all(bytes)
        })?;
        self.out.end(&mut entry)?;
        if let Some(links) = &leaf.links {
            self.out.streams.finish(links, entry.crc);
        }
        self.list(&entry)
    }

    fn list(&mut self, entry: &Member<'_>) -> io::Result<()> {
        self.count = self.count.saturating_add(1);
        self.directory.write_all(&entry.central_header())
    }

    fn dir(&mut self, dirs: &mut Dirs, id: DirId) -> io::Result<()> {
        let dir = dirs.get(id);
        dirs.get_mut(id).substitute = self.substitute(dirs, dir.parent, &dir.name)?;
        let path = [&dirs.output_path(id, b"")[..], b"/"].concat();
        dirs.get_mut(id).is_left_out = u16::try_from(path.len()).is_err();
        let entry = self.entry(&path, dirs.get(id).metadata.as_ref());
        entry.map_or(Ok(()), |entry| self.stored(entry, b""))
    }

    fn leaf(&mut self, dirs: &Dirs, leaf: &mut Leaf, context: Context<'_>) -> io::Result<()> {
        let substitute = self.substitute(dirs, leaf.dir, &leaf.name)?;
        leaf.set_substitute(substitute);
        let (path, metadata) = (dirs.output_path(leaf.dir, leaf.output_name()), *leaf.metadata());
        let Some(entry) = self.entry(&path, Some(&metadata)) else {
            leaf.outcome.rare().refusal = Some(super::report::path_too_long());
            return Ok(());
        };
        if !leaf.may_copy(context) {
            return Ok(());
        }
        match &leaf.body {
            Body::File(_) => self.deflated(entry, leaf, context)?,
            Body::Symlink { target, .. } => self.stored(entry, target)?,
            Body::Special(_) => {
                leaf.outcome.lacks.add(Property::Special);
                return Ok(());
            }
        }
        if leaf.first_name().is_some() {
            leaf.outcome.lacks.add(Property::HardLink);
        }
        leaf.set_written();
        Ok(())
    }

    fn end(&mut self) -> io::Result<()> {
        self.directory.flush()?;
        self.directory.rewind()?;
        let len = io::copy(self.directory.get_mut(), &mut self.out.out)?;
        let directory = Span::inside(u64::MAX, self.out.position, len)?;
        self.out.put(&records::ending(self.count, directory))?;
        self.out.flush()
    }
}

impl<W: Write> Destination for Zip<W> {
    fn spells_out_holes(&self) -> bool {
        true
    }

    fn write(&mut self, dirs: &mut Dirs, steps: &mut [Step], context: Context<'_>) -> Result<()> {
        let contested = Contested::among(dirs, steps);
        let write_step = |step: &mut Step, context: Context<'_>| match step {
            Step::Dir(Dirs::TOP) | Step::Damage(_) => Ok(()),
            Step::Dir(id) => {
                let dir = dirs.get(*id);
                if contested.includes(dir.parent, &dir.name) {
                    self.contested_dirs.push(*id);
                }
                self.dir(dirs, *id)
            }
            Step::Leaf(leaf) => {
                if contested.includes(leaf.dir, &leaf.name) {
                    leaf.outcome.lacks.add(Property::DistinctName);
                }
                self.leaf(dirs, leaf, context)
            }
        };
        super::stages::write_in_order(steps, context, write_step).map_err(failed)
    }

    fn finish(&mut self, _: &Dirs, lacking: &mut dyn FnMut(DirId, Lacks)) -> Result<()> {
        let mut lacks = Lacks::default();
        lacks.add(Property::DistinctName);
        self.contested_dirs.iter().for_each(|&dir| lacking(dir, lacks));
        self.end().map_err(failed)
    }
}
