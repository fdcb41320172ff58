//! Which counts of blocks and inodes a size gives, and whether the files fit in them.
//!
//! The answer depends only on totals, never on where blocks lie. So the smallest size that an error
//! message names can really be reached, and is still the smallest afterwards.

use crate::format::{Geometry, Inode, Root, Superblock, flags, table_size};
use crate::passes::Report;
use crate::read::system::SystemArea;
use crate::tree::Flow;
use crate::write::options::{
    block_count, default_inodes, inodes_filling_blocks, inodes_with_headroom,
};
use crate::{Result, Volume};

/// Moving a block also copies the pointer blocks above it. The smallest step moves 4 KiB, which is
/// up to eight blocks with three levels of pointers above each.
const POINTERS_IN_TRANSIT: u64 = 24;
/// In that step, a few system blocks may find both their homes taken.
const SYSTEM_IN_TRANSIT: u64 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Shape {
    pub blocks: u32,
    pub inodes: u32,
}

impl Shape {
    /// A superblock of this shape. Its system trees have their sizes, and no blocks yet.
    pub fn applied_to(self, old: &Superblock) -> Superblock {
        let sized = |size| Root { size, ..Root::EMPTY };
        Superblock {
            blocks: self.blocks,
            inodes: self.inodes,
            inode_table: sized(table_size(self.inodes)),
            bitmap: sized(u64::from(self.blocks).div_ceil(8)),
            // The bitmap has no room to grow any more.
            flags: old.flags & !flags::LARGE_BITMAP,
            ..old.clone()
        }
    }
}

/// What a volume holds.
pub(super) struct Usage {
    pub now: Shape,
    /// Free blocks that the superblock does not count as free, because they are set aside for
    /// holes.
    pub held_back: u32,
    superblock: Superblock,
    geometry: Geometry,
    half: u64,
    /// The blocks in use outside the system area.
    data: u64,
    pointer_blocks: u64,
    /// The inodes that the files need, with room for a quarter more.
    fewest_inodes: u32,
    wanted_inodes: u32,
}

impl Usage {
    pub fn of(volume: &Volume, report: &Report, wanted_inodes: u32) -> Result<Self> {
        let (view, superblock) = (volume.view(), volume.superblock());
        if superblock.iclaim.size != 0 {
            fail!(Unsupported, "its iclaim tree is not empty, and may name blocks or inodes");
        }
        let (mut pointer_blocks, mut highest) = (0u64, 0);
        let mut count = |root: &Root| {
            // The check has followed every tree.
            for tree in view.tree(root).iter() {
                tree.visit(&mut |node| {
                    pointer_blocks = pointer_blocks.saturating_add(node.is_pointers.into());
                    Flow::Continue
                });
            }
        };
        [superblock.long_names, superblock.iextra].iter().for_each(&mut count);
        view.scan_inodes(&mut |number, inode: &Inode| {
            if inode.in_use() {
                highest = number.get();
                count(&inode.root);
            }
        })?;
        let half = SystemArea::survey(view).half;
        let roomy = inodes_with_headroom(report.used_inodes.into());
        let held_back = match superblock.allows_holes() {
            true => superblock.counted_blocks().checked_sub(report.used_blocks),
            false => Some(0),
        };
        let (Some(held_back), Some(data)) = (held_back, report.used_blocks.checked_sub(half.end()))
        else {
            fail!(Corrupt, "the count of free blocks does not match the blocks in use");
        };
        Ok(Self {
            now: Shape { blocks: superblock.blocks, inodes: superblock.inodes },
            held_back,
            superblock: superblock.clone(),
            geometry: view.blocks.geometry,
            half: half.get().into(),
            data: data.into(),
            pointer_blocks,
            fewest_inodes: u32::try_from(roomy)
                .map_or(superblock.inodes, |roomy| roomy.clamp(highest, superblock.inodes)),
            wanted_inodes,
        })
    }

    pub fn geometry(&self, shape: Shape) -> Geometry {
        Geometry { blocks: shape.blocks, ..self.geometry }
    }

