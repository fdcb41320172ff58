//! A superblock and the blocks that it describes. Readers share one; a transaction changes its own.

use std::sync::{Arc, Mutex, OnceLock};

use super::listing_cache::ListingCache;
use crate::Result;
use crate::bytes::to_usize;
use crate::device::Device;
use crate::format::{
    BlockSize, ByteOrder, FileType, INODE_SIZE, Inode, InodeNumber, Root, Superblock, entry,
};
use crate::fs::path;
use crate::progress::Gauge;
use crate::tree::{Blocks, RunLocation, Tree};

/// QNX stops at 512 bytes; this is what Linux can hand to a program.
const LONGEST_TARGET: u64 = 4095;

#[derive(Debug)]
pub(crate) struct View {
    pub blocks: Blocks,
    pub superblock: Superblock,
    /// The first block after the system area.
    pub floor: u32,
    pub listings: Mutex<ListingCache>,
    /// Receives the progress of a long pass over this view.
    pub gauge: Gauge,
    /// For a check: the snapshot before, where that is an earlier state.
    pub earlier: Option<Arc<View>>,
    pub(super) has_unowned_blocks: OnceLock<bool>,
}

impl View {
    pub fn new(device: Arc<dyn Device>, superblock: Superblock) -> Result<Self> {
        let geometry = superblock.geometry()?;
        // A wiped pointer block names block 0 throughout, and must not read as the bitmap. But a
        // volume that keeps its inode table elsewhere does not have a system area as we know it.
        let half = superblock.system_half(geometry.block_size);
        let floor = match (u32::try_from(half << 1), superblock.inode_table.pointers) {
            (Ok(end), [first, ..]) if first < end => end,
            _ => 0,
        };
        let mut blocks = Blocks::new(device, geometry);
        for (&block, bytes) in
            superblock.inferred.iter().flat_map(|inferred| &inferred.pointer_blocks)
        {
            blocks.stage(crate::BlockNumber(block), Arc::clone(bytes));
        }
        Ok(Self {
            blocks,
            superblock,
            floor,
            listings: Mutex::default(),
            gauge: Gauge::default(),
            earlier: None,
            has_unowned_blocks: OnceLock::new(),
        })
    }

    pub fn block_size(&self) -> BlockSize {
        self.blocks.size()
    }

    pub fn order(&self) -> ByteOrder {
        self.blocks.geometry.order
    }

    /// A tree outside the system area.
    pub fn tree<'a>(&'a self, root: &'a Root) -> Result<Tree<'a>> {
        Tree::new(&self.blocks, root, self.floor)
    }

    /// The inode table or the bitmap.
    pub fn system_tree<'a>(&'a self, root: &'a Root) -> Result<Tree<'a>> {
        Tree::new(&self.blocks, root, 0)
    }

    /// An inode's record, whether or not it is in use.
    pub fn inode(&self, number: InodeNumber) -> Result<Inode> {
        let inodes = self.superblock.inodes;
        if !(1..=inodes).contains(&number.get()) {
            fail!(Corrupt, "there is no inode {number}; the volume has {inodes}");
        }
        let (size, offset) = (self.block_size(), number.table_offset()?);
        let mut raw = [0; INODE_SIZE];
        match self.system_tree(&self.superblock.inode_table)?.run_at(size.index(offset), 1).place {
            RunLocation::Stored(block) => {
                self.blocks.read_record(block, size.within(offset), &mut raw)
            }
            RunLocation::Hole => Ok(()),
            RunLocation::Lost(fault) => Err(fault.into()),
        }
        .map_err(|error| error.within(format_args!("inode {number}")))?;
        Ok(Inode::decode(&raw, self.order()))
    }

    pub fn resolve(&self, path: &[u8], follow: path::Follow) -> Result<path::Resolved> {
        path::resolve(self, path, follow)
    }

    /// An inode that a directory entry may name.
    pub fn live_inode(&self, number: InodeNumber) -> Result<Inode> {
        let inode = self.inode(number)?;
        if !inode.in_use() {
            fail!(Corrupt, "inode {number} is not in use");
        } else if inode.file_type() == FileType::Unknown {
            fail!(Corrupt, "inode {number} has the impossible mode {:#o}", inode.mode);
        } else if number == InodeNumber::ROOT && !inode.is_dir() {
            fail!(Corrupt, "the root, inode 1, is not a directory");
        }
        Ok(inode)
    }

    pub fn long_name<'b>(
        &self,
        index: u32,
        record: &'b mut [u8; entry::LONG_RECORD],
    ) -> Result<&'b [u8]> {
        if let Some(inferred) = &self.superblock.inferred {
            let name = inferred.long_names.get(&index);
            let encoded = name.and_then(|name| entry::encode_long_name(name, self.order()));
            *record = encoded.ok_or_else(|| error!(Corrupt, "long name {index} was not found"))?;
        } else {
            let names = self.tree(&self.superblock.long_names)?;
            self.blocks.read(names.block_at(self.block_size().bytes(index))?, 0, record)?;
        }
        entry::decode_long_name(record, self.order())
            .ok_or_else(|| error!(Corrupt, "its length is not from 1 to {}", entry::MAX_NAME))
    }

    pub fn link_target(&self, inode: &Inode) -> Result<Vec<u8>> {
        let size = inode.root.size;
        if inode.file_type() != FileType::Symlink {
            fail!(InvalidInput, "not a symbolic link");
        } else if inode.encryption != 0 {
            fail!(Encrypted, "the link's target is encrypted");
        } else if !(1..=LONGEST_TARGET).contains(&size) {
            fail!(Corrupt, "the link's target claims to have {size} bytes");
        }
        let mut target = vec![0; to_usize(size)];
        self.tree(&inode.root)?.read(&mut target, 0)?;
        if target.contains(&0) {
            fail!(Corrupt, "the link's target holds a NUL byte");
        }
        Ok(target)
    }
}
