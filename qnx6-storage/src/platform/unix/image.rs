//! Opens an image, and reads and writes at offsets.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::OFlags;
use rustix::io::Errno;

use super::aliases::{self, Node, Relation};
use crate::Result;
use crate::platform::{Medium, Purpose};

pub fn open_image(path: &Path, purpose: Purpose) -> Result<File> {
    if purpose.writes() && path.metadata().is_ok_and(|found| Node::of(&found).is_read_only()) {
        fail!(Io, "cannot open it for writing: the device is read-only");
    }
    let flags = match path.metadata().map(|metadata| metadata.file_type()) {
        // Opening a FIFO would wait for a writer. A drive must not be opened that way, because
        // it would then open without a medium.
        Ok(kind) if kind.is_fifo() => OFlags::NONBLOCK,
        #[cfg(target_vendor = "apple")]
        Ok(kind) if purpose.writes() && (kind.is_block_device() || kind.is_char_device()) => {
            return Err(crate::platform::image::drives_are_read_only());
        }
        Ok(kind) if kind.is_block_device() && purpose == Purpose::Write => OFlags::EXCL,
        // Opening says what is wrong with the path.
        Ok(_) | Err(_) => OFlags::empty(),
    };
    let opened = purpose.options().custom_flags(flags.bits().cast_signed()).open(path);
    opened.map_err(|error| match Errno::from_io_error(&error) {
        Some(Errno::BUSY) => Purpose::Write.busy(),
        _ => purpose.failed(error),
    })
}

pub fn medium_of(_path: &Path, file: &File) -> io::Result<Medium> {
    Ok(match file.metadata()?.file_type() {
        kind if kind.is_file() => Medium::File,
        kind if kind.is_dir() => Medium::Folder,
        #[cfg(target_vendor = "apple")]
        kind if kind.is_block_device() || kind.is_char_device() => super::apple::drive(file)?,
        kind if kind.is_block_device() => Medium::BlockDevice { sector_size: sector_size(file)? },
        _ => Medium::Stream,
    })
}

#[cfg(target_os = "linux")]
fn sector_size(device: &File) -> io::Result<Option<u32>> {
    Ok(Some(rustix::fs::ioctl_blksszget(device)?))
}

#[cfg(not(target_os = "linux"))]
fn sector_size(_device: &File) -> io::Result<Option<u32>> {
    Ok(None)
}

pub fn read_exact_at(file: &File, buf: &mut [u8], offset: u64) -> io::Result<()> {
    file.read_exact_at(buf, offset)
}

pub fn write_all_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    file.write_all_at(bytes, offset)
}

/// On macOS a plain `fsync` leaves the bytes in the drive's cache. But SMB, WebDAV and others have
/// nothing stronger, and each says so with an error of its own.
pub fn flush(file: &File) -> io::Result<()> {
    #[cfg(target_vendor = "apple")]
    return Ok(match rustix::fs::fcntl_fullfsync(file) {
        Err(Errno::NOTSUP | Errno::OPNOTSUPP | Errno::NOTTY | Errno::INVAL) => {
            rustix::fs::fsync(file)
        }
        flushed => flushed,
    }?);
    #[cfg(not(target_vendor = "apple"))]
    file.sync_data()
}

/// Lets the ranges that are never written take no room. Here they never do.
pub fn allow_holes(_file: &File) {}

/// The first offset from `offset` on that is not in a hole.
#[cfg(target_os = "linux")]
pub fn next_data(file: &File, offset: u64) -> u64 {
    match rustix::fs::seek(file, rustix::fs::SeekFrom::Data(offset)) {
        Ok(found) => found,
        // Only a hole follows. Ask for the size again, in case the file has shrunk.
        Err(Errno::NXIO) => file.metadata().map_or(offset, |metadata| metadata.len().max(offset)),
        Err(_) => offset,
    }
}

#[cfg(not(target_os = "linux"))]
pub fn next_data(_file: &File, offset: u64) -> u64 {
    offset
}

/// Returns whether the range is a hole now.
#[cfg(target_os = "linux")]
pub fn punch_hole(file: &File, offset: u64, len: u64) -> io::Result<bool> {
    use rustix::fs::FallocateFlags;
    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    match rustix::fs::fallocate(file, flags, offset, len) {
        // A block device takes only whole sectors.
        Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) => Ok(false),
        punched => Ok(punched.map(|()| true)?),
    }
}

#[cfg(not(target_os = "linux"))]
pub fn punch_hole(_file: &File, _offset: u64, _len: u64) -> io::Result<bool> {
    Ok(false)
}

/// A file's path without symbolic links.
pub fn real_path(path: &Path) -> io::Result<std::path::PathBuf> {
    path.canonicalize()
}

/// The regular file that holds a path's bytes: the file itself, or the one behind a loop device or
/// a partition of one.
pub fn file_behind(path: &Path) -> Option<std::path::PathBuf> {
    let metadata = path.metadata().ok()?;
    if metadata.is_file() {
        return Some(path.to_owned());
    }
    let aliases = aliases::of(Node::of(&metadata)).into_iter();
    let mut below = aliases.filter(|alias| alias.relation == Relation::Below);
    below.find(|alias| matches!(alias.node, Node::File { .. })).map(|alias| alias.path)
}

/// Whether two paths lead to one file, through symbolic or hard links.
pub fn is_same_file(left: &Path, right: &Path) -> bool {
    let node = |path: &Path| path.metadata().map(|metadata| Node::of(&metadata)).ok();
    node(left).is_some_and(|left| node(right) == Some(left))
}

/// Whether the host takes two spellings of a name or a path for the same. It is not asked.
pub fn spell_the_same(left: &[u8], right: &[u8]) -> bool {
    left == right
}

/// `None` if the filesystem does not tell.
pub fn space_in(folder: &Path) -> Option<crate::platform::Space> {
    let stated = rustix::fs::statvfs(folder).ok()?;
    let [total, available] =
        [stated.f_blocks, stated.f_bavail].map(|blocks| blocks.saturating_mul(stated.f_frsize));
    Some(crate::platform::Space { total, available })
}

/// Asks the system to start reading a range into its cache. A refusal costs only time.
#[cfg(target_os = "linux")]
pub fn prefetch(file: &File, offset: u64, len: u64) {
    if let Some(len) = std::num::NonZeroU64::new(len) {
        let _ = rustix::fs::fadvise(file, offset, Some(len), rustix::fs::Advice::WillNeed);
    }
}

/// Only Linux is asked to read ahead.
#[cfg(not(target_os = "linux"))]
pub fn prefetch(_file: &File, _offset: u64, _len: u64) {}
