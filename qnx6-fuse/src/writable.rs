//! Answers the kernel's requests on a writable mount. A node's number is its inode.
//!
//! The kernel checks permissions and keeps locks. Each inode that it knows is held in the editor, so
//! an open file needs no state here, and no number is used again before the kernel forgets it.
//! Writes are answered only once they have their blocks, so a full volume fails the write itself.

use std::ffi::OsStr;
use std::io;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use fuser::{
    AccessFlags, BsdFileFlags, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags,
    Generation, INodeNo, InitFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags,
    ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyOpen,
    ReplyStatfs, ReplyStatx, ReplyWrite, Request, StatxMask, TimeOrNow, WriteFlags,
};
use qnx6_core::write::{Attributes, InodeEditor, New, Times};
use qnx6_core::{InodeNumber, Metadata, Timestamp};

use crate::attributes::{Overrides, check_access, kind_of};
use crate::committer::{Committer, refusal};
use crate::polling::Poller;
use crate::replies::{self, FOREVER, LONGEST_NAME, answer, errno};
use crate::usage::Usage;

const LONGEST_TARGET: usize = 512;
const PERMISSION_BITS: u32 = 0o7777;
const SETGID: u16 = 0o2000;

pub(crate) struct Writable {
    pub committer: Arc<Committer>,
    pub overrides: Overrides,
    pub poller: Arc<Poller>,
    /// What the kernel offered.
    pub capabilities: InitFlags,
}

fn inode_of(node: INodeNo) -> InodeNumber {
    InodeNumber::new(u64::from(node) as u32)
}

fn existing_name(name: &OsStr) -> Result<&[u8], Errno> {
    if name.len() > LONGEST_NAME as usize { Err(Errno::ENAMETOOLONG) } else { Ok(name.as_bytes()) }
}

/// QNX takes only UTF-8.
fn new_name(name: &OsStr) -> Result<&[u8], Errno> {
    existing_name(name).and_then(|bytes| name.to_str().map(|_| bytes).ok_or(Errno::EILSEQ))
}

/// QNX needs `/.boot`.
fn removable_name(dir: INodeNo, name: &OsStr) -> Result<&[u8], Errno> {
    if dir == INodeNo::ROOT && name == ".boot" { Err(Errno::EPERM) } else { existing_name(name) }
}

fn check_linkable(file: &Metadata) -> Result<(), Errno> {
    if file.links() == u16::MAX { Err(Errno::EMLINK) } else { Ok(()) }
}

/// Every byte takes space, so no file can be larger than the volume.
fn check_size(editor: &InodeEditor, size: Option<u64>) -> Result<u64, Errno> {
    let usage = editor.usage();
    size.filter(|&size| size <= usage.blocks() * u64::from(usage.block_size())).ok_or(Errno::EFBIG)
}

/// A time outside 1970 to 2106 becomes the nearest, as Linux does for every filesystem.
fn timestamp(time: TimeOrNow) -> Timestamp {
    let TimeOrNow::SpecificTime(time) = time else { return Timestamp::now() };
    let seconds = time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs());
    Timestamp::new(seconds.try_into().unwrap_or(u32::MAX))
}

impl Writable {
    fn send_entry(&self, entry: Result<FileAttr, Errno>, reply: ReplyEntry) {
        answer!(reply, entry, |attributes| reply.entry(&FOREVER, &attributes, Generation(0)));
        self.poller.await_request();
    }

    fn send_attributes(&self, attributes: Result<FileAttr, Errno>, reply: ReplyAttr) {
        answer!(reply, attributes, |attributes| reply.attr(&FOREVER, &attributes));
        self.poller.await_request();
    }

    fn send_done(&self, result: Result<(), Errno>, reply: ReplyEmpty) {
        answer!(reply, result, |()| reply.ok());
        self.poller.await_request();
    }

    fn describe(&self, editor: &InodeEditor, inode: InodeNumber) -> Result<FileAttr, Errno> {
        let file = editor.metadata(inode).map_err(errno)?;
        let block_size = u64::from(editor.usage().block_size());
        let stored = file.len().checked_next_multiple_of(block_size).ok_or(Errno::EIO)?;
        self.overrides.describe(INodeNo(inode.get().into()), &file, stored)
    }

    fn attributes(&self, node: INodeNo) -> Result<FileAttr, Errno> {
        self.committer.read(|editor| self.describe(editor, inode_of(node)))
    }

