//! Corrects the bitmap and the count of free blocks at the end of a repair.

use crate::Result;
use crate::passes::allocation::Exact;
use crate::passes::inodes::Scan;
use crate::read::Bitmap;
use crate::write::store::Store;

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
