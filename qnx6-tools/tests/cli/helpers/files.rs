//! Makes, damages and compares single files.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use crate::harness::Scratch;
use crate::support::repository;

pub const SECTOR: usize = 512;
pub const MIB: u64 = 1 << 20;

impl Scratch {
    /// Overwrites bytes in place.
    #[track_caller]
    pub fn patch(&self, name: &str, offset: usize, bytes: &[u8]) {
        let mut file = File::options().write(true).open(self.path(name)).unwrap();
        file.seek(SeekFrom::Start(offset as u64)).unwrap();
        file.write_all(bytes).unwrap();
    }

    /// Fills `count` sectors with zeros.
    #[track_caller]
    pub fn wipe(&self, name: &str, first_sector: usize, count: usize) {
        self.patch(name, first_sector * SECTOR, &vec![0; count * SECTOR]);
    }

    /// Cuts a file or pads it with zeros. One that is missing is created.
    #[track_caller]
    pub fn resize(&self, name: &str, size: u64) {
        let file = File::options().write(true).create(true).truncate(false).open(self.path(name));
        file.unwrap().set_len(size).unwrap();
    }

    #[track_caller]
    pub fn create_dir(&self, name: &str) {
        fs::create_dir_all(self.path(name)).unwrap();
    }

    #[track_caller]
    pub fn remove(&self, name: &str) {
        fs::remove_file(self.path(name)).unwrap();
    }

    #[track_caller]
    pub fn metadata(&self, name: &str) -> fs::Metadata {
        self.path(name).symlink_metadata().unwrap()
    }

    #[track_caller]
    pub fn text(&self, name: &str) -> String {
        String::from_utf8(self.read(name)).unwrap()
    }

    #[track_caller]
    pub fn json(&self, name: &str) -> serde_json::Value {
        serde_json::from_slice(&self.read(name)).unwrap()
    }

    /// The names in a folder, sorted.
    #[track_caller]
    pub fn names(&self, folder: &str) -> Vec<String> {
        names_in(&self.path(folder))
    }

    #[track_caller]
    pub fn assert_same_bytes(&self, left: &str, right: &str) {
        assert!(self.read(left) == self.read(right), "{left} and {right} differ");
    }

    #[cfg(unix)]
    #[track_caller]
    pub fn symlink(&self, target: &str, name: &str) {
        std::os::unix::fs::symlink(target, self.path(name)).unwrap();
    }

    #[cfg(unix)]
    #[track_caller]
    pub fn chmod(&self, name: &str, mode: u32) {
        use std::os::unix::fs::PermissionsExt;
        fs::set_permissions(self.path(name), fs::Permissions::from_mode(mode)).unwrap();
    }
}

/// The names in a folder, sorted.
#[track_caller]
pub fn names_in(folder: &Path) -> Vec<String> {
    let entries = folder.read_dir().unwrap();
    let mut names: Vec<String> =
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

/// One number a line: text in which no two blocks are alike.
pub fn numbered_lines(numbers: impl IntoIterator<Item = usize>) -> String {
    numbers.into_iter().map(|number| format!("{number}\n")).collect()
}

pub fn sha256(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A path as one word of a command's arguments.
pub fn quoted(path: &Path) -> String {
    shlex::try_quote(path.to_str().unwrap()).unwrap().into()
}

/// The path of a reference image or tar. It is there if `has("shared")`.
pub fn reference(name: &str) -> PathBuf {
    repository().join("../shared/images").join(name)
}

/// The names of the QNX6 reference images that start so. There is at least one.
#[track_caller]
pub fn reference_images(prefix: &str) -> Vec<String> {
    let mut names = names_in(&reference(""));
    names.retain(|name| {
        name.starts_with(prefix) && name.ends_with(".img") && !name.contains("qnx4")
    });
    assert!(!names.is_empty(), "no reference image starts with {prefix}");
    names
}
