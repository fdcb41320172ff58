//! Answers the kernel. Nothing ever changes, so it may cache everything for good.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{
    Errno, FileAttr, FileHandle, FileType as Kind, Filesystem, FopenFlags, Generation, INodeNo,
    InitFlags, KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, Request,
    StatxAttr, StatxMask,
};
use qnx6_core::{ExtentKind, File};

use crate::namespace::{Namespace, errno};

const FOREVER: Duration = Duration::from_secs(365 * 86400);
const LONGEST_NAME: u32 = 510;
/// Stands in a listing, with a number, for entries whose names are lost. Leaving them out would
/// make a damaged directory look whole, and failing the listing would hide the rest.
const DAMAGED_NAME: &str = "qnx6-damaged-entry-";

pub(crate) struct Qnx6 {
    pub names: Namespace,
    /// What the kernel offered.
    pub capabilities: InitFlags,
}

/// Takes an entry's offset, name, attributes and how long those hold, and says whether it is full.
type AddEntry<'a> = dyn FnMut(u64, &OsStr, &FileAttr, &Duration) -> bool + 'a;

impl Qnx6 {
    fn find(&self, dir: INodeNo, name: &OsStr) -> Result<FileAttr, Errno> {
        if self.names.is_folder_of_volumes(dir) {
            let index = self.names.volumes.iter().position(|(folder, _)| name == folder.as_str());
            return self.names.attributes(Namespace::volume_root(index.ok_or(Errno::ENOENT)?));
        }
        let (volume, inode) = self.names.resolve_checked(dir)?;
        let name = name.as_bytes();
        match volume.lookup(inode, name).map_err(errno) {
            Ok(child) => self.names.child(dir, name, child),
            Err(_) if name.starts_with(DAMAGED_NAME.as_bytes()) => Err(Errno::EIO),
            Err(error) => Err(error),
        }
    }

    fn list(&self, dir: INodeNo, offset: u64, add: &mut AddEntry<'_>) -> Result<(), Errno> {
        let skip = usize::try_from(offset.saturating_sub(2)).map_err(|_| Errno::EINVAL)?;
        let entries: Box<dyn Iterator<Item = (Vec<u8>, Result<FileAttr, Errno>)>> =
            if self.names.is_folder_of_volumes(dir) {
                let folders = self.names.volumes.iter().enumerate().skip(skip);
                Box::new(folders.map(|(index, (name, _))| {
                    (name.clone().into(), self.names.attributes(Namespace::volume_root(index)))
                }))
            } else {
                let (volume, inode) = self.names.resolve_checked(dir)?;
                let entries = volume.read_dir_of(inode).map_err(errno)?.skip(skip).zip(skip..);
                Box::new(entries.map(|(entry, position)| match entry {
                    Ok(entry) => (
                        entry.file_name().into(),
                        self.names.child(dir, entry.file_name(), entry.inode()),
                    ),
                    Err(_) => (format!("{DAMAGED_NAME}{position}").into(), Err(Errno::EIO)),
                }))
            };
        let dot = |name: &str, ino| {
            (name.into(), Ok(FileAttr { ino, kind: Kind::Directory, ..self.names.damaged(0) }))
        };
        let dots = [dot(".", dir), dot("..", self.names.parent(dir))]
            .into_iter()
            .skip(offset.min(2) as usize);
        for ((name, attributes), next) in dots.chain(entries).zip(offset + 1..) {
            let (attributes, ttl) = attributes
                .map_or_else(|_| (self.names.damaged(next), Duration::ZERO), |it| (it, FOREVER));
            if add(next, OsStr::from_bytes(&name), &attributes, &ttl) {
                break;
            }
        }
        Ok(())
    }

    fn file(&self, node: INodeNo) -> Result<File, Errno> {
        let (volume, inode) = self.names.resolve_checked(node)?;
        volume.open_file_of(inode).map_err(errno)
    }