    /// Describes an inode that the kernel is about to learn of.
    fn introduce(&self, editor: &mut InodeEditor, inode: InodeNumber) -> Result<FileAttr, Errno> {
        self.describe(editor, inode).inspect(|_| editor.hold(inode))
    }

    fn create_entry(
        &self,
        dir: INodeNo,
        name: &OsStr,
        new: New<'_>,
        mode: u32,
        owner: Owner,
    ) -> Result<FileAttr, Errno> {
        self.committer.change(|editor| {
            let parent = editor.metadata(inode_of(dir)).map_err(errno)?;
            let (mut permissions, mut gid) = ((mode & PERMISSION_BITS) as u16, owner.gid);
            let is_directory = matches!(new, New::Directory);
            if is_directory {
                check_linkable(&parent)?;
            }
            if parent.permissions() & SETGID != 0 {
                gid = parent.gid();
                permissions |= if is_directory { SETGID } else { 0 };
            }
            let attributes =
                Attributes::new().permissions(permissions).owner(Some(owner.uid), Some(gid));
            let file = editor.create(parent.inode(), new_name(name)?, new, attributes);
            self.introduce(editor, file.map_err(refusal)?.inode())
        })
    }

    /// An entry whose inode cannot be read is listed, and any use of it fails.
    fn list(&self, dir: INodeNo, offset: u64, reply: &mut ReplyDirectory) -> Result<(), Errno> {
        let Ok(position) = u32::try_from(offset) else { return Ok(()) };
        self.committer.read(|editor| {
            let mut has_listed = false;
            let listed = editor.read_dir(inode_of(dir), position, |position, name, inode| {
                has_listed = true;
                let kind = editor.metadata(inode).map_err(errno).and_then(|file| kind_of(&file));
                let (node, next) = (INodeNo(inode.get().into()), u64::from(position) + 1);
                let name = OsStr::from_bytes(name);
                let is_full = reply.add(node, next, kind.unwrap_or(FileType::RegularFile), name);
                if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            });
            // The kernel asks again after these entries, and gets the error then.
            if has_listed { Ok(()) } else { listed.map_err(errno) }
        })
    }
}

