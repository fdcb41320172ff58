//! Recognises the files that this process has open. Those of an image are known by their numbers.
//!
//! On FUSE, each spelling of a name that ignores case has an inode number and locks of its own. So
//! there a file counts as open if an open one has its size and its times.

use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;

#[derive(Debug, PartialEq, Eq)]
struct Looks {
    device: u64,
    len: u64,
    times: [i64; 4],
}

impl Looks {
    fn of(file: &Metadata) -> Self {
        let times = [file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()];
        Self { device: file.dev(), len: file.len(), times }
    }
}

#[derive(Debug)]
pub struct OpenFiles {
    looks: Vec<Looks>,
}

impl OpenFiles {
    /// Without `/proc` there are none, and only numbers and locks tell.
    pub fn now() -> Self {
        let handles = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
        let files = handles.flat_map(|handle| handle.path().metadata()).filter(Metadata::is_file);
        Self { looks: files.map(|file| Looks::of(&file)).collect() }
    }

    pub fn may_include(&self, file: &File) -> bool {
        file.metadata().is_ok_and(|found| {
            super::lock::is_open_image(&found)
                || (self.looks.contains(&Looks::of(&found)) && is_on_fuse(file))
        })
    }
}

#[cfg(target_os = "linux")]
fn is_on_fuse(file: &File) -> bool {
    rustix::fs::fstatfs(file).is_ok_and(|filesystem| filesystem.f_type == 0x6573_5546)
}

#[cfg(not(target_os = "linux"))]
fn is_on_fuse(_file: &File) -> bool {
    false
}