    /// At least so many inodes, in whole blocks unless the volume has them already.
    pub fn shape(&self, blocks: u32, inodes: u32) -> Result<Shape> {
        let filled = inodes_filling_blocks(inodes.into(), self.geometry.block_size)?;
        Ok(Shape {
            blocks,
            inodes: if inodes <= self.now.inodes { filled.min(self.now.inodes) } else { filled },
        })
    }

    /// The shape with the fewest inodes allowed. Only a volume that shrinks loses any.
    fn with_fewest_inodes(&self, blocks: u32) -> Result<Shape> {
        let fewest = if blocks < self.now.blocks { self.fewest_inodes } else { self.now.inodes };
        self.shape(blocks, fewest.max(self.wanted_inodes))
    }

    /// The shape with as many blocks for each inode as now.
    #[expect(
        clippy::arithmetic_side_effects,
        reason = "two u32s fit in a u64, and a volume has blocks"
    )]
    fn proportional(&self, blocks: u32) -> Result<Shape> {
        let scaled = u64::from(self.now.inodes) * u64::from(blocks) / u64::from(self.now.blocks);
        let most = self.now.inodes.max(default_inodes(blocks));
        let inodes = u32::try_from(scaled).map_or(most, |scaled| scaled.min(most));
        self.shape(blocks, inodes.max(self.with_fewest_inodes(blocks)?.inodes))
    }

    /// The blocks that a shape needs: its system area, the files, and room to move them in.
    fn needs(&self, shape: Shape) -> u64 {
        let superblock = shape.applied_to(&self.superblock);
        let size = self.geometry.block_size;
        let half = superblock.system_half(size);
        let transit =
            self.pointer_blocks.min(POINTERS_IN_TRANSIT).saturating_add(SYSTEM_IN_TRANSIT);
        let spare = match shape.blocks.cmp(&self.now.blocks) {
            std::cmp::Ordering::Less => transit.max(superblock.reserved_blocks()),
            _ if half <= self.half => 0,
            std::cmp::Ordering::Equal => transit,
            // The old second superblock is in the way.
            std::cmp::Ordering::Greater => transit.saturating_add(size.blocks_for(4096)),
        };
        [half, half, self.held_back.into(), spare].into_iter().fold(self.data, u64::saturating_add)
    }

    fn fits(&self, shape: Shape) -> bool {
        self.needs(shape) <= shape.blocks.into()
    }

    fn blocks_in(&self, size: u64) -> Result<u32> {
        let blocks = block_count(self.geometry.blocks_in(size), self.geometry.block_size)?;
        // A formatter may have been told a count that does not end on a multiple of 4 KiB.
        Ok(if size >= self.geometry.size() { blocks.max(self.now.blocks) } else { blocks })
    }

    pub fn shape_for(&self, size: u64) -> Result<Shape> {
        let blocks = self.blocks_in(size)?;
        match [self.proportional(blocks)?, self.with_fewest_inodes(blocks)?]
            .into_iter()
            .find(|&shape| self.fits(shape))
        {
            Some(shape) => Ok(shape),
            None => Err(self.too_small(size)?),
        }
    }

    pub fn too_small(&self, size: u64) -> Result<crate::Error> {
        let what = if self.wanted_inodes > 0 {
            format!("the files and {} inodes", self.wanted_inodes)
        } else {
            "the files".into()
        };
        let smallest = self.smallest_size(size.saturating_add(1))?;
        Ok(error!(
            NoSpace,
            "{size} bytes cannot hold {what}; the smallest size that can is {smallest} bytes"
        ))
    }

    /// The smallest size from `least` on that holds the files.
    pub fn smallest_size(&self, least: u64) -> Result<u64> {
        let size_of = |blocks| Geometry { blocks, ..self.geometry }.size().next_multiple_of(4096);
        let mut size = size_of(0).max(least.next_multiple_of(4096));
        // The space that is needed grows with the size, so enlarge it until everything fits. The
        // present size is tried on the way, since it needs no room for moving.
        loop {
            let shape = self.with_fewest_inodes(self.blocks_in(size)?)?;
            if self.fits(shape) {
                return Ok(size);
            }
            let needed = block_count(self.needs(shape), self.geometry.block_size)?;
            size = size_of(if shape.blocks < self.now.blocks {
                needed.min(self.now.blocks)
            } else {
                needed
            });
        }
    }
}
