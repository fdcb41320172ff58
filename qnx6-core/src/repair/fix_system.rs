//! Puts the system trees back in their homes, and makes the bitmap and the counters true.

use std::sync::Arc;

use crate::Result;

use crate::format::{BlockNumber, Root};
use crate::passes::allocation::Exact;
use crate::passes::inodes::Scan;
use crate::read::Bitmap;
use crate::read::system::{SystemPlan, TreePlan};
use crate::write::store::{Opening, Store};

/// Lays both trees out as the formatter does. The bitmap comes out blank. A sparing commit leaves
/// the inode table where it is, for the commit after it.
pub(super) fn rehome(store: &mut Store) -> Result<()> {
    let size = store.view.block_size();
    let old_table = store.view.superblock.inode_table;
    let SystemPlan { bitmap, table } = SystemPlan::new(&store.view.superblock, size)?;
    store.view.superblock.bitmap =
        lay_out(store, &bitmap, |store, _| Ok(store.view.blocks.filled(0)))?;
    if store.opening != Opening::Sparing {
        store.view.superblock.inode_table = lay_out(store, &table, |store, index| {
            store
                .view
                .blocks
                .cached(store.view.system_tree(&old_table)?.block_at(size.bytes(index))?)
        })?;
    }
    Ok(())
}

fn lay_out(
    store: &mut Store,
    plan: &TreePlan,
    leaf: impl Fn(&Store, u64) -> Result<Arc<[u8]>>,
) -> Result<Root> {
    let mut homes = Vec::new();
    for (index, position) in (0..).zip(plan.leaves.clone()) {
        homes.push(settle(store, position, leaf(store, index)?)?.get());
    }
    plan.build(homes.into_iter(), &mut |position, pointers| {
        let mut bytes = store.view.blocks.filled(0xFF);
        store.view.order().set_pointers(Arc::make_mut(&mut bytes), 0, pointers.iter().copied());
        settle(store, position, bytes)
    })
}

/// Puts a block in one of its two homes without harming the active inode table.
fn settle(store: &mut Store, position: u32, bytes: Arc<[u8]>) -> Result<BlockNumber> {
    if store.opening == Opening::Sparing {
        store.make_room()?;
        let home = store.spill()?;
        store.view.blocks.stage(home, bytes);
        return Ok(home);
    }
    let system = &store.system;
    let homes = [BlockNumber(position), system.twin(BlockNumber(position))];
    let (taken, free): (Vec<_>, Vec<_>) =
        homes.into_iter().partition(|home| system.table.contains(home.get()));
    if let Some(&home) =
        taken.iter().find(|&&home| store.view.blocks.cached(home).is_ok_and(|old| old == bytes))
    {
        return Ok(home);
    }
    let Some(home) = free.into_iter().min_by_key(|home| system.used.contains(home.get())) else {
        fail!(Corrupt, "both homes of system block {position} hold parts of the inode table");
    };
    store.make_room()?;
    store.rehomed.insert(home.get());
    store.view.blocks.stage(home, bytes);
    Ok(home)
}

/// Makes the bitmap and the counters say what a scan of the repaired volume found.
/// `held_back` free blocks stay out of the count, as they were.
pub(super) fn recount(store: &mut Store, scan: &Scan, held_back: u32) -> Result<()> {
    let mut bitmap = Bitmap::new(&store.view.blocks, &store.view.superblock);
    let Exact { words, has_padding } = Exact::of(&store.view, &bitmap);
    for index in words {
        let (stored, padding) = (bitmap.word(&store.view.blocks, index)?, bitmap.padding(index));
        let wanted = scan.used.word(index) | if has_padding { padding } else { stored & padding };
        if wanted != stored {
            store.edit_bitmap(index, |_| wanted)?;
        }
    }
    let superblock = &mut store.view.superblock;
    superblock.free_blocks = scan.free_blocks(superblock);
    if let Some(fewer) = superblock.free_blocks.checked_sub(held_back) {
        let plain = std::mem::replace(&mut superblock.free_blocks, fewer);
        if crate::passes::allocation::held_back(&store.view, scan).is_none() {
            store.view.superblock.free_blocks = plain;
        }
    }
    Ok(())
}
