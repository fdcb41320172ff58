//! A folder of the host as a filesystem, so that it can be compared with one in an image.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::attributes::{Apply, nearest};
use super::host_file::{Child, HostFile, children};
use crate::bytes::split_mut;
use crate::device::Device;
use crate::format::Inode;
use crate::fs::catalog::{Catalog, Content, Directory, Piece};
use crate::span::{Span, past_the_end};
use crate::{Escaped, FileType, Files, InodeNumber, Kind, Result, platform};

/// The content of all files and links, one after another.
#[derive(Default)]
struct Joined {
    parts: Vec<(Span, Part)>,
}

enum Part {
    File(PathBuf),
    Target(Vec<u8>),
}

impl Joined {
    fn append(&mut self, len: u64, part: Part) -> Result<Content> {
        let address = self.size();
        let span =
            Span::new(address, len).ok_or_else(|| error!(LimitExceeded, "it is too large"))?;
        self.parts.push((span, part));
        Ok(Content::Stored(vec![Piece { bytes: Span::between(0, len), address }], None))
    }
}

impl Device for Joined {
    fn size(&self) -> u64 {
        self.parts.last().map_or(0, |(span, _)| span.end())
    }

    fn read_exact_at(&self, mut buf: &mut [u8], offset: u64) -> io::Result<()> {
        let mut rest = Span::inside(self.size(), offset, buf.len() as u64)?;
        while !rest.is_empty() {
            let index = self.parts.partition_point(|(span, _)| span.end() <= rest.start());
            let (span, part) = self.parts.get(index).ok_or_else(past_the_end)?;
            let (wanted, piece) = (rest.intersection(*span), buf);
            let (piece, after) = split_mut(piece, wanted.len());
            match part {
                Part::Target(bytes) => wanted.copy(piece, *span, bytes),
                Part::File(path) => std::fs::File::open(path)
                    .and_then(|file| {
                        platform::read_exact_at(&file, piece, span.offset_of(wanted.start()))
                    })
                    .map_err(|error| {
                        io::Error::new(error.kind(), format!("{}: {error}", Escaped::path(path)))
                    })?,
            }
            (buf, rest) = (after, rest.after(wanted.end()));
        }
        Ok(())
    }
}

fn record_of(entry: &HostFile, len: u64) -> Result<Inode> {
    let attributes = entry.attributes()?;
    let mode =
        entry.file_type().unwrap_or(FileType::Socket).with_permissions(attributes.permissions());
    let mut record = Inode::new(mode, 1, nearest(attributes.modified));
    record.root.size = len;
    record.uid = attributes.uid.try_into().unwrap_or(u32::MAX);
    record.gid = attributes.gid.try_into().unwrap_or(u32::MAX);
    Ok(record)
}

/// Lists a folder and all below it. Files are read only when their content is asked for.
///
/// # Errors
///
/// Fails if a folder cannot be listed, or has more than [`CATALOG_FILES`](crate::limits::CATALOG_FILES).
pub fn folder_files(path: impl AsRef<Path>) -> Result<Files> {
    let top = HostFile::new(path.as_ref().to_owned(), path.as_ref().metadata())?;
    let (mut joined, no_content) = (Joined::default(), || Content::Stored(Vec::new(), None));
    let mut catalog = Catalog::new(Kind::Folder, Arc::new(Joined::default()));
    catalog.is_unpacked = true;
    catalog.add(record_of(&top, 0)?, no_content())?;
    let mut pending = vec![(InodeNumber::ROOT, top.path)];
    while let Some((dir, path)) = pending.pop() {
        let mut entries = Directory::default();
        for Child { name, entry } in children(&path)? {
            let part = match entry.file_type() {
                Some(FileType::File) => {
                    Some((entry.metadata.len(), Part::File(entry.path.clone())))
                }
                Some(FileType::Symlink) => {
                    let target = entry.link_target()?;
                    Some((target.len() as u64, Part::Target(target)))
                }
                _ => None,
            };
            let record = record_of(&entry, part.as_ref().map_or(0, |(len, _)| *len))?;
            let content = part.map(|(len, part)| joined.append(len, part)).transpose()?;
            let inode = catalog.add(record, content.unwrap_or_else(no_content))?;
            entries.add(&name, inode);
            pending.extend(record.is_dir().then_some((inode, entry.path)));
        }
        catalog.set_entries(dir, entries);
    }
    catalog.set_device(Arc::new(joined));
    Ok(catalog.into_files())
}
