//! Reads a tar, plain or gzipped, into a volume.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use tar::EntryType;

use super::Notice;
use super::attributes::{self, Attributes};
use super::source::Counted;
use crate::disk::container;
use crate::read::path;
use crate::write::namespace::{New, check_target};
use crate::write::{Demand, Transaction, check_name};
use crate::{Error, ErrorKind, Escaped, Result};

const UNPACKERS: [(&str, &str); 4] =
    [("xz", "xz -dk"), ("bzip2", "bzip2 -dk"), ("zstd", "zstd -d"), ("zip", "unzip")];

enum Kind {
    File(u64),
    Directory,
    Symlink(Vec<u8>),
    Link(Vec<u8>),
    Fifo,
    Device,
}

struct Member {
    /// From the volume's root, starting with `/`.
    path: Vec<u8>,
    kind: Kind,
    attributes: Attributes,
}

/// Keeps the last bytes read, to tell a tar that ends from one that was cut between two members.
struct Tail<R> {
    source: R,
    zeros: usize,
}

impl<R: Read> Read for Tail<R> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let len = self.source.read(buf)?;
        let zeros = buf.iter().take(len).rev().take(1024).take_while(|&&byte| byte == 0).count();
        self.zeros = if zeros == len { self.zeros.saturating_add(len) } else { zeros };
        Ok(len)
    }
}

fn each_member(
    tar: &Path,
    visit: &mut dyn FnMut(Member, &mut dyn Read) -> Result<()>,
) -> Result<()> {
    let failed = |error: io::Error| {
        // The tar crate quotes the archive's own bytes in its errors.
        let (tar, cause) = (Escaped::path(tar), error.to_string());
        error!(InvalidInput, "{tar}: not a whole tar, plain or gzipped: {}", Escaped::new(&cause))
    };
    let file = std::fs::File::open(tar).map_err(|error| Error::at_host(tar, "read it", error))?;
    let mut file = BufReader::with_capacity(128 << 10, file);
    let start = file.fill_buf().map_err(failed)?;
    let packer = container::recognise(&start.to_vec()).map(|(name, _)| name);
    if let Some((_, tool)) = UNPACKERS.iter().find(|it| Some(it.0) == packer) {
        fail!(
            Unsupported,
            "{}: only a plain or gzipped tar is read; unpack it with `{tool}`",
            Escaped::path(tar)
        );
    }
    let source: Box<dyn Read> = if start.starts_with(b"\x1f\x8b") {
        Box::new(flate2::bufread::MultiGzDecoder::new(file))
    } else {
        Box::new(file)
    };
    let mut archive = tar::Archive::new(Tail { source, zeros: 0 });
    for entry in archive.entries().map_err(failed)? {
        let mut entry = entry.map_err(failed)?;
        if entry.header().entry_type() != EntryType::XGlobalHeader {
            let name = entry.path_bytes().into_owned();
            let member = describe(&mut entry)
                .map_err(failed)?
                .map_err(|it| it.within(Escaped::new(&name)))?;
            let path = member.path.clone();
            visit(member, &mut entry).map_err(|error| error.at(&path))?;
        }
    }
    // Reading to the end also verifies gzip's checksum.
    let mut rest = archive.into_inner();
    let mut buf = [0; 4096];
    while let len @ 1.. = rest.read(&mut buf).map_err(failed)? {
        if buf.iter().take(len).any(|&byte| byte != 0) {
            return Err(failed(io::Error::other("more follows its end; join tars with `tar -A`")));
        }
    }
    if rest.zeros < 1024 {
        return Err(failed(io::Error::other("its end is missing")));
    }
    Ok(())
}

