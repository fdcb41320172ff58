//! Answers the kernel's requests.
//!
//! Damage is always `EIO`: never a hole, a short file or a shorter listing. Nothing ever changes,
//! so the kernel may cache everything for good, and an open file needs no state.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{
    AccessFlags, Errno, FileAttr, FileHandle, Filesystem, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory, ReplyDirectoryPlus,
    ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, Request, StatxMask,
};
use qnx6_core::{ExtentKind, File};

use crate::ahead::Ahead;
use crate::attributes::check_access;
use crate::namespace::{Namespace, Node};
use crate::replies::{self, FOREVER, LONGEST_NAME, answer, errno};
use crate::usage::Usage;

/// Every listing starts with `.` and `..`.
const DOTS: usize = 2;
/// Stands in a listing, with a number, for entries whose names are lost. Leaving them out would
/// make a damaged directory look whole, and failing the listing would hide the rest.
const DAMAGED_NAME: &str = "qnx6-damaged-entry-";

pub(crate) struct Qnx6 {
    pub names: Namespace,
    pub ahead: Ahead,
    /// What the kernel offered.
    pub capabilities: InitFlags,
}

/// An entry of a directory, which may be listed even though it cannot be read.
struct Named {
    name: Vec<u8>,
    attributes: Result<FileAttr, Errno>,
}

/// An entry as the kernel takes it.
struct Listed<'a> {
    name: &'a OsStr,
    attributes: FileAttr,
    /// How long the attributes hold.
    lifetime: Duration,
    /// The offset from which the listing goes on after this entry.
    next: u64,
}

type Entries<'a> = Box<dyn Iterator<Item = Named> + 'a>;

impl Qnx6 {
    fn find(&self, dir: INodeNo, name: &OsStr) -> Result<FileAttr, Errno> {
        if name.len() > LONGEST_NAME as usize {
            return Err(Errno::ENAMETOOLONG);
        } else if let Some(entries) = self.names.folder(dir) {
            let entry = entries.iter().find(|(own, _)| name == own.as_str());
            return self.names.attributes(entry.ok_or(Errno::ENOENT)?.1);
        }
        let Node { files, inode } = self.names.resolve_checked(dir)?;
        let name = name.as_bytes();
        match files.lookup(inode, name) {
            Ok(child) => self.names.child(dir, name, child),
            Err(_) if name.starts_with(DAMAGED_NAME.as_bytes()) => Err(Errno::EIO),
            Err(error) => Err(errno(error)),
        }
    }

    /// Hands the entries from `offset` on to `add`, until that says that the reply is full.
    fn list(
        &self,
        dir: INodeNo,
        offset: u64,
        mut add: impl FnMut(&Listed<'_>) -> bool,
    ) -> Result<(), Errno> {
        let passed = usize::try_from(offset).map_err(|_| Errno::EINVAL)?;
        let dots_passed = passed.min(DOTS);
        let dots = self.dots(dir).into_iter().skip(dots_passed);
        let entries = if let Some(folder) = self.names.folder(dir) {
            self.folders(folder, passed - dots_passed)
        } else {
            self.entries(dir, passed - dots_passed)?
        };
        for (entry, next) in dots.chain(entries).zip(offset + 1..) {
            let (attributes, lifetime) = match entry.attributes {
                Ok(attributes) => (attributes, FOREVER),
                // The kernel must ask again before any use, and then gets the error.
                Err(_) => (self.names.damaged(next), Duration::ZERO),
            };
            let name = OsStr::from_bytes(&entry.name);
            let is_full = add(&Listed { name, attributes, lifetime, next });
            if is_full {
                break;
            }
            if let Some(position) = (next as usize - 1).checked_sub(DOTS) {
                self.ahead.note_listed(dir, position, &attributes);
            }
        }
        Ok(())
    }

    fn dots(&self, dir: INodeNo) -> [Named; DOTS] {
        let dot =
            |name: &str, node| Named { name: name.into(), attributes: Ok(self.names.dot(node)) };
        [dot(".", dir), dot("..", self.names.parent(dir))]
    }

    fn folders<'a>(&'a self, entries: &'a [(String, INodeNo)], skip: usize) -> Entries<'a> {
        Box::new(entries.iter().skip(skip).map(|(name, node)| Named {
            name: name.clone().into(),
            attributes: self.names.attributes(*node),
        }))
    }

    fn entries(&self, dir: INodeNo, skip: usize) -> Result<Entries<'_>, Errno> {
        let node = self.names.resolve_checked(dir)?;
        self.ahead.note_listing(&node);
        let Node { files, inode } = node;
        let entries = files.read_dir_of(inode).map_err(errno)?.skip(skip).zip(skip..);
        Ok(Box::new(entries.map(move |(entry, position)| match entry {
            Ok(entry) => Named {
                name: entry.file_name().into(),
                attributes: self.names.child(dir, entry.file_name(), entry.inode()),
            },
            Err(_) => Named {
                name: format!("{DAMAGED_NAME}{position}").into(),
                attributes: Err(Errno::EIO),
            },
        })))
    }

