//! The system area, where each block of the bitmap and the inode table has two homes.
//!
//! A snapshot uses one home of each, and a commit writes the other. That is safe only while no
//! snapshot uses both, so a survey that finds a [`Breach`] forbids every ordinary change.

use std::ops::Range;

use crate::format::{BlockNumber, BlockSize, MAX_LEVELS, Root, Superblock, UNUSED, flags};
use crate::read::View;
use crate::tree::{BitSet, Fault, Flow, RunLocation};
use crate::{Error, Result};

/// A breach of the twin rule.
#[derive(Clone, Debug)]
pub(crate) enum Breach {
    /// The bitmap's root or pointers cannot be followed.
    BitmapTree(Error),
    /// The same for the inode table.
    TableTree(Error),
    Outside(BlockNumber),
    BothHomes(BlockNumber),
    /// Both trees name this block, and either may be the one that is wrong.
    Shared(BlockNumber),
}

impl Breach {
    pub fn error(&self) -> Error {
        match self {
            Self::BitmapTree(error) => error.clone().within("the bitmap's tree"),
            Self::TableTree(error) => error.clone().within("the inode table's tree"),
            Self::Outside(block) => {
                error!(Corrupt, "system block {block} is outside the system area")
            }
            Self::Shared(block) => {
                error!(Corrupt, "the bitmap and the inode table both name block {block}")
            }
            Self::BothHomes(block) => {
                error!(Corrupt, "system block {block} and its twin are both in use")
            }
        }
    }
}

/// The size of each half of a system area, R. Both halves fit in the volume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Half(u32);

#[expect(clippy::arithmetic_side_effects, reason = "both halves fit in a volume")]
impl Half {
    pub fn new(half: u64, volume_blocks: u32) -> Option<Self> {
        u32::try_from(half).ok().filter(|&half| half <= volume_blocks / 2).map(Self)
    }

    pub fn get(self) -> u32 {
        self.0
    }

    /// The first block after the area.
    pub fn end(self) -> u32 {
        self.0 * 2
    }

    /// The other home of a block of the area.
    pub fn twin(self, block: BlockNumber) -> BlockNumber {
        BlockNumber(if block.get() < self.0 { block.get() + self.0 } else { block.get() - self.0 })
    }
}

/// Which homes a snapshot uses.
#[derive(Clone, Debug, Default)]
pub(crate) struct SystemArea {
    pub half: Half,
    pub used: BitSet,
    /// The part of `used` that belongs to the inode table.
    pub table: BitSet,
    pub breaches: Vec<Breach>,
}

impl SystemArea {
    /// Takes the first size of the area that the trees bear out, or else the usual one.
    pub fn survey(view: &View) -> Self {
        let usual = view.superblock.system_half(view.block_size());
        let larger = [half_of_grown_bitmap(view), Some(half_of_stored_levels(view))];
        let larger = larger.into_iter().flatten().filter(|&half| half > usual);
        let mut areas = larger.map(|half| Self::survey_with(view, half));
        areas
            .find(|area| area.breaches.is_empty())
            .unwrap_or_else(|| Self::survey_with(view, usual))
    }

    fn survey_with(view: &View, half: u64) -> Self {
        let superblock = &view.superblock;
        let Some(half) = Half::new(half, superblock.blocks) else {
            let error = error!(Corrupt, "it needs a system area larger than the volume");
            return Self { breaches: vec![Breach::TableTree(error)], ..Self::default() };
        };
        let mut area = Self { half, ..Self::default() };
        if let Err(error) = area.claim(view, &superblock.inode_table) {
            area.breaches.push(Breach::TableTree(error));
        }
        area.table = area.used.clone();
        let (stored, needed) = (superblock.bitmap.size, superblock.bitmap_size(view.block_size()));
        let claimed = if stored == needed {
            area.claim(view, &superblock.bitmap)
        } else {
            Err(error!(Corrupt, "it has {stored} bytes and should have {needed}"))
        };
        area.breaches.extend(claimed.err().map(Breach::BitmapTree));
        let both = area.first_twin_in_use();
        area.breaches.extend(both.map(Breach::BothHomes));
        area
    }

