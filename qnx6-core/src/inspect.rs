//! Shows inodes, blocks and allocation as they are stored, whether or not they make sense.
//!
//! ```
//! use qnx6_core::inspect::{self, Owner};
//!
//! # let volume = qnx6_core::Volume::open("../fixtures/demo.img")?;
//! let file = volume.open_file("/etc/version")?;
//! let block = file.extents().find_map(|extent| extent.block()).unwrap();
//! let usage = inspect::block_usage(&volume, block)?;
//! assert_eq!(usage.claims()[0].owner(), Owner::Inode(file.metadata().inode()));
//! # Ok::<(), qnx6_core::Error>(())
//! ```

use std::ops::Range;

pub use crate::format::Owner;
use crate::format::Root;
use crate::read::Bitmap;
use crate::read::system::SystemArea;
use crate::tree::{Claims, Flow};
use crate::{BlockNumber, Error, File, InodeNumber, Metadata, Result, Volume};

/// A damaged volume can give a block any number of owners.
const MOST_CLAIMS: usize = 100;

record! {
    /// An inode's whole record, in use or not.
    #[derive(Clone, Debug)]
    pub struct InodeRecord {
        /// The fields that a file has.
        metadata: Metadata => borrow -> &Metadata,
        /// Where the record lies in the image.
        image_offset: Option<u64>,
        /// Whether the inode is in use.
        in_use: bool,
        /// The status byte. Bit 0: in use; bit 1: modified.
        status: u8,
        /// Not 0 if the content is encrypted.
        encryption: u32,
        /// The extended mode.
        extended_mode: u32,
        /// The number of its ACL record plus one, or 0.
        acl: u32,
        /// The generation.
        generation: u32,
        /// The checksum.
        checksum: u32,
    }
}

/// Reads an inode's record.
///
/// # Errors
///
/// `NotFound` if there is no such inode. It also fails if its part of the table cannot be read.
pub fn inode(volume: &Volume, number: InodeNumber) -> Result<InodeRecord> {
    let view = volume.view();
    if !(1..=view.superblock.inodes).contains(&number.get()) {
        fail!(
            NotFound,
            "there is no inode {number}; they run from 1 to {}",
            view.superblock.inodes
        );
    }
    let (record, offset) = (view.inode(number)?, number.table_offset()?);
    let block = view.system_tree(&view.superblock.inode_table)?.block_at(offset).ok();
    let address = |block| view.blocks.geometry.address_in(block, view.block_size().within(offset));
    Ok(InodeRecord {
        metadata: Metadata::new(number, record),
        image_offset: block
            .map(|block| crate::device::image_offset(&*view.blocks.device, address(block))),
        in_use: record.in_use(),
        status: record.status,
        encryption: record.encryption,
        extended_mode: record.extended_mode,
        acl: record.acl,
        generation: record.generation,
        checksum: record.checksum,
    })
}

/// Opens what an inode's pointers lead to, whatever its type and state. For an encrypted inode
/// that is not its content, and for a deleted one it may be another file's.
///
/// # Errors
///
/// `Corrupt` if the size does not fit the pointer tree, or the tree repeats too many blocks.
pub fn stored_bytes(volume: &Volume, record: &InodeRecord) -> Result<File> {
    let view = volume.view();
    Claims::new(&view.blocks).claim(&view.tree(&record.metadata.record.root)?)?;
    File::new(volume.files(), record.metadata)
}

/// The blocks of the system area. Block k and block k plus half of them are twins.
pub fn system_area(volume: &Volume) -> Range<u32> {
    0..SystemArea::survey(volume.view()).end()
}

/// A block's offset in the image.
pub fn block_offset(volume: &Volume, block: BlockNumber) -> u64 {
    volume.view().blocks.image_offset(block)
}

/// A block's bytes.
///
/// # Errors
///
/// `NotFound` if there is no such block, and `Unreadable` if the device cannot read it.
pub fn block(volume: &Volume, block: BlockNumber) -> Result<Vec<u8>> {
    check_block(volume, block)?;
    Ok(volume.view().blocks.cached(block)?.to_vec())
}

