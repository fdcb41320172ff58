//! Files that a command writes its result to.
//!
//! One that is not completed and closed without an error is removed, on Ctrl-C too, so that half a
//! result cannot pass for a whole one.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Once};

use qnx6_core::{Escaped, disk, host};

use crate::console::{Failure, Result, lock};
use crate::platform;

/// What a signal must remove.
static UNFINISHED: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

/// Removes a file unless it is kept.
#[derive(Debug, Default)]
#[must_use]
pub struct Unfinished {
    path: Option<PathBuf>,
    /// Held here so that no writer closes it unchecked.
    file: Option<Arc<File>>,
}

impl Unfinished {
    pub fn new(path: Option<&Path>) -> Self {
        static WATCH: Once = Once::new();
        if let Some(path) = path {
            WATCH.call_once(|| {
                platform::on_interruption(|| {
                    let paths = lock(&UNFINISHED);
                    paths.iter().for_each(|path| drop(std::fs::remove_file(path)));
                    paths
                });
            });
            lock(&UNFINISHED).push(path.to_owned());
        }
        Self { path: path.map(Path::to_owned), file: None }
    }

    /// Call it once every buffer is flushed.
    pub fn keep(self) -> Result {
        Self::keep_all([self])
    }

    /// Keeps all of these, or none: a record must not outlive what it describes.
    pub fn keep_all(outputs: impl IntoIterator<Item = Self>) -> Result {
        let mut outputs: Vec<Self> = outputs.into_iter().collect();
        outputs.iter().try_for_each(Self::close)?;
        for kept in outputs.iter_mut().filter_map(|output| output.path.take()) {
            lock(&UNFINISHED).retain(|path| *path != kept);
        }
        Ok(())
    }

    /// The first handle that is closed gets the filesystem's answer, whichever it is.
    fn close(&self) -> Result {
        let Some(file) = &self.file else { return Ok(()) };
        file.try_clone().and_then(host::close).map_err(|error| match &self.path {
            Some(path) => Failure::at_host(path, "write it", error),
            None => error.into(),
        })
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let Some(path) = &self.path {
            let _ = std::fs::remove_file(path);
        }
    }
}

/// Whether [`create`] would refuse. A command with several outputs asks before it replaces any.
pub fn check(path: &Path, image: &Path, force: bool) -> Result {
    let refused = |why: &str| Err(Failure::Failed(format!("{} {why}", Escaped::path(path))));
    if path.as_os_str() == "-" {
        Err(Failure::Usage("`-` is not a file here; for a pipe, give /dev/stdout".into()))
    } else if path.is_dir() {
        refused("is a folder; give the name of a file")
    } else if platform::must_stay(path, image) {
        refused(
            "is an image, a disk or another output, and is never overwritten; give another name",
        )
    } else if path.is_file() && force {
        disk::check_replaceable(path).or_else(|cause| refused(&format!("is not replaced: {cause}")))
    } else if path.is_file() {
        refused("exists already; use --force to replace it, or give another name")
    } else {
        Ok(())
    }
}

/// Creates a file. It replaces one only with `force`, and never an image that is open.
pub fn create(path: &Path, image: &Path, force: bool) -> Result<(Arc<File>, Unfinished)> {
    let failed = |error| Failure::at_host(path, "create it", error);
    check(path, image, force)?;
    let exists = match File::create_new(path) {
        Ok(file) => return Ok(guarded(file, Some(path))),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => error,
        Err(error) => return Err(failed(error)),
    };
    let old = path.metadata().map_err(failed)?;
    if old.is_file() && !force {
        return Err(failed(exists));
    }
    let file = OpenOptions::new().write(true).truncate(old.is_file()).open(path).map_err(failed)?;
    Ok(guarded(file, Some(path).filter(|_| old.is_file() && !path.is_symlink())))
}

fn guarded(file: File, removable: Option<&Path>) -> (Arc<File>, Unfinished) {
    // This keeps a second output of the same command off the file.
    platform::reserve(&file);
    let file = Arc::new(file);
    let mut unfinished = Unfinished::new(removable);
    unfinished.file = Some(Arc::clone(&file));
    (file, unfinished)
}

/// Standard output without its buffering of lines.
pub fn standard_output() -> io::Result<(Arc<File>, Unfinished)> {
    let file = Arc::new(platform::standard_output()?);
    Ok((Arc::clone(&file), Unfinished { path: None, file: Some(file) }))
}

/// Standard output may be a file too, whose filesystem answers only when it is closed.
pub fn close_standard_output() -> Result {
    // One that was never open has lost nothing.
    standard_output().map_or(Ok(()), |(_, unfinished)| unfinished.keep())
}