    fn first_twin_in_use(&self) -> Option<BlockNumber> {
        self.used.runs(0..self.half.get()).find_map(|run| {
            let twins = self.twin(BlockNumber(run.start)).span(run.len() as u64);
            self.used.runs(twins).next().map(|both| BlockNumber(both.start))
        })
    }

    fn claim(&mut self, view: &View, root: &Root) -> Result<()> {
        let (mut result, mut outside) = (Ok(()), None);
        view.system_tree(root)?.visit(&mut |node| {
            result = match (node.stored(), node.place) {
                (Some(span), _) if self.used.insert_range(span.clone()) > 0 => {
                    let shared = self.table.runs(span.clone()).next();
                    self.breaches.extend(shared.map(|run| Breach::Shared(BlockNumber(run.start))));
                    Err(error!(Corrupt, "a block from {} on is used twice", span.start))
                }
                (Some(span), _) => {
                    if span.end > self.end() {
                        outside.get_or_insert(BlockNumber(span.start.max(self.end())));
                    }
                    Ok(())
                }
                (_, RunLocation::Lost(fault)) => Err(Fault::into(fault)),
                _ => Err(error!(Corrupt, "its block {} is missing", node.index)),
            };
            if result.is_ok() { Flow::Continue } else { Flow::Stop }
        });
        self.breaches.extend(outside.map(Breach::Outside));
        result
    }

    /// The first block after the area.
    pub fn end(&self) -> u32 {
        self.half.end()
    }

    pub fn twin(&self, block: BlockNumber) -> BlockNumber {
        self.half.twin(block)
    }
}

/// Trees that are deeper than they need to be make a larger area.
fn half_of_stored_levels(view: &View) -> u64 {
    let (superblock, size) = (&view.superblock, view.block_size());
    let blocks = |bytes, root: &Root| {
        let levels = root.levels.clamp(Root::levels_for(size, bytes), MAX_LEVELS);
        [size.blocks_for(bytes), Root::pointer_blocks(size, bytes, levels)]
    };
    let bitmap = blocks(superblock.bitmap_size(size), &superblock.bitmap);
    let table = blocks(superblock.inode_table.size, &superblock.inode_table);
    bitmap.into_iter().chain(table).fold(0, u64::saturating_add)
}

/// A volume that was made to grow has room for a larger bitmap, which its root may not show. The
/// inode table follows that room, and ends the half.
fn half_of_grown_bitmap(view: &View) -> Option<u64> {
    let Superblock { flags: set, inode_table, .. } = &view.superblock;
    if set & flags::LARGE_BITMAP == 0 {
        return None;
    }
    let table_blocks = Root::blocks_to_store(view.block_size(), inode_table.size);
    let last_byte = inode_table.size.checked_sub(1)?;
    let last_leaf = view.system_tree(inode_table).and_then(|tree| tree.block_at(last_byte));
    // The table's last leaf ends either half. Only one of the two readings keeps the twin rule and
    // has the whole table at the end of a half.
    let end = u64::from(last_leaf.ok()?.plus(1).get());
    let readings = [end / 2, end].into_iter().filter(|&half| half == end || half << 1 == end);
    readings.filter(|&half| half > table_blocks).find(|&half| {
        let area = SystemArea::survey_with(view, half);
        let is_table = |position| {
            area.table.contains(position)
                || area.table.contains(area.twin(BlockNumber(position)).get())
        };
        let table_positions = (0..area.half.get()).rev().take_while(|&position| is_table(position));
        area.breaches.is_empty() && table_positions.count() as u64 == table_blocks
    })
}

/// Lays out a system tree as QNX's formatter does: pointer blocks first, each after its children,
/// then the leaves. Positions count from the start of a half.
pub(crate) struct TreePlan {
    block_size: BlockSize,
    size: u64,
    pointer_blocks: Range<u32>,
    pub leaves: Range<u32>,
}

