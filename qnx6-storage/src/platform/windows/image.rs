//! Opens an image, and reads and writes at offsets.
//!
//! Locks here would bar even this process's other handles, so the sharing mode takes their place:
//! neither a reader nor a writer lets anyone else write.

use std::fs::File;
use std::io;
use std::os::windows::fs::{FileExt, OpenOptionsExt};
use std::path::{Component, Path, Prefix};

use windows_sys::Win32::Foundation::ERROR_SHARING_VIOLATION;
use windows_sys::Win32::Storage::FileSystem::{
    FILE_SHARE_DELETE, FILE_SHARE_READ, FILE_SHARE_WRITE,
};
use windows_sys::Win32::System::Ioctl::{
    FSCTL_SET_SPARSE, IOCTL_DISK_GET_DRIVE_GEOMETRY, IOCTL_DISK_GET_LENGTH_INFO,
};

use super::control::request;
use crate::Result;
use crate::bytes::split_mut;
use crate::platform::{Medium, Purpose};
use crate::span::Span;

/// `\\.\PhysicalDrive1`, `\\.\E:`, `\\?\Volume{…}` or `\\?\GLOBALROOT\Device\HarddiskVolume3`.
fn names_a_drive(path: &Path) -> bool {
    // The kernel's own spelling, which Windows lets through.
    if let Some(rest) = path.to_str().and_then(|path| path.strip_prefix(r"\??\")) {
        return names_a_drive(Path::new(&format!(r"\\?\{rest}")));
    }
    let Some(Component::Prefix(prefix)) = path.components().next() else { return false };
    let names = path.components().filter(|step| matches!(step, Component::Normal(_))).count();
    match prefix.kind() {
        Prefix::DeviceNS(first) | Prefix::Verbatim(first) => {
            names == 0 || (first.eq_ignore_ascii_case("GLOBALROOT") && names <= 2)
        }
        Prefix::VerbatimDisk(_) => names == 0,
        _ => false,
    }
}

pub(super) fn is_sharing_violation(error: &io::Error) -> bool {
    error.raw_os_error() == Some(ERROR_SHARING_VIOLATION.cast_signed())
}

pub fn open_image(path: &Path, purpose: Purpose) -> Result<File> {
    let sharing = match (purpose, names_a_drive(path)) {
        (Purpose::Write | Purpose::Create, true) => {
            return Err(crate::platform::image::drives_are_read_only());
        }
        // Windows itself has every drive open for writing.
        (Purpose::Read, true) | (Purpose::Peek, _) => {
            FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE
        }
        (Purpose::Read | Purpose::Write, false) => FILE_SHARE_READ,
        // A new image that is not completed is removed again.
        (Purpose::Create, false) => FILE_SHARE_READ | FILE_SHARE_DELETE,
    };
    purpose.options().share_mode(sharing).open(path).map_err(|error| {
        if is_sharing_violation(&error) {
            purpose.busy()
        } else if path.is_dir() {
            crate::device::folder_is_no_image()
        } else {
            purpose.failed(error)
        }
    })
}

/// The sharing mode is all that an open image holds.
#[derive(Debug)]
pub struct Locks;

pub fn lock_image(_file: &File, _purpose: Purpose) -> Result<Locks> {
    Ok(Locks)
}

pub fn medium_of(path: &Path, file: &File) -> io::Result<Medium> {
    if names_a_drive(path) {
        let size = request(file, IOCTL_DISK_GET_LENGTH_INFO, &[])?;
        let [.., sector_size]: [u32; 6] = request(file, IOCTL_DISK_GET_DRIVE_GEOMETRY, &[])?;
        return Ok(Medium::Drive { size, sector_size });
    }
    Ok(match winapi_util::file::typ(file)?.is_disk() {
        true if file.metadata()?.is_dir() => Medium::Folder,
        true => Medium::File,
        false => Medium::Stream,
    })
}

pub fn read_exact_at(file: &File, mut buf: &mut [u8], offset: u64) -> io::Result<()> {
    let mut rest = Span::inside(u64::MAX, offset, buf.len() as u64)?;
    while !rest.is_empty() {
        let done = rest.take(file.seek_read(buf, rest.start())? as u64);
        if done.is_empty() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        (_, buf) = split_mut(buf, done.len());
    }
    Ok(())
}

pub fn write_all_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    let all = Span::inside(u64::MAX, offset, bytes.len() as u64)?;
    let mut rest = all;
    while let Some(unwritten @ [_, ..]) = bytes.get(all.place_of(rest)) {
        if rest.take(file.seek_write(unwritten, rest.start())? as u64).is_empty() {
            return Err(io::ErrorKind::WriteZero.into());
        }
    }
    Ok(())
}

