//! Files that a command writes its result to.

use std::fs::{File, OpenOptions, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, Once};

use qnx6_core::Escaped;

use crate::console::{Failure, Result, lock};
use crate::signals::Signals;

/// What a signal must remove.
static UNFINISHED: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

/// Removes the file unless it is kept, on Ctrl-C too, so that half a result cannot pass for a whole one.
#[derive(Debug)]
#[must_use]
pub struct Unfinished(Option<PathBuf>);

impl Unfinished {
    pub fn new(path: Option<&Path>) -> Self {
        static WATCH: Once = Once::new();
        if let Some(path) = path {
            WATCH.call_once(|| {
                Signals::hold(&[]).on_arrival(|| {
                    let paths = lock(&UNFINISHED);
                    paths.iter().for_each(|path| drop(std::fs::remove_file(path)));
                    paths
                });
            });
            lock(&UNFINISHED).push(path.to_owned());
        }
        Self(path.map(Path::to_owned))
    }

    pub fn keep(mut self) {
        let kept = self.0.take();
        lock(&UNFINISHED).retain(|path| Some(path) != kept.as_ref());
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let Some(path) = &self.0 {
            let _ = std::fs::remove_file(path);
        }
    }
}

/// Creates a file. It replaces one only with `force`, and never an image that is open.
pub fn create(path: &Path, image: &Path, force: bool) -> Result<(File, Unfinished)> {
    let failed = |error| Failure::at_host(path, "create it", error);
    let refused = |why: &str| Err(Failure::Failed(format!("{} {why}", Escaped::path(path))));
    if path.as_os_str() == "-" {
        return Err(Failure::Usage("`-` is not a file here; for a pipe, give /dev/stdout".into()));
    }
    match File::create_new(path) {
        Ok(file) => return Ok((locked(file), Unfinished::new(Some(path)))),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
        Err(error) => return Err(failed(error)),
    }
    let old = path.metadata().map_err(failed)?;
    let is_image = image.metadata().is_ok_and(|it| (it.dev(), it.ino()) == (old.dev(), old.ino()));
    // Every segment of an open image holds a lock.
    let is_locked =
        || File::open(path).is_ok_and(|it| matches!(it.try_lock(), Err(TryLockError::WouldBlock)));
    if old.is_dir() {
        return refused("is a folder; give the name of a file");
    } else if is_image || old.file_type().is_block_device() || (old.is_file() && is_locked()) {
        return refused(
            "is an image, a disk or another output, and is never overwritten; give another name",
        );
    } else if old.is_file() && !force {
        return refused("exists already; use --force to replace it, or give another name");
    }
    let file = OpenOptions::new().write(true).truncate(old.is_file()).open(path).map_err(failed)?;
    Ok((locked(file), Unfinished::new(Some(path).filter(|_| old.is_file() && !path.is_symlink()))))
}

/// The lock keeps a second output of the same command off the file.
fn locked(file: File) -> File {
    let _ = file.try_lock();
    file
}