/// Takes a pointer block's position and pointers, and says where it was put.
type PlacePointers<'a> = dyn FnMut(u32, &[u32]) -> Result<BlockNumber> + 'a;

/// The plans of both system trees: the bitmap comes first.
pub(crate) struct SystemPlan {
    pub bitmap: TreePlan,
    pub table: TreePlan,
}

impl SystemPlan {
    pub fn new(superblock: &Superblock, block_size: BlockSize) -> Result<Self> {
        let bitmap = TreePlan::new(block_size, superblock.bitmap_size(block_size), 0)?;
        let table = TreePlan::new(block_size, superblock.inode_table.size, bitmap.leaves.end)?;
        Ok(Self { bitmap, table })
    }

    pub fn half(&self, volume_blocks: u32) -> Result<Half> {
        let half = Half::new(self.table.leaves.end.into(), volume_blocks);
        half.ok_or_else(|| error!(Corrupt, "it needs a system area larger than the volume"))
    }
}

impl TreePlan {
    fn new(block_size: BlockSize, size: u64, first: u32) -> Result<Self> {
        let pointers = Root::pointer_blocks(block_size, size, Root::levels_for(block_size, size));
        let after = |start: u32, count: u64| {
            let end = u32::try_from(count.saturating_add(start.into()));
            end.map(|end| start..end)
                .map_err(|_| error!(Corrupt, "no volume holds a system tree of {size} bytes"))
        };
        let pointer_blocks = after(first, pointers)?;
        let leaves = after(pointer_blocks.end, block_size.blocks_for(size))?;
        Ok(Self { block_size, size, pointer_blocks, leaves })
    }

    /// Builds the pointer blocks over the leaves' homes, and returns the root.
    pub fn build(
        &self,
        mut homes: impl Iterator<Item = u32>,
        place: &mut PlacePointers<'_>,
    ) -> Result<Root> {
        let levels = Root::levels_for(self.block_size, self.size);
        let mut root = Root { size: self.size, levels, ..Root::EMPTY };
        let mut positions = self.pointer_blocks.clone();
        for pointer in &mut root.pointers {
            *pointer = self.subtree(levels, &mut homes, &mut positions, place)?;
        }
        Ok(root)
    }

    fn subtree(
        &self,
        level: u8,
        homes: &mut dyn Iterator<Item = u32>,
        positions: &mut Range<u32>,
        place: &mut PlacePointers<'_>,
    ) -> Result<u32> {
        let Some(below) = level.checked_sub(1) else { return Ok(homes.next().unwrap_or(UNUSED)) };
        let mut children = Vec::new();
        for _ in 0..self.block_size.reach(1) {
            match self.subtree(below, homes, positions, place)? {
                UNUSED => break,
                child => children.push(child),
            }
        }
        if children.is_empty() {
            return Ok(UNUSED);
        }
        let Some(position) = positions.next() else {
            fail!(Corrupt, "a system tree has too many leaves")
        };
        Ok(place(position, &children)?.get())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn twins_lie_half_an_area_apart() {
        let half = Half::new(7, 100).unwrap();
        assert_eq!([0, 6, 7, 13].map(|block| half.twin(BlockNumber(block)).get()), [7, 13, 0, 6]);
        assert_eq!(half.end(), 14);
        assert_eq!(Half::new(51, 100), None);
    }

    #[test]
    fn pointer_blocks_come_first_each_after_its_children() {
        let size = BlockSize::new(512).unwrap();
        let plan = TreePlan::new(size, 2049 * 512, 5).unwrap();
        assert_eq!(plan.leaves, 23..2072);
        let mut placed = Vec::new();
        let root = plan.build(plan.leaves.clone(), &mut |position, pointers| {
            placed.push((position, pointers[0], pointers.len()));
            Ok(BlockNumber(position))
        });
        assert_eq!(root.unwrap().pointers[..2], [22, UNUSED]);
        assert_eq!([placed[0], placed[16], placed[17]], [(5, 23, 128), (21, 2071, 1), (22, 5, 17)]);
    }
}
