//! A QNX6 snapshot as a [`Filesystem`].

use std::io;
use std::sync::{Arc, Mutex};

use super::listing::{Listing, State};
use super::{Snapshot, Superblocks, View};
use crate::bytes::lock;
use crate::device::Device;
use crate::format::{BlockNumber, InodeNumber};
use crate::fs::{Entries, Filesystem, Holes, Kind, Location, Metadata, Namespace, Usage};
use crate::span::Span;
use crate::tree::{BitSet, Blocks, Claims, Fault, RunLocation};
use crate::{Error, Result};

#[derive(Debug)]
pub(super) struct Qnx6 {
    pub view: View,
    pub superblocks: Superblocks,
    pub snapshot: Snapshot,
    /// The inodes that are larger than the image, and were verified to be sparse.
    pub sparse: Mutex<BitSet>,
}

impl Entries for Listing {
    fn count(&self) -> usize {
        self.entries.len()
    }

    fn name_at(&self, position: usize) -> &[u8] {
        self.entries.get(position).map_or(b"", |entry| self.name(entry))
    }

    fn inode_at(&self, position: usize) -> Result<InodeNumber> {
        match self.entries.get(position) {
            Some(entry) if entry.state == State::Live => Ok(entry.inode),
            Some(entry) => Err(self.error(entry)),
            None => fail!(NotFound, "the directory has no entry {position}"),
        }
    }

    fn look_up(&self, name: &[u8]) -> Result<Option<InodeNumber>> {
        Ok(self.lookup(name)?.map(|entry| entry.inode))
    }

    fn slots(&self) -> u64 {
        self.end.into()
    }
}

impl View {
    pub fn usage(&self) -> Usage {
        let superblock = &self.superblock;
        let blocks = u64::from(superblock.blocks);
        Usage {
            block_size: superblock.block_size,
            blocks,
            free_blocks: blocks.min(superblock.free_blocks.into()),
            reserved_blocks: blocks.saturating_mul(superblock.reserved_percent.into()) / 100,
            inodes: superblock.inodes.into(),
            free_inodes: superblock.free_inodes.into(),
            allows_holes: superblock.allows_holes(),
        }
    }
}

/// A transaction resolves paths in its own view.
impl Namespace for View {
    fn attributes(&self, inode: InodeNumber) -> Result<Metadata> {
        Ok(Metadata::new(inode, self.live_inode(inode)?))
    }

    fn list(&self, dir: InodeNumber) -> Result<Arc<dyn Entries>> {
        Ok(self.listing(dir)?)
    }

    fn link_target(&self, link: &Metadata) -> Result<Vec<u8>> {
        Self::link_target(self, &link.record)
    }
}

impl Namespace for Qnx6 {
    fn attributes(&self, inode: InodeNumber) -> Result<Metadata> {
        self.view.attributes(inode)
    }

    fn list(&self, dir: InodeNumber) -> Result<Arc<dyn Entries>> {
        self.view.list(dir)
    }

    fn link_target(&self, link: &Metadata) -> Result<Vec<u8>> {
        self.view.link_target(&link.record)
    }
}

impl Filesystem for Qnx6 {
    fn kind(&self) -> Kind {
        Kind::Qnx6
    }

    fn device(&self) -> &Arc<dyn Device> {
        &self.view.blocks.device
    }

    fn capacity(&self) -> u64 {
        self.view.blocks.present_bytes()
    }

    fn usage(&self) -> Usage {
        self.view.usage()
    }

    fn check_content(&self, file: &Metadata) -> Result<()> {
        self.view.tree(&file.record.root).map(drop)
    }

    fn check_size(&self, file: &Metadata) -> Result<()> {
        if file.len() > self.capacity() && !lock(&self.sparse).contains(file.number.get()) {
            self.claim(file, &mut Claims::new(&self.view.blocks))?;
            lock(&self.sparse).insert(file.number.get());
        }
        Ok(())
    }

    fn locate(&self, file: &Metadata, wanted: Span) -> (Span, Location) {
        let tree = match self.view.tree(&file.record.root) {
            Ok(tree) => tree,
            Err(error) => return (wanted, Location::Lost(Fault::Unreadable(error))),
        };
        let (size, geometry) = (self.view.block_size(), &self.view.blocks.geometry);
        let indexes = size.covering(wanted);
        let run = tree.extent_at(indexes.start(), indexes.len());
        let location = match run.place {
            RunLocation::Stored(block) => {
                Location::Stored(geometry.address_in(block, size.within(wanted.start())))
            }
            RunLocation::Hole => Location::Hole,
            RunLocation::Lost(fault) => Location::Lost(fault),
        };
        (wanted.intersection(size.bytes_of(indexes.first(run.count))), location)
    }

    fn claim(&self, file: &Metadata, claims: &mut Claims) -> Result<u64> {
        let record = &file.record;
        claims.claim(&if file.is_dir() {
            self.view.directory_tree(record)
        } else {
            self.view.tree(&record.root)
        }?)
    }

    fn warnings(&self) -> Vec<Error> {
        self.superblocks.warnings()
    }

    fn list_once(&self, dir: InodeNumber) -> Result<Arc<dyn Entries>> {
        Ok(self.view.listing_once(dir)?)
    }

    fn holes(&self) -> Holes {
        if self.view.superblock.allows_holes() {
            Holes::Allowed
        } else if self.view.are_holes_losses() {
            Holes::Lost
        } else {
            Holes::Unexpected
        }
    }

    fn block_at(&self, address: u64) -> Option<BlockNumber> {
        self.view.blocks.geometry.block_at(address)
    }

    fn read_error(&self, address: u64, cause: io::Error) -> Error {
        Blocks::unreadable(self.block_at(address).unwrap_or_default(), cause)
    }

    fn check_unchanged(&self) -> Result<()> {
        if self.superblocks.have_changed(self.device()) {
            fail!(Unreadable, "the image was changed after it was opened");
        }
        Ok(())
    }

    fn prefetch_metadata(&self) {
        super::prefetch::metadata(&self.view);
    }

    #[cfg(feature = "host")]
    fn prepare_whole_read(&self, device: Arc<dyn Device>) -> Result<Option<crate::Files>> {
        let volume = crate::Volume::new(device, self.superblocks.clone(), self.snapshot)?;
        Ok(Some(super::preload::preloaded(&volume)?.into()))
    }
}
