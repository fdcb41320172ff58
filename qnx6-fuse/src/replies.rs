//! What the read-only and the writable mount answer alike.

use std::cell::RefCell;
use std::time::Duration;

use fuser::{
    Errno, FileAttr, FileHandle, FopenFlags, InitFlags, ReplyData, ReplyOpen, ReplyStatx, StatxAttr,
};
use qnx6_core::{Error, ErrorKind};

/// Every change passes through the kernel, so what it has cached stays true.
pub(crate) const FOREVER: Duration = Duration::from_secs(365 * 86400);
pub(crate) const LONGEST_NAME: u32 = 510;

/// Sends a result, or its error.
macro_rules! answer {
    ($reply:ident, $result:expr, |$value:pat_param| $send:expr) => {
        match $result {
            Ok($value) => $send,
            Err(error) => $reply.error(error),
        }
    };
}
pub(crate) use answer;

pub(crate) fn errno(error: Error) -> Errno {
    match error.kind() {
        ErrorKind::NotFound => Errno::ENOENT,
        ErrorKind::AlreadyExists => Errno::EEXIST,
        ErrorKind::NotADirectory => Errno::ENOTDIR,
        ErrorKind::IsADirectory => Errno::EISDIR,
        ErrorKind::DirectoryNotEmpty => Errno::ENOTEMPTY,
        ErrorKind::InvalidInput => Errno::EINVAL,
        ErrorKind::NoSpace => Errno::ENOSPC,
        _ => Errno::EIO,
    }
}

pub(crate) fn statx(attributes: Result<FileAttr, Errno>, reply: ReplyStatx) {
    answer!(reply, attributes, |attributes| {
        let btime = Some(attributes.crtime);
        reply.statx(&FOREVER, &StatxAttr { btime, ..attributes.into() })
    });
}

/// Says that opening needs no request, if the kernel can do without.
pub(crate) fn open_file(offered: InitFlags, reply: ReplyOpen) {
    open(offered.contains(InitFlags::FUSE_NO_OPEN_SUPPORT), FopenFlags::FOPEN_KEEP_CACHE, reply);
}

/// As [`open_file`], for a directory.
pub(crate) fn open_directory(offered: InitFlags, reply: ReplyOpen) {
    open(offered.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT), FopenFlags::empty(), reply);
}

fn open(can_do_without: bool, flags: FopenFlags, reply: ReplyOpen) {
    if can_do_without { reply.error(Errno::ENOSYS) } else { reply.opened(FileHandle(0), flags) }
}

/// Sends what `read` puts into this thread's buffer.
pub(crate) fn data(
    size: u32,
    reply: ReplyData,
    read: impl FnOnce(&mut [u8]) -> Result<usize, Errno>,
) {
    thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
    BUFFER.with_borrow_mut(|buffer| {
        let size = size as usize;
        buffer.resize(buffer.len().max(size), 0);
        answer!(reply, read(&mut buffer[..size]), |len| reply.data(&buffer[..len]));
    });
}