fn describe<R: Read>(entry: &mut tar::Entry<'_, R>) -> io::Result<Result<Member>> {
    let header = entry.header();
    let modified = header.mtime()?.cast_signed();
    let accessed = header
        .as_gnu()
        .and_then(|gnu| gnu.atime().ok())
        .filter(|&time| time != 0)
        .map(u64::cast_signed);
    let mut attributes = Attributes {
        mode: header.mode()?,
        uid: header.uid()?,
        gid: header.gid()?,
        modified,
        accessed,
    };
    for extension in entry.pax_extensions()?.into_iter().flatten() {
        let extension = extension?;
        let seconds =
            extension.value().ok().and_then(|value| value.split('.').next()?.parse().ok());
        match extension.key_bytes() {
            b"mtime" => attributes.modified = seconds.unwrap_or(attributes.modified),
            b"atime" => attributes.accessed = seconds,
            key if key.starts_with(b"GNU.sparse.") => {
                return Ok(Err(error!(
                    Unsupported,
                    "it is sparse in the pax way; make the tar with --format=gnu"
                )));
            }
            _ => {}
        }
    }
    let (name, link) = (entry.path_bytes(), entry.link_name_bytes().unwrap_or_default());
    let kind = match entry.header().entry_type() {
        EntryType::Regular if name.ends_with(b"/") => Ok(Kind::Directory),
        EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => {
            Ok(Kind::File(entry.size()))
        }
        EntryType::Directory => Ok(Kind::Directory),
        EntryType::Symlink => check_target(&link).map(|()| Kind::Symlink(link.into_owned())),
        EntryType::Link => clean(&link).map(Kind::Link),
        EntryType::Fifo => Ok(Kind::Fifo),
        EntryType::Char | EntryType::Block => Ok(Kind::Device),
        other => Err(error!(Unsupported, "its type {:#04x} is not known", other.as_byte())),
    };
    Ok(kind.and_then(|kind| Ok(Member { path: clean(&name)?, kind, attributes })))
}

fn clean(name: &[u8]) -> Result<Vec<u8>> {
    let mut names = name.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
    names.try_fold(b"/".to_vec(), |dir, name| check_name(name).map(|()| path::join(&dir, name)))
}

/// Counts a tar, and refuses what QNX would.
pub(super) fn survey(tar: &Path, demand: &mut Demand) -> Result<()> {
    // The entries of each directory, by its path with a final slash. The root has `.boot`.
    let mut dirs: HashMap<Vec<u8>, u64> = HashMap::from([(b"/".to_vec(), 1)]);
    each_member(tar, &mut |member, _| {
        let mut is_new = true;
        match &member.kind {
            Kind::File(len) => demand.add_file(*len),
            Kind::Symlink(target) => demand.add_file(target.len() as u64),
            Kind::Fifo => demand.add_file(0),
            Kind::Directory => {
                let key = path::join(&member.path, b"");
                is_new = !dirs.contains_key(&key);
                dirs.entry(key).or_default();
            }
            Kind::Link(_) | Kind::Device => {}
        }
        let mut path = member.path.as_slice();
        while is_new && path != b"/" {
            let (dir, name) = path::split(path);
            demand.add_name(name);
            is_new = !dirs.contains_key(dir);
            dirs.entry(dir.to_vec()).and_modify(|it| *it = it.saturating_add(1)).or_insert(1);
            path = dir;
        }
        Ok(())
    })?;
    dirs.into_values().for_each(|entries| demand.add_dir(entries));
    Ok(())
}

pub(super) fn fill(
    change: &mut Transaction<'_>,
    tar: &Path,
    observer: &dyn Fn(Notice<'_>),
) -> Result<()> {
    // A directory gets its times last, because each entry in it changes them.
    let mut dirs = BTreeMap::new();
    each_member(tar, &mut |Member { path, kind, attributes }, content| {
        let new = match &kind {
            Kind::Directory => {
                change.create_dir_all(&path)?;
                dirs.insert(change.metadata(&path)?.number, (path, attributes));
                return Ok(());
            }
            Kind::Device => {
                attributes::left_out(&path, observer);
                return Ok(());
            }
            Kind::Link(first) if *first == path => return Ok(()),
            Kind::File(_) | Kind::Link(_) => New::File,
            Kind::Symlink(target) => New::Symlink(target),
            Kind::Fifo => New::Fifo,
        };
        // As in tar itself, a later member replaces an earlier one.
        match change.symlink_metadata(&path) {
            Ok(_) => change.remove_file(&path)?,
            Err(error) if error.kind() == ErrorKind::NotFound => {
                change.create_dir_all(path::split(&path).0)?
            }
            Err(error) => return Err(error),
        }
        if let Kind::Link(first) = &kind {
            return change.hard_link(first, &path);
        }
        change.apply(&path, |change| {
            let place = change.place(&path)?;
            let number = change.create_in(place.dir, place.name, new)?;
            if let Kind::File(len) = kind {
                let mut source = Counted { source: content, observer };
                change.edit_inode(number, |change, inode| {
                    change.rewrite(inode, 0, 0, len, &mut source)
                })?;
            }
            attributes.apply(change, number, &path, observer)
        })
    })?;
    dirs.into_iter().try_for_each(|(number, (path, attributes))| {
        change.apply(&path, |change| attributes.apply(change, number, &path, observer))
    })
}
