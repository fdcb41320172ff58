//! Finds the other names of an image's bytes: partitions, whole disks, loop devices and their files.
//!
//! Linux describes them in `/sys`. Other systems have no such folder, and so no aliases.

use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::span::Span;

/// Loop devices can be stacked, but not in a circle. This bounds the walk all the same.
const MOST_LAYERS: usize = 16;

/// A file or a block device, whatever its path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Node {
    File { device: u64, inode: u64 },
    Device(u64),
}

impl Node {
    pub fn of(metadata: &Metadata) -> Self {
        if metadata.file_type().is_block_device() {
            Self::Device(metadata.rdev())
        } else {
            Self::File { device: metadata.dev(), inode: metadata.ino() }
        }
    }

    /// Whether the kernel refuses writes to this block device. It still lets it be opened for them.
    pub fn is_read_only(self) -> bool {
        self.description().is_some_and(|folder| number(&folder, "ro") == Some(1))
    }

    fn description(self) -> Option<PathBuf> {
        let Self::Device(number) = self else { return None };
        #[cfg(target_os = "linux")]
        let (major, minor) = (rustix::fs::major(number), rustix::fs::minor(number));
        #[cfg(target_os = "linux")]
        return fs::canonicalize(format!("/sys/dev/block/{major}:{minor}")).ok();
        #[cfg(not(target_os = "linux"))]
        {
            let _ = number;
            None
        }
    }
}

/// How an alias stands to the image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Relation {
    /// The image is a part of it: its whole disk, or the file behind its loop device.
    Below,
    /// A partition of the image, or of a loop device that is an alias too.
    Partition,
    /// Another device that shows some of the bytes, and that could be mounted.
    Device,
}

#[derive(Debug)]
pub(super) struct Alias {
    pub path: PathBuf,
    pub node: Node,
    pub relation: Relation,
}

/// A partition or a loop device, and the range of another node that it shows.
struct View {
    path: PathBuf,
    node: Node,
    base_path: PathBuf,
    base: Node,
    bytes: Span,
    is_partition: bool,
}

fn number(folder: &Path, name: &str) -> Option<u64> {
    fs::read_to_string(folder.join(name)).ok()?.trim().parse().ok()
}

/// `/sys` counts in units of 512 bytes, whatever the size of a sector.
fn bytes(folder: &Path, name: &str) -> Option<u64> {
    number(folder, name)?.checked_mul(512)
}

/// The path and the number of the device that a folder of `/sys` describes.
#[cfg(target_os = "linux")]
fn device(folder: &Path) -> Option<(PathBuf, Node)> {
    let numbers = fs::read_to_string(folder.join("dev")).ok()?;
    let (major, minor) = numbers.trim().split_once(':')?;
    let node = Node::Device(rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?));
    Some((Path::new("/dev").join(folder.file_name()?.to_str()?.replace('!', "/")), node))
}

#[cfg(not(target_os = "linux"))]
fn device(_folder: &Path) -> Option<(PathBuf, Node)> {
    None
}

impl View {
    fn partition(folder: &Path) -> Option<Self> {
        let bytes = Span::new(bytes(folder, "start")?, bytes(folder, "size")?)?;
        let ((path, node), (base_path, base)) = (device(folder)?, device(folder.parent()?)?);
        Some(Self { path, node, base_path, base, bytes, is_partition: true })
    }

    /// `None` unless it is attached, to a file that still has its name.
    fn loop_device(folder: &Path) -> Option<Self> {
        let backing = fs::read(folder.join("loop/backing_file")).ok()?;
        let base_path = PathBuf::from(OsStr::from_bytes(backing.strip_suffix(b"\n")?));
        let base = Node::of(&base_path.metadata().ok()?);
        let bytes = Span::new(number(folder, "loop/offset")?, bytes(folder, "size")?)?;
        let (path, node) = device(folder)?;
        Some(Self { path, node, base_path, base, bytes, is_partition: false })
    }
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// Whether a block device is a partition.
pub(super) fn is_partition(node: Node) -> bool {
    node.description().is_some_and(|folder| folder.join("partition").exists())
}

/// Every other node that shares bytes with the image. Each comes before what it is a part of.
pub(super) fn of(image: Node) -> Vec<Alias> {
    let mut below = Vec::new();
    let (mut bottom, mut ours) = (image, Span::between(0, u64::MAX));
    while below.len() < MOST_LAYERS
        && let Some(folder) = bottom.description()
        && let Some(view) = View::partition(&folder).or_else(|| View::loop_device(&folder))
    {
        (bottom, ours) = (view.base, view.bytes.part(ours));
        below.push(Alias { path: view.base_path, node: view.base, relation: Relation::Below });
    }
    let is_below = |node| below.iter().any(|alias: &Alias| alias.node == node);

    let mut aliases = Vec::new();
    let mut layer = vec![(bottom, Span::between(0, u64::MAX))];
    for _ in 0..MOST_LAYERS {
        for (base, place) in std::mem::take(&mut layer) {
            for view in views_of(base).filter(|view| place.part(view.bytes).overlaps(ours)) {
                layer.push((view.node, place.part(view.bytes)));
                let relation = if view.is_partition && !is_below(base) {
                    Relation::Partition
                } else {
                    Relation::Device
                };
                if view.node != image && !is_below(view.node) {
                    aliases.push(Alias { path: view.path, node: view.node, relation });
                }
            }
        }
    }
    aliases.reverse();
    aliases.extend(below);
    aliases
}

/// The partitions of a node, and the loop devices that are attached to it.
fn views_of(base: Node) -> impl Iterator<Item = View> {
    let inner = base.description().into_iter().flat_map(|folder| entries(&folder));
    let loops = entries(Path::new("/sys/block")).filter_map(|folder| View::loop_device(&folder));
    inner
        .filter_map(|folder| View::partition(&folder))
        .chain(loops)
        .filter(move |view| view.base == base)
}
