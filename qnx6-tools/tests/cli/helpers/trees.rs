//! The sample tree, and comparisons of trees that name the first path that differs.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::fs::{self, File, Metadata};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use super::files::{numbered_lines, sha256};
use crate::harness::Scratch;

pub const LONG_NAME: &str = "a name that is too long for one entry, für März";
/// 2040-01-01, which a signed 32-bit time cannot hold.
const AFTER_2038: Duration = Duration::from_secs(2_208_988_800);

impl Scratch {
    /// A scratch folder with one of everything in `tree`: `big`, `dir/small` and its second name
    /// `hard`, a long name, `dir/sub` and `empty`; and on Unix `link` and `fifo`.
    pub fn with_tree() -> Self {
        let scratch = Self::new();
        scratch.create_dir("tree/dir/sub");
        scratch.create_dir("tree/empty");
        scratch.write("tree/big", &numbered_lines(1..=300_000));
        scratch.write("tree/dir/small", "small\n");
        scratch.write(format!("tree/dir/{LONG_NAME}"), "long\n");
        fs::hard_link(scratch.path("tree/dir/small"), scratch.path("tree/hard")).unwrap();
        #[cfg(unix)]
        {
            scratch.symlink("dir/small", "tree/link");
            scratch.witness("mkfifo tree/fifo");
            scratch.chmod("tree/dir/sub", 0o750);
        }
        let big = File::options().write(true).open(scratch.path("tree/big")).unwrap();
        big.set_modified(UNIX_EPOCH + AFTER_2038).unwrap();
        scratch
    }

    /// As [`Self::with_tree`], with a volume made from the tree as `v.img`.
    pub fn with_tree_volume() -> Self {
        let scratch = Self::with_tree();
        scratch.qnx6("mkfs -q -d tree v.img");
        scratch
    }

    /// Everything below a folder, by its path from there. Links are not followed.
    #[track_caller]
    pub fn walk(&self, folder: &str) -> BTreeMap<PathBuf, Metadata> {
        let top = self.path(folder);
        let mut found = BTreeMap::new();
        let mut pending = vec![PathBuf::new()];
        while let Some(parent) = pending.pop() {
            for entry in top.join(&parent).read_dir().unwrap() {
                let entry = entry.unwrap();
                let path = parent.join(entry.file_name());
                let metadata = entry.metadata().unwrap();
                if metadata.is_dir() {
                    pending.push(path.clone());
                }
                found.insert(path, metadata);
            }
        }
        found
    }

    /// Names, types, bytes, targets, modes, link counts and times must agree. Only the entry of
    /// the top `.boot` is left out.
    #[track_caller]
    pub fn assert_same_tree(&self, left: &str, right: &str) {
        let describe = |folder: &str| {
            let mut entries = self.walk(folder);
            entries.remove(Path::new(".boot"));
            self.describe(folder, entries, Entry::of)
        };
        assert_same_entries(&describe(left), &describe(right), &format!("{left} and {right}"));
    }

    /// Names, types, bytes and targets must agree, outside every `.boot`.
    #[track_caller]
    pub fn assert_same_contents(&self, left: &str, right: &str) {
        let describe = |folder: &str| {
            let mut entries = self.walk(folder);
            entries.retain(|path, _| path.iter().all(|name| name != ".boot"));
            self.describe(folder, entries, Content::of)
        };
        assert_same_entries(&describe(left), &describe(right), &format!("{left} and {right}"));
    }

    fn describe<T>(
        &self,
        folder: &str,
        entries: BTreeMap<PathBuf, Metadata>,
        describe: fn(&Path, &Metadata) -> T,
    ) -> BTreeMap<PathBuf, T> {
        let described = entries.into_iter().map(|(path, metadata)| {
            let description = describe(&self.path(folder).join(&path), &metadata);
            (path, description)
        });
        described.collect()
    }
}

#[derive(Debug, PartialEq)]
enum Content {
    Directory,
    File { sha256: String },
    Symlink { target: PathBuf },
    Special(fs::FileType),
}

impl Content {
    fn of(path: &Path, metadata: &Metadata) -> Self {
        if metadata.is_dir() {
            Self::Directory
        } else if metadata.is_file() {
            Self::File { sha256: sha256(&fs::read(path).unwrap()) }
        } else if metadata.is_symlink() {
            Self::Symlink { target: path.read_link().unwrap() }
        } else {
            Self::Special(metadata.file_type())
        }
    }
}

#[derive(Debug, PartialEq)]
struct Entry {
    content: Content,
    modified_seconds: u64,
    #[cfg(unix)]
    mode: String,
    #[cfg(unix)]
    links: u64,
}

impl Entry {
    fn of(path: &Path, metadata: &Metadata) -> Self {
        #[cfg(unix)]
        use std::os::unix::fs::MetadataExt;
        let modified = metadata.modified().unwrap().duration_since(UNIX_EPOCH).unwrap();
        Self {
            content: Content::of(path, metadata),
            modified_seconds: modified.as_secs(),
            #[cfg(unix)]
            mode: format!("{:o}", metadata.mode()),
            #[cfg(unix)]
            links: metadata.nlink(),
        }
    }
}

#[track_caller]
fn assert_same_entries<T: Debug + PartialEq>(
    left: &BTreeMap<PathBuf, T>,
    right: &BTreeMap<PathBuf, T>,
    folders: &str,
) {
    for path in left.keys().chain(right.keys()) {
        assert_eq!(left.get(path), right.get(path), "{} in {folders}", path.display());
    }
}
