//! Volumes that are files of another volume.
//!
//! A change to a file moves its blocks and leaves the old ones behind, so such a volume is read
//! through the outer one's pointers. Only one whose file is in one piece is read in place.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use super::region::{DiskBytes, Region};
use super::resolve::Resolved;
use super::search::Search;
use super::sweep::Sweep;
use crate::count::Budget;
use crate::device::Device;
use crate::format::Owner;
use crate::span::Span;
use crate::{Extent, ExtentKind, File, InodeNumber, OpenOptions, Volume, inspect};

struct FileBytes {
    file: File,
}

impl Device for FileBytes {
    fn size(&self) -> u64 {
        self.file.metadata().len()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        Span::inside(self.size(), offset, buf.len() as u64)?;
        self.file.read_at(buf, offset)?;
        Ok(())
    }
}

/// Searches each live file that holds one of these offsets of the image. A nested volume that is
/// not found this way, for whatever reason, keeps its warning.
pub(super) fn in_files(
    disk_bytes: &DiskBytes,
    outer: &Region,
    offsets: &BTreeSet<u64>,
) -> Vec<Region> {
    let mut found = Vec::new();
    let opened = OpenOptions::new().mmi(disk_bytes.only_mmi).from_device(outer.device(disk_bytes));
    let Ok(volume) = opened else { return found };
    let mut owners = owners(&volume, offsets);
    // Files with holes or shared blocks could add up to far more than the image holds.
    let mut bytes = Budget::new(volume.capacity());
    for entry in volume.walk("/").into_iter().flatten().flatten() {
        if owners.remove(&entry.metadata().inode())
            && bytes.spend(entry.metadata().len())
            && let Ok(file) = volume.open_file_of(entry.metadata().inode())
        {
            let name = |inner| Region {
                inside: Some(outer.offset),
                file: Some(entry.path().into()),
                ..inner
            };
            found.extend(volumes_in(disk_bytes, &file).into_iter().map(name));
        }
        if owners.is_empty() || found.len() >= crate::limits::PARTITIONS {
            break;
        }
    }
    found
}

/// The inodes whose content lies at these offsets.
fn owners(volume: &Volume, offsets: &BTreeSet<u64>) -> BTreeSet<InodeNumber> {
    let mut owners = BTreeSet::new();
    let offset_of = |block| inspect::block_offset(volume, crate::BlockNumber::new(block));
    // Damage only leaves offsets without an owner.
    let _damage = inspect::visit_trees(volume, &mut |owner, node| {
        if let (Owner::Inode(inode), Some(blocks)) = (owner, node.stored()) {
            let held = offset_of(blocks.start)..offset_of(blocks.end);
            owners.extend(offsets.range(held).next().map(|_| inode));
        }
    });
    owners
}

fn volumes_in(disk: &DiskBytes, file: &File) -> Vec<Region> {
    let disk_bytes =
        DiskBytes { device: Arc::new(FileBytes { file: file.clone() }), ..disk.clone() };
    let mut search = Search::new(&disk_bytes, &[]);
    Sweep::new(&disk_bytes, &mut |_| {}).run(
        disk_bytes.whole(),
        u64::MAX,
        &mut |offset, superblock| search.consider(offset, &superblock),
    );
    // Volumes that are nested more deeply are skipped, and so keep their warning.
    let resolved = Resolved::new(&disk_bytes, Vec::new(), search.finish().volumes);
    let locate = |inner: &Region| locate(disk, &disk_bytes, file, inner);
    resolved.found.iter().filter_map(locate).collect()
}

/// Turns a region of a file into one of the image, at the offset that its first superblock suggests.
fn locate(disk: &DiskBytes, content: &DiskBytes, file: &File, inner: &Region) -> Option<Region> {
    let first = &inner.superblocks.as_ref()?.first;
    let extent = file.extents_from(first.offset).next()?;
    let offset = image_offset(&extent, first.offset)?.checked_sub(first.address)?;
    let room = inner.room().intersection(content.whole());
    let in_place = Span::new(offset, room.len())?;
    let is_in_one_piece = file.extents_from(room.start()).next().is_some_and(|extent| {
        image_offset(&extent, room.start()) == Some(offset) && room.end() <= extent.range().end
    });
    if is_in_one_piece {
        return Some(Region { is_found: true, ..disk.probe(in_place) });
    }
    let scattered =
        DiskBytes { device: Arc::new(OwnStart { device: content.window(room) }), ..disk.clone() };
    let region = scattered.probe(scattered.whole());
    Some(Region { offset, is_found: true, scattered: Some(scattered.device), ..region })
}

/// Where a byte of a file lies in the image, if it is in this extent or later in its first block.
fn image_offset(extent: &Extent, offset: u64) -> Option<u64> {
    let start = extent.image_offset().filter(|_| extent.kind() == ExtentKind::Data)?;
    start.checked_add(offset.checked_sub(extent.offset())?)
}

/// A device whose offsets count from its own start, since they have no one place in the image.
struct OwnStart {
    device: Arc<dyn Device>,
}

impl Device for OwnStart {
    fn size(&self) -> u64 {
        self.device.size()
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.device.read_exact_at(buf, offset)
    }
}
