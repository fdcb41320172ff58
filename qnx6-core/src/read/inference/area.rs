//! Divides a system area into the leaves of the inode table, those of the bitmap, and pointer blocks.
//!
//! It assumes only that the leaves of each tree follow one another. Formatters differ in the order
//! of the trees, and in where they put the pointer blocks.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::Origin;
use super::origin::first_inodes;
use crate::Result;
use crate::device::{Device, SECTOR, read_array};
use crate::format::{BlockNumber, Geometry, Inferred, Root, Superblock, UNUSED};
use crate::read::system::Half;
use crate::tree::{BitSet, Blocks};

/// How many blocks after the first of the table are searched for its twin.
const FARTHEST_TWIN: u32 = 1 << 20;

/// Positions count from the start of a half.
pub(super) struct Area {
    pub blocks: Blocks,
    pub half: Half,
    pub table: Range<u32>,
    pub bitmap: Range<u32>,
}

impl Area {
    pub fn survey(device: &Arc<dyn Device>, geometry: Geometry, origin: &Origin) -> Result<Self> {
        let blocks = Blocks::new(Arc::clone(device), geometry);
        let Some(half) = half_of(&blocks, origin) else {
            fail!(Corrupt, "the size of the system area is not known");
        };
        let mut area = Self { blocks, half, table: 0..0, bitmap: 0..0 };
        let first_leaf = origin.table.checked_rem(half.get()).unwrap_or(0);
        let ends_table = |position| area.is_pointers(position) || area.starts_bitmap(position);
        let table = area.run_from(first_leaf, ends_table);
        let starts_bitmap =
            |position: &u32| !table.contains(position) && area.starts_bitmap(*position);
        let Some(first_leaf) = (0..half.get()).find(starts_bitmap) else {
            fail!(Corrupt, "the system area has no bitmap");
        };
        let ends_bitmap = |position| table.contains(&position) || area.is_pointers(position);
        area.bitmap = area.run_from(first_leaf, ends_bitmap);
        area.table = table;
        Ok(area)
    }

    fn run_from(&self, start: u32, ends_it: impl Fn(u32) -> bool) -> Range<u32> {
        let end = (start..self.half.get()).skip(1).find(|&position| ends_it(position));
        start..end.unwrap_or(self.half.get())
    }

    pub fn homes(&self, position: u32) -> [BlockNumber; 2] {
        [BlockNumber(position), self.half.twin(BlockNumber(position))]
    }

    fn starts(&self, position: u32) -> impl Iterator<Item = [u8; SECTOR]> {
        self.homes(position).into_iter().filter_map(|home| first_sector(&self.blocks, home))
    }

    /// Pointers to different blocks of the area, and then only unused ones.
    fn is_pointers(&self, position: u32) -> bool {
        self.starts(position).any(|sector| {
            let pointers: Vec<u32> = self.blocks.geometry.order.pointers(&sector, 0).collect();
            let used = pointers.iter().take_while(|&&pointer| pointer < self.half.end()).count();
            let (used, unused) = pointers.split_at(used);
            !used.is_empty()
                && used.array_windows().all(|[one, next]| one != next)
                && unused.iter().all(|&pointer| pointer == UNUSED)
        })
    }

    /// The whole system area is always marked as used.
    fn starts_bitmap(&self, position: u32) -> bool {
        let marks_area = |sector: [u8; SECTOR]| {
            (0..).zip(sector.as_chunks().0).all(|(index, &raw)| {
                u64::from_le_bytes(raw) | BitSet::bits_from(self.half.end(), index) == u64::MAX
            })
        };
        self.starts(position).any(marks_area) && !self.is_pointers(position)
    }

    /// A superblock whose trees have the upper home of each position in `upper`, and else the lower.
    pub fn superblock(&self, upper: &BitSet, blocks: u32) -> Result<Superblock> {
        let Geometry { layout, order, block_size, start, .. } = self.blocks.geometry;
        let mut spare = (0..self.half.get())
            .filter(|position| !self.table.contains(position) && !self.bitmap.contains(position));
        let mut pointer_blocks = BTreeMap::new();
        let mut root_of = |leaves: Range<u32>, size: u64| -> Result<Root> {
            let home = |position| match self.homes(position) {
                [_, home] if upper.contains(position) => home.get(),
                [home, _] => home.get(),
            };
            let mut row: Vec<u32> = leaves.map(home).collect();
            row.truncate(crate::bytes::to_usize(block_size.blocks_for(size)));
            let mut root = Root { size, levels: Root::levels_for(block_size, size), ..Root::EMPTY };
            for _ in 0..root.levels {
                let place = |pointers: &[u32]| {
                    let (position, mut bytes) = (spare.next()?, vec![0xFF; block_size.len()]);
                    order.set_pointers(&mut bytes, 0, pointers.iter().copied());
                    pointer_blocks.insert(position, bytes.into());
                    Some(position)
                };
                let above = row.chunks(block_size.len() / 4).map(place).collect::<Option<_>>();
                row =
                    above.ok_or_else(|| error!(Corrupt, "the area has too few pointer blocks"))?;
            }
            root.pointers.iter_mut().zip(row).for_each(|(pointer, block)| *pointer = block);
            Ok(root)
        };
        let table_size = block_size.bytes(self.table.len() as u64);
        let mut superblock = Superblock::blank(layout, order).with_start(start);
        superblock.inode_table = root_of(self.table.clone(), table_size)?;
        superblock.bitmap = root_of(self.bitmap.clone(), u64::from(blocks).div_ceil(8))?;
        superblock.inodes = u32::try_from(table_size >> 7)
            .map_err(|_| error!(Corrupt, "no inode table has {table_size} bytes"))?;
        (superblock.block_size, superblock.blocks) = (block_size.get(), blocks);
        superblock.inferred = Some(Arc::new(Inferred { pointer_blocks, ..Inferred::default() }));
        Ok(superblock)
    }
}

fn first_sector(blocks: &Blocks, block: BlockNumber) -> Option<[u8; SECTOR]> {
    read_array(&*blocks.device, blocks.geometry.address(block)).ok()
}

/// The distance between the two homes of the table's first block. If the second was never written,
/// the formatter's habit must do: it puts `/.boot` in the second block after the area.
fn half_of(blocks: &Blocks, origin: &Origin) -> Option<Half> {
    let birth_of_root = |block| {
        let [root, _] = first_inodes(&first_sector(blocks, BlockNumber(block))?, origin.order)?;
        Some(root.created)
    };
    let birth = birth_of_root(origin.table)?;
    let is_twin = |half: &u32| {
        let twin = origin.table.checked_sub(*half).or(origin.table.checked_add(*half));
        *half > 1 && twin.and_then(birth_of_root) == Some(birth)
    };
    let by_habit = origin.boot / 2;
    let searched = (origin.table..=by_habit.min(FARTHEST_TWIN)).skip(1);
    let half = [by_habit].into_iter().chain(searched).find(is_twin).unwrap_or(by_habit);
    Half::new(half.into(), blocks.geometry.blocks).filter(|half| half.get() > 1)
}