fn check_block(volume: &Volume, block: BlockNumber) -> Result<()> {
    let blocks = volume.superblock().blocks;
    if block.get() >= blocks {
        fail!(NotFound, "there is no block {block}; the volume has {blocks}, from 0");
    }
    Ok(())
}

record! {
    /// One tree's use of a block.
    #[derive(Clone, Copy, Debug)]
    pub struct Claim {
        /// Whose tree it is.
        owner: Owner,
        /// Whether the block holds pointers, and not content.
        is_pointers: bool,
        /// The offset in the content of the first byte that the block holds or leads to.
        offset: u64,
    }
}

record! {
    /// Who uses a block in one snapshot.
    #[derive(Clone, Debug)]
    pub struct BlockUsage {
        /// Whether the bitmap has it in use, if the bitmap can be read.
        marked: Option<bool>,
        /// Its owners. A sound volume has at most one.
        claims: Vec<Claim> => as_slice -> &[Claim],
        /// Why there may be more owners than these.
        incomplete: Option<Error> => as_ref -> Option<&Error>,
    }
}

/// Visits the tree of everything in use, with a bound on repeated blocks. It goes on past damage,
/// and returns the first that it met.
pub(crate) fn visit_trees(
    volume: &Volume,
    visit: &mut dyn FnMut(Owner, &crate::tree::Node),
) -> Option<Error> {
    let view = volume.view();
    let (mut claims, mut damage) = (Claims::new(&view.blocks), None);
    let mut one = |owner: Owner, root: &Root| match view
        .system_tree(root)
        .and_then(|tree| claims.claim(&tree).map(|_| tree))
    {
        Ok(tree) => tree.visit(&mut |node| {
            visit(owner, &node);
            Flow::Continue
        }),
        Err(error) => drop(damage.get_or_insert(error.within(owner.describe()))),
    };
    let superblock = &view.superblock;
    one(Owner::InodeTable, &superblock.inode_table);
    one(Owner::Bitmap, &superblock.bitmap);
    one(Owner::LongNames, &superblock.long_names);
    one(Owner::Iclaim, &superblock.iclaim);
    one(Owner::Iextra, &superblock.iextra);
    let scanned = view.scan_inodes(&mut |number, inode| {
        if inode.in_use() {
            one(Owner::Inode(number), &inode.root);
        }
    });
    scanned.err().or(damage)
}

/// Finds who uses a block. It reads every pointer tree.
///
/// # Errors
///
/// `NotFound` if there is no such block. For damage, see [`BlockUsage::incomplete`].
pub fn block_usage(volume: &Volume, block: BlockNumber) -> Result<BlockUsage> {
    check_block(volume, block)?;
    let view = volume.view();
    let mut claims = Vec::new();
    let incomplete = visit_trees(volume, &mut |owner, node| {
        if let Some(span) =
            node.stored().filter(|span| span.contains(&block.get()) && claims.len() < MOST_CLAIMS)
        {
            let index = node.index.saturating_add(block.get().saturating_sub(span.start).into());
            claims.push(Claim {
                owner,
                is_pointers: node.is_pointers,
                offset: view.block_size().bytes(index),
            });
        }
    });
    let word = Bitmap::new(&view.blocks, &view.superblock).word(&view.blocks, block.get() / 64);
    Ok(BlockUsage {
        marked: word.ok().map(|word| word >> (block.get() % 64) & 1 != 0),
        claims,
        incomplete,
    })
}

/// Divides the blocks that the image holds into groups of `per_cell`, and counts in each group
/// those that the bitmap marks as used.
///
/// # Errors
///
/// Fails if the bitmap cannot be read.
#[doc(hidden)]
pub fn allocation(volume: &Volume, per_cell: std::num::NonZeroU32) -> Result<Vec<u32>> {
    let view = volume.view();
    let used = Bitmap::new(&view.blocks, &view.superblock).load(&view.blocks)?;
    let present = view.blocks.present;
    let cells = (0..present).step_by(crate::bytes::to_usize(per_cell.get()));
    Ok(cells
        .map(|start| used.count(start..start.saturating_add(per_cell.get()).min(present)))
        .collect())
}
