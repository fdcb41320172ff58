//! Linux, macOS and their kin.

use std::fs::{File, TryLockError};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::signals::{self, Signals};

pub const PERMISSION_ADVICE: &str = "; check its permissions, or use sudo";
/// Whether a user may write `\etc` or `C:/etc` out of habit, or a shell may do so for them.
pub const HAS_WINDOWS_PATHS: bool = false;

pub fn prepare_process() {
    // One handle for each open folder, and one for each segment of a split image. macOS refuses
    // a limit without end.
    let files = getrlimit(Resource::Nofile);
    let current = files.maximum.or(files.current.max(Some(10_240)));
    let _ = setrlimit(Resource::Nofile, Rlimit { current, ..files });
    signals::ignore_file_size_limit();
}

/// Runs `tidy` when the user ends the program, which holds its result to the end.
pub fn on_interruption<T>(tidy: impl Fn() -> T + Send + 'static) {
    Signals::hold(&[]).on_arrival(tidy);
}

pub fn standard_output() -> io::Result<File> {
    io::stdout().as_fd().try_clone_to_owned().map(File::from)
}

/// Whether a path leads to a disk, to the image, or to a file that is locked as every segment of
/// an open image is.
pub fn must_stay(path: &Path, image: &Path) -> bool {
    let Ok(old) = path.metadata() else { return false };
    let image = if image.as_os_str() == "-" { Path::new("/dev/stdin") } else { image };
    let is_image =
        image.metadata().is_ok_and(|image| (image.dev(), image.ino()) == (old.dev(), old.ino()));
    let is_raw_disk = cfg!(target_vendor = "apple")
        && path.canonicalize().is_ok_and(|real| real.to_string_lossy().starts_with("/dev/rdisk"));
    let is_locked = |file: File| matches!(file.try_lock(), Err(TryLockError::WouldBlock));
    is_image
        || old.file_type().is_block_device()
        || is_raw_disk
        || qnx6_core::host::may_be_open(path)
        || (old.is_file() && File::open(path).is_ok_and(is_locked))
}

/// Makes [`must_stay`] true of the file that standard input is redirected from, until the process ends.
pub fn reserve_standard_input() {
    // The lock belongs to the open file, so it outlives this copy of the descriptor.
    if let Ok(file) = io::stdin().as_fd().try_clone_to_owned().map(File::from)
        && file.metadata().is_ok_and(|metadata| metadata.is_file())
    {
        let _ = file.try_lock_shared();
    }
}

/// Makes [`must_stay`] true of an output while it is open, where the filesystem has locks.
pub fn reserve(file: &File) {
    let _ = file.try_lock();
}

/// A path of the host, with `/` between its names.
pub fn slashed(path: &Path) -> Vec<u8> {
    path.as_os_str().as_encoded_bytes().into()
}

/// The path that has these bytes.
#[cfg(feature = "browse")]
pub fn host_path(bytes: Vec<u8>) -> std::path::PathBuf {
    <std::ffi::OsString as std::os::unix::ffi::OsStringExt>::from_vec(bytes).into()
}

/// The top folder, and those in which other drives appear.
#[cfg(feature = "browse")]
pub fn roots() -> Vec<std::path::PathBuf> {
    let roots = ["/", "/media", "/run/media", "/Volumes"].map(std::path::PathBuf::from);
    roots.into_iter().filter(|root| root.is_dir()).collect()
}