    fn file(&self, node: INodeNo) -> Result<File, Errno> {
        let Node { files, inode } = self.names.resolve_checked(node)?;
        files.open_file_of(inode).map_err(errno)
    }

    fn link_target(&self, node: INodeNo) -> Result<Vec<u8>, Errno> {
        let Node { files, inode } = self.names.resolve_checked(node)?;
        files.read_link_of(inode).map_err(errno)
    }

    /// An unreadable range counts as data, so that a copy fails there and does not make a hole.
    fn seek(&self, node: INodeNo, offset: i64, whence: i32) -> Result<i64, Errno> {
        let file = self.file(node)?;
        let len = file.metadata().len();
        let start = match u64::try_from(offset) {
            Ok(start) if start < len => start,
            _ => return Err(Errno::ENXIO),
        };
        let mut extents = file.extents_from(start);
        let found = match whence {
            libc::SEEK_HOLE => {
                // The end of a file counts as a hole.
                let hole = extents.find(|extent| extent.kind() == ExtentKind::Hole);
                hole.map_or(len, |hole| hole.offset())
            }
            libc::SEEK_DATA => {
                let data = extents.find(|extent| extent.kind() != ExtentKind::Hole);
                data.ok_or(Errno::ENXIO)?.offset()
            }
            _ => return Err(Errno::EINVAL),
        };
        // The first extent can begin before the start.
        i64::try_from(found.max(start)).map_err(|_| Errno::ENXIO)
    }

    /// That of a node's volume, or of all volumes for a node that lies in none.
    fn usage(&self, node: INodeNo) -> Usage {
        let volumes = match self.names.resolve(node) {
            Ok(place) => vec![place.files],
            Err(_) => self.names.volumes.iter().map(|named| &named.files).collect(),
        };
        Usage::of(&volumes.into_iter().map(qnx6_core::Files::usage).collect::<Vec<_>>())
    }
}

impl Filesystem for Qnx6 {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.capabilities = config.capabilities();
        let wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_PARALLEL_DIROPS;
        // Each is only faster, so a refusal changes no answer.
        let _ = config.add_capabilities(wanted & self.capabilities);
        Ok(())
    }

    fn lookup(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        answer!(reply, self.find(dir, name), |attributes| {
            reply.entry(&FOREVER, &attributes, Generation(0))
        });
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(reply, self.names.attributes(node), |attributes| {
            reply.attr(&FOREVER, &attributes)
        });
    }

    fn statx(
        &self,
        _: &Request,
        node: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        replies::statx(self.names.attributes(node), reply);
    }

    fn access(&self, _: &Request, node: INodeNo, wanted: AccessFlags, reply: ReplyEmpty) {
        let allowed = self.names.attributes(node).and_then(|file| check_access(&file, wanted));
        answer!(reply, allowed, |()| reply.ok());
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        answer!(reply, self.link_target(node), |target| reply.data(&target));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        replies::open_file(self.capabilities, reply);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        replies::open_directory(self.capabilities, reply);
    }

    fn read(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let file = self.file(node);
        if file.is_ok() {
            self.ahead.note_read(&self.names, node);
        }
        answer!(reply, file, |file| match file.lend(offset, size as usize) {
            Some(bytes) => reply.data(bytes),
            None => replies::data(size, reply, |buf| file.read_at(buf, offset).map_err(errno)),
        });
    }

    fn readdir(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let listed = self.list(dir, offset, |Listed { name, attributes, next, .. }| {
            reply.add(attributes.ino, *next, attributes.kind, name)
        });
        answer!(reply, listed, |()| reply.ok());
    }

    fn readdirplus(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let listed = self.list(dir, offset, |Listed { name, attributes, lifetime, next }| {
            reply.add(attributes.ino, *next, name, lifetime, attributes, Generation(0))
        });
        answer!(reply, listed, |()| reply.ok());
    }

    fn statfs(&self, _: &Request, node: INodeNo, reply: ReplyStatfs) {
        self.usage(node).send(reply);
    }

    fn lseek(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        answer!(reply, self.seek(node, offset, whence), |offset| reply.offset(offset));
    }
}
