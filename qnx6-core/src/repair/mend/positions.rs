//! Works out where each block of the inode table belongs in the system area.
//!
//! Formatters differ in the order of the trees and of their blocks, so no order is taken for
//! granted. A pointer gives a position whichever of the two homes it names. So the positions come
//! from the pointers that are left in any copy, and the rest from what no other block takes up.

use crate::Result;
use crate::format::{BlockNumber, Root, UNUSED};
use crate::read::View;
use crate::read::system::Half;
use crate::repair::system_leaves::{SystemLeaves, position};
use crate::tree::{BitSet, Flow};

pub(super) struct Positions {
    pub leaves: Vec<BlockNumber>,
    /// What is left for the table's pointer blocks.
    pub spare: Vec<BlockNumber>,
    /// Whether the positions that were left allowed more than one order.
    pub assumes_order: bool,
}

/// The position of each leaf of one tree, where it is known.
type Known = Vec<Option<u32>>;

impl Positions {
    /// Where the order is open, `reverse` takes the less likely one.
    pub fn find(view: &View, half: Half, reverse: bool) -> Result<Self> {
        let (table_root, bitmap_root) = (&view.superblock.inode_table, &view.superblock.bitmap);
        let stated = SystemLeaves::of(view, half);
        let (mut table, mut bitmap) =
            (vec![None; stated.table.len()], vec![None; stated.bitmap.len()]);
        let (table_pointers, bitmap_pointers) =
            (pointer_blocks(view, half, table_root), pointer_blocks(view, half, bitmap_root));
        let mut taken = table_pointers.clone();
        taken.union(&bitmap_pointers);

        let previous = view.earlier.as_deref().map(|previous| SystemLeaves::of(previous, half));
        let twins = SystemLeaves::under(
            view,
            half,
            &twin_root(table_root, half),
            &twin_root(bitmap_root, half),
        );
        for copy in [Some(stated), previous, Some(twins)].into_iter().flatten() {
            learn(&mut table, &copy.table, half, &mut taken);
            learn(&mut bitmap, &copy.bitmap, half, &mut taken);
        }

        let unknown = |known: &Known| known.iter().filter(|leaf| leaf.is_none()).count();
        let mut free: Vec<u32> = (0..half.get()).filter(|&place| !taken.contains(place)).collect();
        if free.len() > unknown(&table).saturating_add(unknown(&bitmap)) {
            free.retain(|&place| !holds_pointers(view, half, BlockNumber(place)));
        }
        let Some(surplus) = free.len().checked_sub(unknown(&table)) else {
            fail!(Corrupt, "the inode table is damaged, and the system area has no room for it");
        };
        let start_of =
            |root: &Root| root.pointers.first().map(|&first| position(half, BlockNumber(first)));
        let is_table_last = (start_of(bitmap_root) < start_of(table_root)) != reverse;
        let assumes_order = surplus > 0 && unknown(&table) > 0;
        let mut free = free.into_iter().skip(if is_table_last { surplus } else { 0 });
        let leaves: Vec<u32> =
            table.into_iter().filter_map(|known| known.or_else(|| free.next())).collect();

        let mut used = bitmap_pointers;
        leaves.iter().chain(bitmap.iter().flatten()).for_each(|&place| _ = used.insert(place));
        let mut spare: Vec<u32> = (0..half.get()).filter(|&place| !used.contains(place)).collect();
        spare.sort_by_key(|&place| !table_pointers.contains(place));
        let numbered = |places: Vec<u32>| places.into_iter().map(BlockNumber).collect();
        Ok(Self { leaves: numbered(leaves), spare: numbered(spare), assumes_order })
    }
}

/// Fills the gaps in `known` from one copy of a tree's pointers.
fn learn(known: &mut Known, copy: &[Option<BlockNumber>], half: Half, taken: &mut BitSet) {
    for (leaf, block) in known.iter_mut().zip(copy).filter(|(leaf, _)| leaf.is_none()) {
        let place =
            block.filter(|block| block.get() < half.end()).map(|block| position(half, block));
        *leaf = place.filter(|&place| taken.insert(place));
    }
}

/// The root that leads through the other homes of the top pointer blocks.
fn twin_root(root: &Root, half: Half) -> Root {
    let twin = |pointer: u32| match pointer < half.end() && root.levels > 0 {
        true => half.twin(BlockNumber(pointer)).get(),
        false => UNUSED,
    };
    Root { pointers: root.pointers.map(twin), ..*root }
}

/// The positions of a tree's pointer blocks. Below the root, a block counts only if its content
/// looks like pointers.
fn pointer_blocks(view: &View, half: Half, root: &Root) -> BitSet {
    let mut found = BitSet::default();
    let Ok(tree) = view.system_tree(root) else { return found };
    tree.visit(&mut |node| {
        let block =
            node.stored().filter(|_| node.is_pointers).map(|blocks| BlockNumber(blocks.start));
        let Some(block) = block.filter(|block| block.get() < half.end()) else { return Flow::Skip };
        let is_believed = root.pointers.contains(&block.get()) || holds_pointers(view, half, block);
        if is_believed && found.insert(position(half, block)) { Flow::Continue } else { Flow::Skip }
    });
    found
}

/// Whether either home of a block holds different pointers into the system area, then unused ones.
fn holds_pointers(view: &View, half: Half, block: BlockNumber) -> bool {
    [block, half.twin(block)].into_iter().flat_map(|home| view.blocks.cached(home)).any(|bytes| {
        let (mut pointers, mut seen) =
            (view.order().pointers(&bytes, 0).peekable(), BitSet::default());
        while pointers.next_if(|&pointer| pointer < half.end() && seen.insert(pointer)).is_some() {}
        seen.len() > 0 && pointers.all(|pointer| pointer == UNUSED)
    })
}
