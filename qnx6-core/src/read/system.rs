//! The system area, where each block of the bitmap and the inode table has two homes.

use std::ops::Range;

use crate::bytes::to_u32;
use crate::format::{BlockNumber, BlockSize, MAX_LEVELS, Root, UNUSED};
use crate::read::View;
use crate::tree::{BitSet, Fault, Flow, Place};
use crate::{Error, Result};

/// A breach of the twin rule.
#[derive(Clone, Debug)]
pub(crate) enum Breach {
    /// The bitmap's root or pointers cannot be followed.
    BitmapTree(Error),
    /// The same for the inode table.
    TableTree(Error),
    Outside(Range<u32>),
    BothHomes(Range<u32>),
    /// Both trees name these blocks, and either may be the one that is wrong.
    Shared(Range<u32>),
}

impl Breach {
    pub fn error(&self) -> Error {
        match self {
            Self::BitmapTree(error) => error.clone().within("the bitmap's tree"),
            Self::TableTree(error) => error.clone().within("the inode table's tree"),
            Self::Outside(it) => {
                error!(Corrupt, "system block {} is outside the system area", it.start)
            }
            Self::Shared(it) => {
                error!(Corrupt, "the bitmap and the inode table both name block {}", it.start)
            }
            Self::BothHomes(it) => {
                error!(Corrupt, "system block {} and its twin are both in use", it.start)
            }
        }
    }
}

/// Which homes a snapshot uses.
#[derive(Clone, Debug, Default)]
pub(crate) struct SystemArea {
    /// R: block k and block k + R are twins.
    pub half: u32,
    pub used: BitSet,
    /// The part of `used` that belongs to the inode table.
    pub table: BitSet,
    pub breaches: Vec<Breach>,
}

impl SystemArea {
    pub fn survey(view: &View) -> Self {
        let (superblock, size) = (&view.superblock, view.block_size());
        let smallest = superblock.system_half(size);
        let excess = |root: &Root| {
            let with = |levels| Root::pointer_blocks(size, root.size, levels);
            to_u32(
                with(root.levels.min(MAX_LEVELS))
                    .saturating_sub(with(Root::levels_for(size, root.size))),
            )
        };
        // Trees deeper than they need to be make a larger area, if everything else bears that out.
        let stored = smallest
            .saturating_add(excess(&superblock.bitmap))
            .saturating_add(excess(&superblock.inode_table));
        let area = Self::survey_with(view, stored);
        if area.breaches.is_empty() || stored == smallest {
            area
        } else {
            Self::survey_with(view, smallest)
        }
    }

    fn survey_with(view: &View, half: u32) -> Self {
        let superblock = &view.superblock;
        let mut area = Self { half, ..Self::default() };
        if area.end() > superblock.blocks {
            let error = error!(Corrupt, "it needs a system area larger than the volume");
            area.breaches.push(Breach::TableTree(error));
            return area;
        }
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
        let upper = |run: &Range<u32>| run.start.saturating_add(half)..run.end.saturating_add(half);
        let both =
            area.used.split(0..half).find(|(run, used)| *used && area.used.intersects(upper(run)));
        if let Some((run, _)) = both
            && let Some((twins, _)) = area.used.split(upper(&run)).find(|(_, used)| *used)
        {
            area.breaches.push(Breach::BothHomes(twins));
        }
        area
    }

    fn claim(&mut self, view: &View, root: &Root) -> Result<()> {
        let (mut result, mut outside) = (Ok(()), None);
        view.system_tree(root)?.visit(&mut |node| {
            result = match (node.stored(), node.place) {
                (Some(span), _) if self.used.insert_range(span.clone()) > 0 => {
                    let shared = self.table.split(span.clone()).find(|run| run.1);
                    self.breaches.extend(shared.map(|(run, _)| Breach::Shared(run)));
                    Err(error!(Corrupt, "a block from {} on is used twice", span.start))
                }
                (Some(span), _) => {
                    if span.end > self.end() {
                        outside.get_or_insert(span.start.max(self.end())..span.end);
                    }
                    Ok(())
                }
                (_, Place::Lost(fault)) => Err(Fault::into(fault)),
                _ => Err(error!(Corrupt, "its block {} is missing", node.index)),
            };
            if result.is_ok() { Flow::Continue } else { Flow::Stop }
        });
        self.breaches.extend(outside.map(Breach::Outside));
        result
    }

    /// The first block after the area.
    pub fn end(&self) -> u32 {
        self.half.saturating_mul(2)
    }

    pub fn twin(&self, block: BlockNumber) -> BlockNumber {
        BlockNumber(block.0.checked_sub(self.half).unwrap_or(block.0.saturating_add(self.half)))
    }
}

/// Lays out a system tree as QNX's formatter does: pointer blocks first, each after its children,
/// then the leaves. Positions count from the start of a half.
pub(crate) struct TreePlan {
    block_size: BlockSize,
    size: u64,
    first: u32,
    pub leaves: Range<u32>,
}

/// Takes a pointer block's position and pointers, and says where it was put.
type PlacePointers<'a> = dyn FnMut(u32, &[u32]) -> Result<BlockNumber> + 'a;

impl TreePlan {
    pub fn new(block_size: BlockSize, size: u64, first: u32) -> Self {
        let end = first.saturating_add(to_u32(Root::blocks_to_store(block_size, size)));
        let leaves = end.saturating_sub(to_u32(block_size.blocks_for(size)))..end;
        Self { block_size, size, first, leaves }
    }

    /// Builds the pointer blocks over the leaves' homes, and returns the root.
    pub fn build(
        &self,
        mut homes: impl Iterator<Item = u32>,
        place: &mut PlacePointers<'_>,
    ) -> Result<Root> {
        let levels = Root::levels_for(self.block_size, self.size);
        let mut root = Root { size: self.size, levels, ..Root::EMPTY };
        let mut next = self.first;
        for pointer in &mut root.pointers {
            *pointer = self.subtree(levels, &mut homes, &mut next, place)?;
        }
        Ok(root)
    }

    fn subtree(
        &self,
        level: u8,
        homes: &mut dyn Iterator<Item = u32>,
        next: &mut u32,
        place: &mut PlacePointers<'_>,
    ) -> Result<u32> {
        let Some(below) = level.checked_sub(1) else { return Ok(homes.next().unwrap_or(UNUSED)) };
        let mut children = Vec::new();
        for _ in 0..self.block_size.reach(1) {
            match self.subtree(below, homes, next, place)? {
                UNUSED => break,
                child => children.push(child),
            }
        }
        if children.is_empty() {
            return Ok(UNUSED);
        }
        let position = std::mem::replace(next, next.saturating_add(1));
        Ok(place(position, &children)?.0)
    }
}