    /// An unreadable range counts as data, so that a copy fails there and does not make a hole.
    fn seek(&self, node: INodeNo, offset: i64, whence: i32) -> Result<i64, Errno> {
        let file = self.file(node)?;
        let len = file.metadata().len();
        let offset =
            u64::try_from(offset).ok().filter(|&offset| offset < len).ok_or(Errno::ENXIO)?;
        let wants_hole = match whence {
            libc::SEEK_HOLE => true,
            libc::SEEK_DATA => false,
            _ => return Err(Errno::EINVAL),
        };
        let found =
            file.extents_from(offset).find(|it| (it.kind() == ExtentKind::Hole) == wants_hole);
        let found = found.map(|extent| extent.offset().max(offset)).or(wants_hole.then_some(len));
        found.and_then(|offset| offset.try_into().ok()).ok_or(Errno::ENXIO)
    }

    /// Says that opening needs no request, if the kernel can do without.
    fn open_without_state(&self, capability: InitFlags, flags: FopenFlags, reply: ReplyOpen) {
        if self.capabilities.contains(capability) {
            reply.error(Errno::ENOSYS);
        } else {
            reply.opened(FileHandle(0), flags);
        }
    }
}

/// Sends a result, or its error.
macro_rules! answer {
    ($reply:ident, $result:expr, |$value:pat_param| $send:expr) => {
        match $result {
            Ok($value) => $send,
            Err(error) => $reply.error(error),
        }
    };
}

impl Filesystem for Qnx6 {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.capabilities = config.capabilities();
        let wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_PARALLEL_DIROPS;
        // Each is only faster.
        let _ = config.add_capabilities(wanted & self.capabilities);
        Ok(())
    }

    fn lookup(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        answer!(reply, self.find(dir, name), |it| reply.entry(&FOREVER, &it, Generation(0)));
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(reply, self.names.attributes(node), |it| reply.attr(&FOREVER, &it));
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
        answer!(reply, self.names.attributes(node), |it| {
            reply.statx(&FOREVER, &StatxAttr { btime: Some(it.crtime), ..it.into() })
        });
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        let target = self
            .names
            .resolve_checked(node)
            .and_then(|(volume, inode)| volume.read_link_of(inode).map_err(errno));
        answer!(reply, target, |target| reply.data(&target));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.open_without_state(
            InitFlags::FUSE_NO_OPEN_SUPPORT,
            FopenFlags::FOPEN_KEEP_CACHE,
            reply,
        );
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.open_without_state(InitFlags::FUSE_NO_OPENDIR_SUPPORT, FopenFlags::empty(), reply);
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
        thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        let size = size as usize;
        answer!(reply, self.file(node), |file| match file.lend(offset, size) {
            Some(bytes) => reply.data(bytes),
            None => BUFFER.with_borrow_mut(|buffer| {
                buffer.resize(buffer.len().max(size), 0);
                let read = file.read_at(&mut buffer[..size], offset).map_err(errno);
                answer!(reply, read, |len| reply.data(&buffer[..len]));
            }),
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
        let listed =
            self.list(dir, offset, &mut |next, name, it, _| reply.add(it.ino, next, it.kind, name));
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
        let listed = self.list(dir, offset, &mut |next, name, it, ttl| {
            reply.add(it.ino, next, name, ttl, it, Generation(0))
        });
        answer!(reply, listed, |()| reply.ok());
    }

    fn statfs(&self, _: &Request, node: INodeNo, reply: ReplyStatfs) {
        let volumes = match self.names.resolve(node) {
            Ok((volume, _)) => vec![volume],
            Err(_) => self.names.volumes.iter().map(|(_, volume)| volume).collect(),
        };
        let unit = volumes.iter().map(|volume| volume.block_size().get()).min().unwrap_or(512);
        let mut sums = [0u64; 5];
        for superblock in volumes.iter().map(|volume| volume.superblock()) {
            let scale = u64::from(superblock.block_size() / unit);
            let blocks = u64::from(superblock.blocks()) * scale;
            let free = blocks.min(u64::from(superblock.free_blocks()) * scale);
            let available =
                free.saturating_sub(blocks * u64::from(superblock.reserved_percent()) / 100);
            let counts = [
                blocks,
                free,
                available,
                superblock.inodes().into(),
                superblock.free_inodes().into(),
            ];
            sums.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count);
        }
        let [blocks, free, available, inodes, free_inodes] = sums;
        reply.statfs(blocks, free, available, inodes, free_inodes, unit, LONGEST_NAME, unit);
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