impl Filesystem for Writable {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.capabilities = config.capabilities();
        // It is only faster, so a refusal changes no answer.
        let _ = config.add_capabilities(InitFlags::FUSE_CACHE_SYMLINKS & self.capabilities);
        Ok(())
    }

    fn lookup(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.committer.read(|editor| {
            let file = editor.lookup(inode_of(dir), existing_name(name)?).map_err(errno)?;
            self.introduce(editor, file.inode())
        });
        self.send_entry(found, reply);
    }

    fn forget(&self, _: &Request, node: INodeNo, count: u64) {
        // This request has no answer. A failure stops all writing, and is reported as that.
        let _ = self.committer.read(|editor| editor.release(inode_of(node), count).map_err(errno));
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.send_attributes(self.attributes(node), reply);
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
        replies::statx(self.attributes(node), reply);
    }

    fn access(&self, _: &Request, node: INodeNo, wanted: AccessFlags, reply: ReplyEmpty) {
        self.send_done(self.attributes(node).and_then(|file| check_access(&file, wanted)), reply);
    }

    fn setattr(
        &self,
        _: &Request,
        node: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let times = accessed.map(timestamp).into_iter().fold(Times::new(), Times::accessed);
        let times = modified.map(timestamp).into_iter().fold(times, Times::modified);
        let permissions = mode.map(|mode| (mode & PERMISSION_BITS) as u16);
        let attributes = Attributes::new().owner(uid, gid).times(times);
        let attributes = permissions.into_iter().fold(attributes, Attributes::permissions);
        let changed = self.committer.change(|editor| {
            let inode = inode_of(node);
            if size.is_some() {
                editor.set_len(inode, check_size(editor, size)?).map_err(refusal)?;
            }
            editor.set_attributes(inode, attributes).map_err(refusal)?;
            self.describe(editor, inode)
        });
        self.send_attributes(changed, reply);
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        let target = self.committer.read(|editor| editor.read_link(inode_of(node)).map_err(errno));
        answer!(reply, target, |target| reply.data(&target));
    }

    /// What is only written need not be copied into the kernel's cache, and cannot be mapped.
    fn create(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        // Before Linux 6.6, which brought this flag, such writes left others' cached pages stale.
        let is_coherent = self.capabilities.contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);
        let caching = match flags & libc::O_ACCMODE {
            libc::O_WRONLY if is_coherent => FopenFlags::FOPEN_DIRECT_IO,
            _ => FopenFlags::FOPEN_KEEP_CACHE,
        };
        answer!(reply, self.create_entry(dir, name, New::File, mode, owner), |attributes| {
            reply.created(&FOREVER, &attributes, Generation(0), FileHandle(0), caching)
        });
        self.poller.await_request();
    }

    fn mknod(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = match mode & libc::S_IFMT {
            libc::S_IFREG => New::File,
            libc::S_IFIFO => New::Fifo,
            _ => return reply.error(Errno::EPERM),
        };
        self.send_entry(self.create_entry(dir, name, new, mode, owner), reply);
    }

    fn mkdir(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.send_entry(self.create_entry(dir, name, New::Directory, mode, owner), reply);
    }

    fn symlink(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let target = target.as_os_str().as_bytes();
        if target.len() > LONGEST_TARGET {
            return reply.error(Errno::ENAMETOOLONG);
        }
        self.send_entry(self.create_entry(dir, name, New::Symlink(target), 0o777, owner), reply);
    }

    fn link(&self, _: &Request, node: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let linked = self.committer.change(|editor| {
            let inode = inode_of(node);
            check_linkable(&editor.metadata(inode).map_err(errno)?)?;
            editor.link(inode, inode_of(dir), new_name(name)?).map_err(refusal)?;
            self.introduce(editor, inode)
        });
        self.send_entry(linked, reply);
    }

    fn unlink(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let remove = |editor: &mut InodeEditor| {
            editor.remove_file(inode_of(dir), existing_name(name)?).map_err(refusal)
        };
        self.send_done(self.committer.change(remove), reply);
    }

    fn rmdir(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let remove = |editor: &mut InodeEditor| {
            editor.remove_dir(inode_of(dir), removable_name(dir, name)?).map_err(refusal)
        };
        self.send_done(self.committer.change(remove), reply);
    }

    fn rename(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        to_dir: INodeNo,
        to_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        // The kernel has made sure already that `RENAME_NOREPLACE` replaces nothing.
        if !RenameFlags::RENAME_NOREPLACE.contains(flags) {
            return reply.error(Errno::EINVAL);
        }
        let renamed = self.committer.change(|editor| {
            let name = removable_name(dir, name)?;
            let to_name = removable_name(to_dir, to_name).and(new_name(to_name))?;
            if dir != to_dir && editor.lookup(inode_of(dir), name).is_ok_and(|file| file.is_dir()) {
                check_linkable(&editor.metadata(inode_of(to_dir)).map_err(errno)?)?;
            }
            editor.rename(inode_of(dir), name, inode_of(to_dir), to_name).map_err(refusal)
        });
        self.send_done(renamed, reply);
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
        replies::data(size, reply, |buf| {
            self.committer.read(|editor| editor.read_at(inode_of(node), buf, offset).map_err(errno))
        });
    }

    fn write(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let written = self.committer.change(|editor| {
            check_size(editor, offset.checked_add(bytes.len() as u64))?;
            editor.write_at(inode_of(node), bytes, offset).map_err(refusal)
        });
        // After a write that bypasses its cache, the kernel sends no `fsync` of its own.
        let is_synchronous = flags.0 & libc::O_DSYNC != 0;
        let written =
            written.and_then(|()| if is_synchronous { self.committer.commit() } else { Ok(()) });
        answer!(reply, written, |()| reply.written(bytes.len() as u32));
        self.poller.await_request();
    }

    fn fallocate(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        // The other modes need holes, or blocks past a file's end.
        if mode != 0 {
            return reply.error(Errno::EOPNOTSUPP);
        }
        let extended = self.committer.change(|editor| {
            let (inode, end) = (inode_of(node), check_size(editor, offset.checked_add(len))?);
            if end > editor.metadata(inode).map_err(errno)?.len() {
                editor.set_len(inode, end).map_err(refusal)?;
            }
            Ok(())
        });
        self.send_done(extended, reply);
    }

    fn readdir(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        answer!(reply, self.list(dir, offset, &mut reply), |()| reply.ok());
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.send_done(self.committer.commit(), reply);
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.send_done(self.committer.commit(), reply);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.send_done(self.committer.commit(), reply);
    }

    /// The kernel does not wait for a FUSE server when it unmounts. Given an absolute path,
    /// umount(8) asks this first, so a commit here makes the image complete before that returns.
    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        // A failure is reported, and must not keep anyone from unmounting.
        let _ = self.committer.commit();
        let usage = self.committer.read(|editor| Ok(Usage::of(&[editor.usage()])));
        answer!(reply, usage, |usage| usage.send(reply));
    }
}