pub fn flush(file: &File) -> io::Result<()> {
    file.sync_data()
}

/// Lets the ranges that are never written take no room. Where that fails, they hold zeros.
pub fn allow_holes(file: &File) {
    let _ = request::<()>(file, FSCTL_SET_SPARSE, &[]);
}

/// `None` if the filesystem does not tell.
#[allow(unsafe_code)]
pub fn space_in(folder: &Path) -> Option<crate::platform::Space> {
    use std::os::windows::ffi::OsStrExt;

    use windows_sys::Win32::Storage::FileSystem::GetDiskFreeSpaceExW;

    let name: Vec<u16> = folder.as_os_str().encode_wide().chain([0]).collect();
    let (mut available, mut total) = (0, 0);
    // SAFETY: the name ends with a NUL, both outputs outlive the call, and the third may be null.
    let is_known = unsafe {
        GetDiskFreeSpaceExW(name.as_ptr(), &mut available, &mut total, std::ptr::null_mut()) != 0
    };
    is_known.then_some(crate::platform::Space { total, available })
}

pub fn next_data(_file: &File, offset: u64) -> u64 {
    offset
}

pub fn punch_hole(_file: &File, _offset: u64, _len: u64) -> io::Result<bool> {
    Ok(false)
}

/// A file's path without symbolic links. Some drivers cannot tell it, and then the file itself
/// must be no link.
pub fn real_path(path: &Path) -> io::Result<std::path::PathBuf> {
    path.canonicalize().or_else(|error| match path.symlink_metadata() {
        Ok(found) if !found.is_symlink() => std::path::absolute(path),
        _ => Err(error),
    })
}

/// Whether the host takes two spellings of a name or a path for the same. It is not asked.
pub fn spell_the_same(left: &[u8], right: &[u8]) -> bool {
    let plain = |path: &[u8]| {
        let path = path.strip_prefix(br"\\?\").unwrap_or(path);
        let fold = |&byte: &u8| if byte == b'/' { b'\\' } else { byte.to_ascii_lowercase() };
        path.iter().map(fold).collect::<Vec<u8>>()
    };
    plain(left) == plain(right)
}

/// The regular file that holds a path's bytes. Windows has no loop devices.
pub fn file_behind(path: &Path) -> Option<std::path::PathBuf> {
    path.is_file().then(|| path.to_owned())
}

/// Whether two paths lead to one file, through symbolic or hard links.
pub fn is_same_file(left: &Path, right: &Path) -> bool {
    let identity = |path: &Path| {
        // Asking for no access opens even a file that is not shared.
        let file = File::options().access_mode(0).open(path).ok()?;
        let information = winapi_util::file::information(&file).ok()?;
        Some((information.volume_serial_number(), information.file_index()))
    };
    let is_same_path =
        || real_path(left).is_ok_and(|left| real_path(right).is_ok_and(|right| left == right));
    // Some network filesystems give every file the index 0.
    match (identity(left), identity(right)) {
        (Some(left), Some(right)) if left.1 != 0 => left == right,
        _ => is_same_path(),
    }
}

/// Windows is not asked to read ahead.
pub fn prefetch(_file: &File, _offset: u64, _len: u64) {}
