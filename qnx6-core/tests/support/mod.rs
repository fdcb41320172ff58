//! What the library's tests, the command's tests, the fuzz targets and the benchmark share.
#![allow(dead_code)]

pub mod cuts;
pub mod exercise;
pub mod foreign;
pub mod history;
pub mod hostile;
pub mod lived_in;
pub mod model;
pub mod neighbours;
pub mod raw;
pub mod resizing;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use qnx6_core::device::MemoryDevice;
use qnx6_core::write::{Editor, FormatOptions, Transaction};
use qnx6_core::{BlockSize, FileType, Result, Timestamp, Volume, check};

pub const TIME: Timestamp = Timestamp::new(1_700_000_000);
pub const LONG: &str = "a name that is too long for one directory entry";

/// Whether a test can run. What it lacks is an error in CI, and a reason to skip elsewhere.
pub fn have(is_there: bool, what: &str) -> bool {
    assert!(is_there || std::env::var("CI").as_deref() != Ok("true"), "CI needs {what}");
    if !is_there {
        eprintln!("skipped: needs {what}");
    }
    is_there
}

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// One of the reference images, which lie beside the repository.
pub fn shared(name: &str) -> Option<PathBuf> {
    let path = repository().join("../shared/images").join(name);
    have(path.exists(), "../shared/images").then_some(path)
}

/// Bytes that differ from seed to seed and from block to block.
pub fn pattern(seed: u32, len: usize) -> Vec<u8> {
    let words =
        (0..len.div_ceil(8) as u32).flat_map(|index| [seed.to_le_bytes(), index.to_le_bytes()]);
    let mut bytes = words.collect::<Vec<_>>().into_flattened();
    bytes.truncate(len);
    bytes
}

pub fn options(block_size: u32) -> FormatOptions {
    FormatOptions::new().block_size(BlockSize::new(block_size).unwrap()).time(TIME)
}

pub fn formatted(options: &FormatOptions, size: usize) -> Arc<MemoryDevice> {
    let device = Arc::new(MemoryDevice::new(size));
    options.format(device.clone()).unwrap();
    device
}

pub fn commit(
    device: &Arc<MemoryDevice>,
    edit: impl FnOnce(&mut Transaction<'_>) -> Result<()>,
) -> Result<()> {
    let mut editor = Editor::from_device(device.clone()).time(TIME);
    let mut change = editor.transaction()?;
    edit(&mut change)?;
    change.commit()
}

/// A volume of 512-byte blocks with one of everything.
pub fn sample(options: FormatOptions) -> Vec<u8> {
    let device = formatted(&options.inodes(32), 128 << 10);
    commit(&device, |change| {
        change.create_dir_all("/dir/sub")?;
        change.write("/small", pattern(1, 700))?;
        change.write("/big", pattern(2, 20_000))?;
        change.write("/dir/inner", pattern(3, 1500))?;
        change.write("/dir/sub/deep", pattern(4, 10))?;
        change.write(LONG, pattern(5, 600))?;
        change.write(format!("/dir/{LONG} too"), pattern(6, 5))?;
        change.write("/gone", pattern(7, 9000))?;
        change.hard_link("/small", "/dir/hard")?;
        change.symlink("dir/inner", "/link")?;
        change.create_fifo("/fifo")
    })
    .unwrap();
    commit(&device, |change| change.remove_file("/gone")).unwrap();
    device.to_vec()
}

#[derive(Clone, PartialEq, Eq)]
pub struct Entry {
    pub file_type: FileType,
    pub permissions: u16,
    pub owner: (u32, u32),
    pub links: u16,
    /// Of everything but directories.
    pub modified: u32,
    /// A file's bytes or a link's target.
    pub content: Vec<u8>,
}

impl std::fmt::Debug for Entry {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { file_type, permissions, owner, links, modified, content } = self;
        let sum =
            content.iter().fold(0u32, |sum, &byte| sum.wrapping_mul(31).wrapping_add(byte.into()));
        write!(
            f,
            "{file_type} {permissions:o} {owner:?} {links} {modified} {} {sum:x}",
            content.len()
        )
    }
}

pub type Tree = BTreeMap<String, Entry>;

/// Every entry that reads without an error, and how many errors there were.
pub fn readable(volume: &Volume) -> (Tree, usize) {
    let read = |entry: Result<qnx6_core::WalkEntry>| -> Result<(String, Entry)> {
        let entry = entry?;
        let (path, it) = (entry.path(), entry.metadata());
        let content = match it.file_type() {
            FileType::File => volume.read(path)?,
            FileType::Symlink => volume.read_link(path)?,
            _ => Vec::new(),
        };
        let (file_type, permissions, owner, links) =
            (it.file_type(), it.permissions(), (it.uid(), it.gid()), it.links());
        let modified = if it.is_dir() { 0 } else { it.modified().get() };
        Ok((
            String::from_utf8_lossy(path).into(),
            Entry { file_type, permissions, owner, links, modified, content },
        ))
    };
    let Ok(walk) = volume.walk("/") else { return (Tree::new(), 1) };
    let (good, bad): (Vec<_>, Vec<_>) = walk.map(read).partition(Result::is_ok);
    (good.into_iter().flatten().collect(), bad.len())
}

pub fn tree(volume: &Volume) -> Tree {
    let (tree, errors) = readable(volume);
    assert_eq!(errors, 0, "the volume does not read whole");
    tree
}

#[track_caller]
pub fn assert_clean(volume: &Volume) {
    assert_eq!(check::check(volume).unwrap().problems(), []);
}
